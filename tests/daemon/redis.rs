//! The kinds of Redis that a fleet may meet, and nodes that are copies of each other.

use serde_json::json;

use crate::support::{
    Identity, KIB, Origin, Process, Proxy, Redis, ReservedPort, Setup, assert_contains, command,
    wait_until,
};

const LINK: usize = 30_000_000;

fn node(origin: &Origin, redis: &str) -> Setup {
    Proxy::before(&origin.url())
        .set("link.rate", LINK)
        .set("quota.daily", "1GB")
        .set("fleet.redis", redis)
        .set("fleet.nodes", 2)
}

/// The nodes divide the link, add up their data, and hear of each other's purges.
#[track_caller]
fn assert_work_together(origin: &Origin, nodes: &[Proxy; 2]) {
    let film = origin.put("/v.mkv", 100 * KIB);
    for node in nodes {
        node.wait_for_metric("strata_fleet_connected", 1);
        node.watch("/v.mkv", &film);
    }
    for node in nodes {
        node.wait_for_metric("strata_fleet_lease_bytes_per_second", LINK / 2 / 8);
        wait_until("the data of both nodes is counted", || {
            (200 * KIB..210 * KIB)
                .contains(&node.metric(r#"strata_quota_used_bytes{period="day"}"#))
        });
    }
    let purged = nodes[0].api("purge", &json!({ "url": "/v.mkv" })).send();
    assert_contains(&purged.text(), r#""fleet_told":true"#);
    nodes[1].wait_for_metric("strata_cache_titles", 0);
}

#[test]
fn a_copy_of_a_cache_folder_is_a_node_of_its_own() {
    let (origin, redis) = (Origin::start(), Redis::start(&[]));
    let first = node(&origin, &redis.url()).start();
    first.wait_for_metric("strata_fleet_connected", 1);
    let (first, second) = (first.stop(), node(&origin, &redis.url()));

    Process::output_of(
        command("cp")
            .arg("-a")
            .args([first.cache_dir(), second.cache_dir()]),
    );

    assert_work_together(&origin, &[first.start(), second.start()]);
}

#[test]
fn a_denied_command_is_logged_once_and_shown_until_it_is_allowed() {
    let (origin, redis) = (Origin::start(), Redis::start(&[]));
    redis.run("ACL SETUSER default -@write");
    let nodes = [(); 2].map(|()| node(&origin, &redis.url()).start());

    nodes[0].wait_for_log("Redis rejected a command for the lease");
    assert_contains(
        nodes[0].report("status")["redis_error"].as_str().unwrap(),
        "Redis rejected",
    );
    assert_eq!(nodes[0].metric("strata_fleet_connected"), 0);
    nodes[0].watch("/w.mkv", &origin.put("/w.mkv", KIB));
    nodes[0].api("purge", &json!({ "url": "/w.mkv" })).send();

    redis.run("ACL SETUSER default +@all");
    assert_work_together(&origin, &nodes);
    assert!(nodes[0].report("status")["redis_error"].is_null());
    assert_eq!(
        nodes[0]
            .process
            .stderr()
            .matches("a command for the lease")
            .count(),
        1
    );
}

#[test]
fn redis_is_reached_over_tls_if_its_certificate_is_trusted() {
    let (origin, identity) = (Origin::start(), Identity::of("IP:127.0.0.1"));
    let redis = Redis::start_with_tls(&identity);
    let setup = || node(&origin, &redis.url().replace("redis:", "rediss:"));

    setup().start().wait_for_log("TLS failed");
    let nodes = [(); 2].map(|()| setup().set("fleet.ca_file", identity.certificate()).start());
    assert_work_together(&origin, &nodes);
}

#[test]
fn nodes_meet_in_a_cluster_whichever_of_its_servers_they_are_given() {
    let (origin, buses) = (Origin::start(), [(); 2].map(|()| ReservedPort::take()));
    let bus = |server: usize| buses[server].address().port().to_string();
    let servers = [0, 1]
        .map(|server| Redis::start(&["--cluster-enabled", "yes", "--cluster-port", &bus(server)]));
    servers[0].run("CLUSTER ADDSLOTSRANGE 0 8191");
    servers[1].run("CLUSTER ADDSLOTSRANGE 8192 16383");
    servers[0].run(&format!(
        "CLUSTER MEET 127.0.0.1 {} {}",
        servers[1].port(),
        bus(1)
    ));
    wait_until("the cluster is up", || {
        servers
            .iter()
            .all(|server| server.run("CLUSTER INFO").contains("cluster_state:ok"))
    });

    let nodes = servers
        .each_ref()
        .map(|server| node(&origin, &server.url()).start());

    assert_work_together(&origin, &nodes);
}
