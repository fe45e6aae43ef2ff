//! A WebSocket on the same host as the media.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::thread;

use serde_json::json;

use crate::support::{Call, Connection, KIB, Origin, Proxy, assert_same, content};

/// Greets at `/socket`, and then sends back whatever comes.
fn echoing() -> Origin {
    let origin = Origin::start();
    origin.script(|exchange| {
        let headers = &exchange.request.headers;
        let is_upgrade = headers.get("Connection") == Some("upgrade")
            && headers.get("Upgrade") == Some("websocket");
        if exchange.request.path() != "/socket" || !is_upgrade {
            return exchange.send();
        }
        let (key, mut socket) = (headers.get("Sec-WebSocket-Key").unwrap(), exchange.socket);
        let fields = "Connection: Upgrade\r\nUpgrade: websocket";
        write!(
            socket,
            "HTTP/1.1 101 Switching\r\n{fields}\r\nSec-WebSocket-Accept: for {key}\r\n\r\nhello"
        )?;
        io::copy(&mut exchange.socket, &mut socket)?;
        exchange.hang_up()
    });
    origin
}

fn handshake(proxy: &Proxy, target: &str) -> Call {
    let call = proxy
        .get(target)
        .header("Connection", "keep-alive, Upgrade");
    call.header("Upgrade", "websocket")
        .header("Sec-WebSocket-Key", "k")
}

#[track_caller]
fn open(proxy: &Proxy) -> Connection {
    let mut connection = proxy.connect();
    let response = handshake(proxy, "/socket").send_over(&mut connection);
    assert_eq!(
        (response.status, response.header("upgrade")),
        (101, "websocket")
    );
    assert_eq!(response.header("sec-websocket-accept"), "for k");
    let mut greeting = [0; 5];
    connection.read_exact(&mut greeting).unwrap();
    assert_eq!(&greeting, b"hello");
    connection
}

#[test]
fn a_websocket_is_carried_both_ways_and_counts_against_the_link() {
    let (origin, sent) = (echoing(), content("frames", 500 * KIB));
    let proxy = Proxy::before(&origin.url()).set("link.rate", "50M").start();
    let mut connection = open(&proxy);
    let mut socket = connection.get_ref().try_clone().unwrap();

    let mut echoed = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            socket
                .write_all(&sent)
                .and_then(|()| socket.shutdown(Shutdown::Write))
        });
        connection.read_to_end(&mut echoed).unwrap();
    });

    assert_same(&echoed, &sent);
    assert_eq!(proxy.metric("strata_origin_bytes_total"), sent.len() + 5);
    proxy.settle();
}

#[test]
fn a_websocket_keeps_to_the_limits_on_connections_and_idle_time() {
    let origin = echoing();
    let proxy = Proxy::before(&origin.url())
        .set("limits.connections_per_client", 1)
        .start();
    let _held = open(&proxy);
    assert_eq!(handshake(&proxy, "/socket").send().status, 429);

    let proxy = proxy.stop().set("limits.idle_timeout", "200ms").start();
    assert_eq!(open(&proxy).read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_handshake_passes_the_access_rules_and_no_other_protocol_is_carried() {
    let origin = echoing();
    let paths = json!([{ "pattern": "/staff/*", "allow": ["192.0.2.0/24"] }]);
    let proxy = Proxy::before_all(json!([{ "url": origin.url(), "paths": paths }])).start();

    assert_eq!(handshake(&proxy, "/staff/socket").send().status, 403);
    assert_eq!(handshake(&proxy, "/absent").send().status, 404);
    assert_eq!(
        handshake(&proxy, "/socket")
            .header("Upgrade", "h2c")
            .send()
            .status,
        404
    );
    assert_eq!(origin.last_request().headers.get("Upgrade"), None);
}
