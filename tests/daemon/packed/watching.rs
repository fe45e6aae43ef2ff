//! The admin listener's way to packed titles, and the access rules on all ways to them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use super::PackedSite;
use super::fixtures::{self, Title};
use crate::support::{Nginx, Origin, Proxy, Reply, assert_contains};

const TOKEN: &str = "a-token-of-some-length";

fn basic(password: &str) -> String {
    format!(
        "Basic {}",
        BASE64_STANDARD.encode(format!("anyone:{password}"))
    )
}

#[test]
fn watch_serves_what_strata_makes_of_packed_titles_and_nothing_else() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "temporal"));
    let watch = |target: &str| site.proxy.admin_get(&format!("/watch{target}"));
    for target in [
        title.stream("layers", 1),
        title.stream("layers", 3),
        title.target("master.m3u8"),
    ] {
        let whole = site.fetch(&target);

        watch(&target).send().assert_whole(&whole).assert_hit();
        watch(&target)
            .range(10..99)
            .send()
            .assert_part(&whole, 10..99);
    }
    for other in [
        "/pyramid.mp4",
        &title.target("manifest.json"),
        "/~strata.a.strata/stream.mp4",
        "/b.strata/../info.json",
        "",
    ] {
        let refusal = watch(other).send();
        assert_eq!(refusal.status, 404, "{other}");
        assert_contains(&refusal.text(), "/watch serves only");
    }
    let embedded = watch(&title.target("stream.mp4")).header("Sec-Fetch-Site", "cross-site");
    assert_eq!(embedded.send().status, 403);
    assert_contains(
        &site.proxy.admin_get("/api/packed").send().text(),
        &title.name,
    );
}

#[test]
fn a_signed_origin_needs_its_signature_at_both_listeners_and_carries_it_on() {
    let (nginx, title) = (
        Nginx::serve(fixtures::folder()),
        Title::of("pyramid", "temporal"),
    );
    let origin = json!({ "url": nginx.url(), "host": "films.example", "access": "signed", "link_secrets": ["a-secret-that-is-long-enough-to-sign"] });
    let proxy = Proxy::before_all(json!([origin])).start();
    let sign = |name| {
        let url = format!("http://films.example{}", title.target(name));
        proxy.setup.run(&["sign", &url])
    };
    assert_contains(&sign(""), "/stream.mp4?strata_token=");
    let link = sign("master.m3u8");
    let query = link.trim().split_once('?').unwrap().1;
    let both = |file: &str| {
        let target = title.target(file);
        let own = proxy.get(&target).header("Host", "films.example");
        [
            own,
            proxy.admin_get(&format!("/watch@films.example{target}")),
        ]
        .map(|call| call.send())
    };

    for file in ["stream.mp4", "master.m3u8", "hls-1-0.m4s", "info.json"] {
        assert_eq!(
            both(&format!("{file}?{query}")).map(|reply| reply.status),
            [200; 2]
        );
        assert_eq!(both(file).map(|reply| reply.status), [403; 2], "{file}");
    }
    for reply in both(&format!("stream.mp4?quality=1&{query}")) {
        assert_contains(reply.header("location"), query);
    }
    for reply in both(&format!("hls-2.m3u8?{query}")) {
        assert_contains(&reply.text(), &format!("hls-2-0.m4s?{query}"));
    }
}

#[test]
fn a_browser_logs_in_with_the_token_which_no_origin_sees() {
    let origin = Origin::start();
    origin.script(|exchange| {
        exchange.reply = Reply::new(403, "<script></script>");
        exchange.reply.headers.set("Content-Type", "text/html");
        exchange.reply.headers.set("Set-Cookie", "a=1");
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url())
        .set("admin_token", TOKEN)
        .start();
    let get = |target, password| {
        proxy
            .admin_get(target)
            .header("Authorization", &basic(password))
            .send()
    };

    for target in ["/player", "/assets/player.js", "/watch/a.strata/info.json"] {
        let refusal = get(target, "wrong");
        assert_eq!(refusal.status, 401);
        assert_contains(&refusal.headers.to_string(), "Basic realm=");
    }
    assert_eq!(origin.connections(), 0);
    assert_contains(&get("/player", TOKEN).text(), "<title>Player");

    let page = get("/watch/a.strata/info.json", TOKEN);
    assert_eq!(origin.last_request().headers.get("authorization"), None);
    assert_eq!((page.status, page.headers.get("set-cookie")), (403, None));
    assert_contains(page.header("content-security-policy"), "sandbox");
}
