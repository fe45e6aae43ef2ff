//! More than one machine: three nodes behind HAProxy with Redis, and one node behind another.

use std::collections::BTreeSet;
use std::net::TcpStream;
use std::thread;
use std::time::Instant;

use bytes::Bytes;
use rustix::process::Signal;
use serde_json::json;

use crate::support::{
    Call, KIB, MIB, Origin, Process, Proxy, Redis, ReservedPort, assert_contains, command,
    wait_for, wait_until,
};

const LINK: usize = 30_000_000;

struct Fleet {
    nodes: Vec<Proxy>,
    front: ReservedPort,
    redis: Redis,
    _haproxy: Process,
}

impl Fleet {
    fn before(origin: &Origin) -> Self {
        let (front, redis) = (ReservedPort::take(), Redis::start(&[]));
        let node = |number| {
            let setup = Proxy::before(&origin.url())
                .set("name", format!("node{number}"))
                .set("link.rate", LINK)
                .set("trusted_proxies", json!(["127.0.0.1"]));
            setup
                .set("fleet.redis", redis.url())
                .set("fleet.nodes", 3)
                .start()
        };
        let (nodes, mut haproxy): (Vec<Proxy>, _) =
            ((0..3).map(node).collect(), command("haproxy"));
        haproxy
            .args([
                "-db",
                "-n",
                "200",
                "-f",
                concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/fleet/haproxy.cfg"),
            ])
            .env("FRONT", front.address().to_string());
        for (number, node) in nodes.iter().enumerate() {
            haproxy
                .env(format!("NODE{number}"), "127.0.0.1")
                .env(format!("PORT{number}"), node.address.port().to_string())
                .env(format!("ADMIN{number}"), node.admin.port().to_string());
            node.wait_for_metric("strata_fleet_connected", 1);
        }
        let mut haproxy = Process::spawn(&mut haproxy);
        wait_until("HAProxy listens", || {
            haproxy.assert_running();
            TcpStream::connect(front.address()).is_ok()
        });
        Self {
            nodes,
            front,
            redis,
            _haproxy: haproxy,
        }
    }

    fn get(&self, target: &str) -> Call {
        Call::new(self.front.address(), "GET", target)
    }

    /// Downloads as a player would: after a failure, on from where it had come to.
    fn watch(&self, target: &str, film: &[u8]) {
        let mut position = 0;
        wait_until(&format!("{target} is whole"), || {
            if let Ok((response, _)) = self
                .get(target)
                .range(position..film.len())
                .try_open()
                .map(|download| download.salvage())
            {
                let body = if response.status == 206 {
                    &response.body[..]
                } else {
                    &[]
                };
                assert!(
                    film[position..].starts_with(body),
                    "a wrong byte in {target}"
                );
                position += body.len();
            }
            position == film.len()
        });
    }

    /// Watches all at once, and fails if together they came faster than the link allows.
    fn watch_within_link(&self, films: &[(String, Bytes)], meanwhile: impl FnOnce()) {
        let began = Instant::now();
        thread::scope(|scope| {
            films
                .iter()
                .for_each(|(path, film)| _ = scope.spawn(|| self.watch(path, film)));
            meanwhile();
        });
        let bits = 8 * films.iter().map(|(_, film)| film.len()).sum::<usize>();
        assert!(
            bits as f64 / began.elapsed().as_secs_f64() <= 1.05 * LINK as f64,
            "{bits} bits in {:?}",
            began.elapsed()
        );
    }

    fn wait_for_leases(&self, live: &[usize], each: usize) {
        live.iter().for_each(|node| {
            self.nodes[*node].wait_for_metric("strata_fleet_lease_bytes_per_second", each / 8)
        });
    }
}

fn publish(origin: &Origin, name: &str) -> Vec<(String, Bytes)> {
    (0..12)
        .map(|number| format!("/films/{name}{number}.mkv"))
        .map(|path| (path.clone(), origin.put(&path, 768 * KIB)))
        .collect()
}

#[test]
fn three_nodes_fetch_each_title_once_keep_to_one_link_and_outlive_a_node_and_redis() {
    let origin = Origin::start();
    let (fleet, first) = (Fleet::before(&origin), publish(&origin, "a"));

    fleet.watch_within_link(&first, || {});
    first
        .iter()
        .for_each(|(path, film)| fleet.watch(path, film));
    assert_eq!(origin.bytes_sent(), 12 * 768 * KIB);
    assert!(
        fleet
            .nodes
            .iter()
            .all(|node| node.metric("strata_origin_bytes_total") > 0)
    );

    for (name, victim, survivor) in [
        ("b", &fleet.nodes[0].process, 0),
        ("c", fleet.redis.process.as_ref().unwrap(), 1),
    ] {
        let fetched = || fleet.nodes[survivor].metric("strata_origin_bytes_total");
        let before = fetched();
        fleet.watch_within_link(&publish(&origin, name), || {
            wait_until("viewers are under way", || fetched() > before + 100 * KIB);
            victim.signal(Signal::KILL);
        });
    }

    fleet.wait_for_leases(&[1, 2], LINK / 3);
    first
        .iter()
        .for_each(|(path, film)| fleet.watch(path, film));
}

#[test]
fn all_tracks_and_parts_of_a_title_meet_on_one_node() {
    let fleet = Fleet::before(&Origin::start());
    let node_of = |target: String| {
        fleet
            .get(&target)
            .send()
            .cache_status()
            .split(';')
            .next()
            .unwrap()
            .to_owned()
    };
    let mut used = BTreeSet::new();
    for number in 0..12 {
        for (folder, names) in [
            (format!("/films/{number}"), ["master.m3u8", "720p/7.ts?a=b"]),
            (
                format!("/{number}.strata"),
                ["stream.mp4?layers=1", "hls-2-0.m4s"],
            ),
        ] {
            let targets = names
                .iter()
                .map(|name| format!("{folder}/{name}"))
                .chain([format!("/~strata.1.2.x{folder}/other")]);
            let nodes: BTreeSet<String> = targets.map(node_of).collect();
            assert_eq!(nodes.len(), 1, "{folder}: {nodes:?}");
            used.extend(nodes);
        }
    }
    assert_eq!(used.len(), 3);
}

#[test]
fn one_node_may_reserve_nearly_all_of_the_link_and_the_others_then_refuse() {
    let origin = Origin::start();
    ["a", "b"]
        .into_iter()
        .for_each(|film| origin.put_hls(film, &[20_000]));
    let fleet = Fleet::before(&origin);

    let ann = wait_for("the other nodes to make room", || {
        Some(fleet.nodes[0].viewer("ann", "a")).filter(|viewer| viewer.arrive().status == 200)
    });
    ann.switch(20_000, 0);

    fleet.nodes[1].viewer("bob", "b").arrive().assert_refused();
    ann.finish(20_000);
    wait_until("there is room again", || {
        fleet.nodes[1].viewer("bob", "b").arrive().status == 200
    });
}

#[test]
fn a_purge_reaches_every_node_even_if_that_or_redis_is_away() {
    let origin = Origin::start();
    let (mut fleet, films) = (
        Fleet::before(&origin),
        ["/a.mkv", "/b.mkv"].map(|path| (path, origin.put(path, KIB))),
    );
    for node in &fleet.nodes {
        films
            .iter()
            .for_each(|(path, film)| drop(node.watch(path, film)));
    }
    let purge = |node: &Proxy, path| node.api("purge", &json!({ "url": path })).send().text();

    let stopped = fleet.nodes.remove(2).stop();
    assert_contains(&purge(&fleet.nodes[0], "/a.mkv"), r#""fleet_told":true"#);
    fleet.nodes.push(stopped.start());
    fleet
        .nodes
        .iter()
        .for_each(|node| node.wait_for_metric("strata_cache_titles", 1));

    fleet.redis.process = None;
    assert_contains(&purge(&fleet.nodes[1], "/b.mkv"), r#""fleet_told":false"#);
    fleet.redis.start_again();
    fleet
        .nodes
        .iter()
        .for_each(|node| node.wait_for_metric("strata_cache_titles", 0));
}

#[test]
fn behind_a_shield_the_origin_is_asked_once_and_cache_status_has_both() {
    let origin = Origin::start();
    let (film, shield) = (
        origin.put("/v.mp4", 6 * MIB),
        Proxy::before(&origin.url()).set("name", "shield").start(),
    );
    let [east, west] =
        ["east", "west"].map(|name| Proxy::before(&shield.url("")).set("name", name).start());

    let chains = [&east, &west, &west].map(|edge| {
        let members = edge
            .watch("/v.mp4", &film)
            .cache_status()
            .split(", ")
            .map(|member| member.split("; ").take(2).collect::<Vec<_>>().join(" "))
            .collect::<Vec<_>>();
        members.join(", ")
    });

    assert_eq!(
        chains,
        [
            "shield fwd=uri-miss, east fwd=uri-miss",
            "shield hit, west fwd=uri-miss",
            "shield hit, west hit"
        ]
    );
    assert_eq!(origin.bytes_sent(), film.len());
}
