//! Cached objects go only to those whom the origin, or a signed link, allows.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ring::hmac;
use serde_json::json;

use crate::support::{KIB, MIB, Origin, Proxy, Reply, assert_contains};

const SECRET: &str = "the secret that signs new links";
const RETIRED: &str = "the secret that signed old links";

/// An origin that wants `sig=good…` in the query, behind a proxy that leaves `sig` out of keys.
fn guarded_by_origin() -> (Origin, Proxy) {
    let origin = Origin::start();
    origin.script(|exchange| {
        if !exchange.request.target.contains("sig=good") {
            exchange.reply = Reply::new(403, "bad signature");
            exchange.reply.headers.set("Cache-Control", "max-age=600");
        }
        exchange.send()
    });
    let origins = json!([{ "url": origin.url(), "ignore_query": ["sig"] }]);
    let proxy = Proxy::before_all(origins).start();
    (origin, proxy)
}

/// All is open but for `/paid`.
fn guarded_by_links(origin: &Origin) -> Proxy {
    let secrets = [SECRET, RETIRED];
    Proxy::before_all(json!([
        { "url": origin.url() },
        { "url": origin.url(), "prefix": "/paid", "access": "signed", "link_secrets": secrets },
    ]))
    .start()
}

/// The recipe in docs/origins.md.
fn token(secret: &str, expires: u64, scope: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    let signature = hmac::sign(&key, format!("{expires}\n0\n{scope}").as_bytes());
    format!("{expires}.0.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
}

#[test]
fn a_signature_left_out_of_the_key_is_still_checked_by_the_origin() {
    let (origin, proxy) = guarded_by_origin();
    let film = origin.put("/v.mp4", MIB);
    proxy.watch("/v.mp4?sig=good1", &film);

    for target in ["/v.mp4", "/v.mp4?sig=guess"] {
        for call in [
            proxy.get(target),
            proxy.get(target).range(0..10),
            proxy.get(target).header("Cache-Control", "max-stale"),
            proxy.get(target).header("If-None-Match", "*"),
            proxy.call("HEAD", target),
        ] {
            assert_eq!(call.send().status, 403);
        }
        let offline = proxy.get(target).header("Cache-Control", "only-if-cached");
        assert_eq!(offline.send().status, 504);
    }

    assert_eq!(origin.cost_of(|| proxy.watch("/v.mp4?sig=good2", &film)), 0);
}

#[test]
fn the_origin_is_asked_once_in_a_viewing() {
    let (origin, proxy) = guarded_by_origin();
    let film = origin.put("/v.mp4", MIB);
    proxy.watch("/v.mp4?sig=good1", &film);

    for start in [0, KIB, 2 * KIB] {
        let call = proxy.get("/v.mp4?sig=good2").by("second");
        let range = start..start + KIB;
        call.range(range.clone()).send().assert_part(&film, range);
    }

    assert_eq!(origin.requests().len(), 2);
}

#[test]
fn a_link_that_expires_during_a_viewing_leaves_no_refusal_in_the_cache() {
    let (origin, proxy) = guarded_by_origin();
    let film = origin.put("/v.mp4", MIB);
    origin.set_header("/v.mp4", "Cache-Control", "max-age=0");
    let call = || proxy.get("/v.mp4?sig=good").by("late");
    call().range(0..MIB - 1).send();
    origin.script(|exchange| {
        exchange.reply = Reply::new(403, "expired");
        exchange.reply.headers.set("Cache-Control", "max-age=600");
        exchange.send()
    });

    assert_eq!(call().send().status, 403);

    origin.script(|exchange| exchange.send());
    assert_eq!(origin.cost_of(|| proxy.watch("/v.mp4?sig=new", &film)), 0);
}

#[test]
fn nobody_is_let_in_while_the_origin_cannot_be_asked() {
    let (origin, proxy) = guarded_by_origin();
    let film = origin.put("/v.mp4", KIB);
    origin.set_header("/v.mp4", "Cache-Control", "max-age=600, stale-if-error=600");
    proxy.watch("/v.mp4?sig=good", &film);

    origin.script(|exchange| exchange.hang_up());

    assert_eq!(proxy.get("/v.mp4?sig=guess").send().status, 502);
}

#[test]
fn a_signed_link_opens_its_own_target_until_it_expires() {
    let origin = Origin::start();
    let film = origin.put("/paid/v.mp4", KIB);
    let proxy = guarded_by_links(&origin);
    let link = proxy.setup.run(&["sign", "/paid/v.mp4?lang=fr"]);
    let link = link.trim();
    let by_hand = |secret, expires| {
        let target = "/paid/v.mp4?lang=fr";
        format!("{target}&strata_token={}", token(secret, expires, target))
    };

    proxy.watch(link, &film);
    proxy.watch(&by_hand(RETIRED, 1 << 40), &film).assert_hit();

    for (target, complaint) in [
        ("/paid/v.mp4?lang=fr".into(), "needs a signature"),
        (link.replace("v.mp4", "w.mp4"), "invalid signature"),
        (link.replace("=fr", "=de"), "invalid signature"),
        (link.replace("token=", "token=9"), "invalid signature"),
        (by_hand("a guess", 1 << 40), "invalid signature"),
        (by_hand(SECRET, 1_000_000_000), "has expired"),
    ] {
        let response = proxy.get(&target).send();
        assert_eq!(response.status, 403);
        assert_contains(&response.text(), complaint);
    }
    assert_eq!(proxy.call("DELETE", "/paid/v.mp4").send().status, 403);
    assert_eq!(origin.requests().len(), 1);
    assert_eq!(origin.last_request().target, "/paid/v.mp4?lang=fr");
}

#[test]
fn a_folder_link_opens_what_lies_below_and_nothing_beside() {
    let origin = Origin::start();
    let segment = origin.put("/paid/a/hd/1.ts", KIB);
    let proxy = guarded_by_links(&origin);
    let link = proxy.setup.run(&["sign", "--folder", "/paid/a/main.m3u8"]);
    let folder = link.trim().strip_suffix("/main.m3u8").unwrap();

    proxy.watch(&format!("{folder}/hd/1.ts"), &segment);

    for (rest, status) in [
        ("b/1.ts", 403),
        ("/../b/1.ts", 403),
        ("/%2e%2e/b/1.ts", 403),
        ("/..%2fb/1.ts", 400),
    ] {
        assert_eq!(proxy.get(&format!("{folder}{rest}")).send().status, status);
    }
}

#[test]
fn no_spelling_of_a_path_slips_past_the_rule_of_its_prefix() {
    let origin = Origin::start();
    let proxy = guarded_by_links(&origin);

    for target in [
        "//paid/v.mp4",
        "/%70aid/v.mp4",
        "/paid%2Fv.mp4",
        "/paid\\v.mp4",
        "/paid%5cv.mp4",
        "/paid;x/v.mp4",
        "/free/../paid/v.mp4",
        "/~strata.x/paid/v.mp4",
    ] {
        let status = proxy.get(target).send().status;
        assert!(matches!(status, 400 | 403), "{status} for {target}");
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn a_redirect_is_not_followed_into_a_prefix_with_another_rule() {
    let origin = Origin::start();
    origin.put("/paid/v.mp4", KIB);
    origin.script(|exchange| {
        if exchange.request.target == "/old/v.mp4" {
            exchange.reply = Reply::redirect("/paid/v.mp4");
        }
        exchange.send()
    });
    let proxy = guarded_by_links(&origin);

    let response = proxy.get("/old/v.mp4").send();

    assert_eq!(response.status, 302);
    assert_eq!(proxy.get(response.header("location")).send().status, 403);
}
