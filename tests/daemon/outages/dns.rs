//! A name server that hangs, and an origin that moves.

use std::io::Write;
use std::thread;
use std::time::Duration;

use super::network::{SERVERS, in_own_network};
use crate::support::{KIB, MIB, Origin, Proxy, assert_contains, wait_until};

const ORIGIN: &str = "http://films.example";

#[test]
fn hits_are_read_from_the_disk_while_seventy_misses_wait_for_dns() {
    in_own_network(|network| {
        let origin = Origin::start_at(SERVERS[0], 80);
        let film = origin.put("/v.mp4", 2 * MIB);
        let proxy = Proxy::before(ORIGIN)
            .set("upstream.connect_timeout", "1m")
            .set("upstream.read_timeout", "1m")
            .start();
        proxy.watch("/v.mp4", &film);
        network.resolve_to(None);
        let proxy = proxy.restart();

        let misses = Vec::from_iter((0..70).map(|number| {
            let mut connection = proxy.connect();
            write!(
                connection.get_mut(),
                "GET /{number}.mp4 HTTP/1.1\r\nHost: a\r\n\r\n"
            )
            .unwrap();
            connection
        }));
        wait_until("all wait", || {
            proxy.metric("strata_origin_requests_total") >= 70
        });
        proxy.get("/v.mp4").send().assert_whole(&film).assert_hit();

        for miss in &misses {
            miss.get_ref().set_nonblocking(true).unwrap();
            assert!(
                miss.get_ref().peek(&mut [0]).is_err(),
                "the hit came only after the misses"
            );
        }
    });
}

#[test]
fn a_name_that_cannot_be_resolved_is_named() {
    in_own_network(|network| {
        network.resolve_to(None);
        let proxy = Proxy::before(ORIGIN)
            .set("upstream.connect_timeout", "200ms")
            .start();

        let miss = proxy.get("/v.mp4").send();

        assert_eq!(miss.status, 502);
        assert_contains(
            &miss.text(),
            "cannot resolve films.example: the DNS lookup timed out",
        );
    });
}

#[test]
fn busy_connections_follow_the_origin_to_its_new_address() {
    in_own_network(|network| {
        let origins = SERVERS.map(|address| Origin::start_at(address, 80));
        let [film, _] = origins.each_ref().map(|origin| {
            let file = origin.put("/v.mp4", KIB);
            origin.set_header("/v.mp4", "Cache-Control", "no-store");
            file
        });
        let proxy = Proxy::before(ORIGIN).start();
        proxy.watch("/v.mp4", &film);

        network.resolve_to(Some(SERVERS[1]));
        wait_until("the new address is asked", || {
            thread::sleep(Duration::from_millis(200));
            assert_eq!(proxy.get("/v.mp4").send().status, 200);
            origins[1].connections() > 0
        });
        assert_eq!(origins[0].connections(), 1);
    });
}
