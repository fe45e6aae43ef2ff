//! Purging and warming, by the API and by the commands, and who may do that.

use std::sync::{Arc, Barrier};
use std::thread;

use serde_json::{Value, json};

use crate::support::{BLOCK, KIB, MIB, Origin, Proxy, assert_contains};

const TOKEN: &str = "a token of a decent length";

#[track_caller]
fn purge(proxy: &Proxy, order: &Value) -> Value {
    let response = proxy.api("purge", order).send();
    assert_eq!(response.status, 200, "{}", response.text());
    serde_json::from_slice(&response.body).unwrap()
}

/// The command line of `words`, aimed at `proxy`.
fn aimed<'a>(admin: &'a str, words: &[&'a str]) -> Vec<&'a str> {
    [words, &["--admin", admin]].concat()
}

#[test]
fn a_purge_takes_all_of_an_object_with_gaps() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 20 * MIB);
    let proxy = Proxy::before(&origin.url()).set("policy", "lru").start();
    for start in [0, 7 * MIB, 19 * MIB] {
        proxy.get("/v.mp4").range(start..start + 1).send();
    }
    proxy.settle();
    let proxy = proxy.restart();

    let purged = purge(&proxy, &json!({ "url": proxy.url("/v.mp4") }));

    assert_eq!(purged, json!({ "objects": 1, "bytes": 3 * BLOCK }));
    assert_eq!(proxy.setup.object_files().len(), 0);
    let proxy = proxy.kill().start();
    assert_eq!(origin.cost_of(|| proxy.watch("/v.mp4", &film)), film.len());
}

#[test]
fn a_fill_stores_nothing_after_a_purge_and_its_viewer_finishes() {
    for scope in ["url", "prefix", "title"] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", 6 * MIB);
        let gate = origin.hold("/v.mp4", MIB..film.len());
        let proxy = Proxy::before(&origin.url()).start();
        let mut download = proxy.get("/v.mp4").open();
        download.read(MIB);

        purge(&proxy, &json!({ scope: "/v.mp4" }));
        gate.open();

        download.finish().assert_whole(&film);
        proxy.settle();
        assert_eq!(proxy.setup.object_files().len(), 0, "{scope}");
        proxy.watch("/v.mp4", &film).assert_forwarded("uri-miss");
    }
}

#[test]
fn a_reply_that_was_asked_for_before_a_purge_is_not_stored_after_it() {
    let origin = Origin::start();
    let old = origin.put("/v.mp4", KIB);
    let meeting = Arc::new(Barrier::new(2));
    let at_origin = meeting.clone();
    origin.script(move |exchange| {
        at_origin.wait();
        at_origin.wait();
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    thread::scope(|scope| {
        scope.spawn(|| proxy.watch("/v.mp4", &old));
        meeting.wait();
        purge(&proxy, &json!({ "url": "/v.mp4" }));
        meeting.wait();
    });

    origin.script(|exchange| exchange.send());
    proxy.watch("/v.mp4", &origin.put("/v.mp4", KIB));
}

#[test]
fn a_purge_takes_every_variant_and_spares_other_hosts() {
    let origin = Origin::start();
    origin.put("/v.mp4", KIB);
    origin.set_header("/v.mp4", "Vary", "Accept-Language");
    let hosts = ["a.example", "b.example"];
    let origins = hosts.map(|host| json!({ "url": origin.url(), "host": host }));
    let proxy = Proxy::before_all(origins.into()).start();
    let hits = |host| {
        let call = |language| proxy.get("/v.mp4").header("Accept-Language", language);
        ["fr", "de"].map(|language| call(language).header("Host", host).send().is_hit())
    };
    assert_eq!(hosts.map(hits), [[false; 2]; 2]);

    let purged = purge(&proxy, &json!({ "url": "http://a.example/v.mp4" }));

    assert_eq!(purged["objects"], 2);
    assert_eq!(hosts.map(hits), [[false; 2], [true; 2]]);
}

#[test]
fn a_url_is_purged_however_its_viewers_escaped_it() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();

    for (requested, typed) in [
        ("/caf%C3%A9%201.mp4", "/café 1.mp4"),
        ("/{a}.mp4?by=o'neil", "/{a}.mp4?by=o'neil"),
        ("/%7Ba%7D.mp4?by=o%27neil", "/{a}.mp4?by=o'neil"),
    ] {
        let film = origin.put(requested.split('?').next().unwrap(), KIB);
        proxy.watch(requested, &film);
        let purged = purge(&proxy, &json!({ "url": typed }));
        assert_eq!(purged["objects"], 1, "{requested}");
    }
}

#[test]
fn the_purge_command_takes_urls_prefixes_and_titles() {
    let origin = Origin::start();
    let paths = ["/a/1.mp4", "/a/2.mp4", "/b.mp4", "/c.mp4", "/d.mp4"];
    let films = paths.map(|path| (path, origin.put(path, KIB)));
    let proxy = Proxy::before(&origin.url()).start();
    for (path, film) in &films {
        proxy.watch(path, film);
    }
    let proxy = proxy.restart();
    let admin = proxy.admin.to_string();
    let run = |words: &[&str]| proxy.setup.run(&aimed(&admin, words));

    assert_contains(&run(&["purge", "--prefix", "/a/"]), "purged 2 objects");
    assert_contains(&run(&["purge", "--title", "/b.mp4"]), "purged 1 object,");
    assert_contains(&run(&["purge", "/c.mp4", "/none"]), "/none: purged 0");

    let hits = films.map(|(path, film)| proxy.watch(path, &film).is_hit());
    assert_eq!(hits, [false, false, false, false, true]);
}

#[test]
fn warming_stores_a_whole_title_and_reports_its_progress() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 12 * MIB);
    let proxy = Proxy::before(&origin.url()).start();

    let lines = proxy.api("warm", &json!({ "url": "/v.mp4" })).send().text();

    let lines: Vec<Value> = lines.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(lines[0]["total"], film.len());
    assert_eq!(lines[0]["cached"], Value::Null);
    assert_eq!(lines.last().unwrap()["cached"], film.len());
    proxy.kill().start().watch("/v.mp4", &film).assert_hit();
}

#[test]
fn the_warm_command_goes_on_after_a_failure_and_says_what_failed() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    origin.put("/huge.mp4", 12 * MIB);
    origin.put("/private.mp4", KIB);
    origin.set_header("/private.mp4", "Cache-Control", "private");
    let setup = Proxy::before(&origin.url());
    let proxy = setup.set("cache.size", "8MiB").start();
    let admin = proxy.admin.to_string();

    let words = [
        "warm",
        "/missing.mp4",
        "/private.mp4",
        "/huge.mp4",
        "/v.mp4",
    ];
    let complaints = proxy.setup.fail(&aimed(&admin, &words));

    for part in ["404", "(private)", "has room for only", "3 of 4"] {
        assert_contains(&complaints, part);
    }
    proxy.watch("/v.mp4", &film).assert_hit();
    let again = proxy.setup.run(&aimed(&admin, &["warm", "/v.mp4"]));
    assert_eq!(again, "/v.mp4: 1.00 MiB cached\n");
}

#[test]
fn a_senseless_order_gets_400_with_the_reason() {
    let proxy = Proxy::before(&Origin::start().url()).start();

    for order in [
        json!({ "path": "/a" }),
        json!({ "url": "a.mp4" }),
        json!({ "url": 7 }),
        json!({ "url": "/a%2f..%2fb" }),
    ] {
        for action in ["purge", "warm"] {
            let response = proxy.api(action, &order).send();
            assert_eq!(response.status, 400, "{action} {order}");
            assert_contains(&response.text(), r#"{"error":"#);
        }
    }
}

#[test]
fn off_loopback_the_admin_listener_needs_a_token() {
    let setup = Proxy::before(&Origin::start().url()).set("admin", "0.0.0.0:0");

    assert_contains(&setup.fail(&["check"]), "admin_token");
}

#[test]
fn a_token_guards_all_but_the_probes() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url())
        .set("admin_token", TOKEN)
        .start();
    let order = json!({ "url": "/v.mp4" });

    for credentials in ["", "Bearer wrong", &format!("Basic {TOKEN}")] {
        let actions = ["purge", "warm"].map(|action| proxy.api(action, &order));
        let pages = ["/", "/metrics"].map(|page| proxy.admin_get(page));
        for call in actions.into_iter().chain(pages) {
            assert_eq!(call.header("Authorization", credentials).send().status, 401);
        }
    }

    for probe in ["/healthz", "/readyz"] {
        assert_eq!(
            proxy
                .admin_get(probe)
                .header("Authorization", "")
                .send()
                .status,
            200
        );
    }
    let admin = proxy.admin.to_string();
    proxy.setup.run(&aimed(&admin, &["purge", "/v.mp4"]));
    let wrong = aimed(&admin, &["purge", "/v.mp4", "--token", "wrong"]);
    assert_contains(&proxy.setup.fail(&wrong), "admin token");
    assert_eq!(origin.connections(), 0);
}

#[test]
fn a_page_of_another_site_can_trigger_nothing() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", KIB);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4", &film);
    let order = || proxy.api("purge", &json!({ "prefix": "/" }));

    for (name, value) in [
        ("Origin", "https://other.example"),
        ("Origin", "null"),
        ("Origin", &proxy.url("")),
        ("Sec-Fetch-Site", "cross-site"),
        ("Sec-Fetch-Site", "same-site"),
        ("Host", "rebound.example"),
    ] {
        assert_eq!(order().header(name, value).send().status, 403, "{value}");
    }
    assert_eq!(proxy.admin_get("/api/purge").send().status, 405);

    proxy.watch("/v.mp4", &film).assert_hit();
    let own = format!("http://{}", proxy.admin);
    assert_eq!(order().header("Origin", &own).send().status, 200);
}

#[test]
fn idle_connections_from_one_address_do_not_keep_the_probes_out() {
    let proxy = Proxy::before(&Origin::start().url()).start();
    let idle = |_| {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket
            .bind(&std::net::SocketAddr::from(([127, 0, 0, 2], 0)).into())
            .unwrap();
        socket.connect(&proxy.admin.into()).unwrap();
        socket
    };
    let mut sockets: Vec<_> = (0..300).map(idle).collect();

    assert_eq!(proxy.admin_get("/readyz").send().status, 200);
    assert_eq!(std::io::Read::read(&mut sockets[299], &mut [0]).unwrap(), 0);
}
