//! Origins that guard their files by a header, and say nothing of caching.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::films::{HLS, playlist};
use crate::support::{Call, KIB, MIB, Origin, Proxy, Reply, content, wait_until};

const CREDENTIALS: [&str; 5] = [
    "Cookie",
    "X-Media-Token",
    "Authorization",
    "Referer",
    "Api-Key",
];

/// Lets in those whose `header` starts with "member", and gives all others `refusal`.
fn guard(origin: &Origin, header: &'static str, refusal: fn() -> Reply) {
    origin.script(move |exchange| {
        let given = exchange.request.headers.get(header).unwrap_or_default();
        if !given.starts_with("member") && !exchange.request.path().starts_with("/public") {
            exchange.reply = refusal();
        }
        exchange.send()
    });
}

fn unauthorized() -> Reply {
    Reply::new(401, "log in")
}

/// Every way in which somebody without the right `header` may ask for `target`.
fn strangers(proxy: &Proxy, target: &str, header: &str) -> Vec<Call> {
    vec![
        proxy.get(target),
        proxy.get(target).header(header, "a guess"),
        proxy.get(target).range(0..10),
        proxy.get(target).header("If-None-Match", "*"),
        proxy.get(target).header("Cache-Control", "max-stale"),
        proxy.call("HEAD", target),
    ]
}

#[test]
fn members_share_one_copy_of_a_guarded_film_and_strangers_get_the_refusal() {
    for (header, has_validators) in CREDENTIALS
        .into_iter()
        .zip([true, false].into_iter().cycle())
    {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", 2 * MIB);
        if !has_validators {
            origin.remove_validators("/v.mp4");
        }
        guard(&origin, header, unauthorized);
        let proxy = Proxy::before(&origin.url()).start();
        proxy
            .get("/v.mp4")
            .header(header, "member ann")
            .send()
            .assert_whole(&film);
        proxy.settle();

        let proxy = proxy.restart();

        for call in strangers(&proxy, "/v.mp4", header) {
            assert_eq!(call.send().status, 401, "{header}");
        }
        let bob = proxy.get("/v.mp4").header(header, "member bob");
        let cost = origin.cost_of(|| bob.send().assert_whole(&film).status);
        assert!(cost < 8 * KIB, "{header}: {cost} bytes");
    }
}

#[test]
fn a_lifetime_alone_does_not_make_what_a_player_reads_public() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    guard(&origin, "Cookie", unauthorized);
    let (noise, text) = (content("noise", KIB), "some text".repeat(9));
    for (path, content_type, body, control, status) in [
        ("/a.mp4", "video/mp4", noise.clone(), "max-age=600", 401),
        (
            "/film",
            "application/force-download",
            noise.clone(),
            "max-age=600",
            401,
        ),
        (
            "/license",
            "text/plain",
            noise.slice(..16),
            "max-age=600",
            401,
        ),
        (
            "/a.srt",
            "text/plain",
            text.clone().into(),
            "max-age=600",
            401,
        ),
        (
            "/play.php",
            "text/html",
            playlist(3, 10).into(),
            "max-age=600",
            401,
        ),
        (
            "/app.js",
            "text/javascript",
            text.clone().into(),
            "max-age=600",
            200,
        ),
        (
            "/b.mp4",
            "video/mp4",
            noise.clone(),
            "public, max-age=600",
            200,
        ),
    ] {
        origin.put_bytes(path, content_type, body.clone());
        origin.set_header(path, "Cache-Control", control);

        proxy
            .get(path)
            .header("Cookie", "member")
            .send()
            .assert_whole(&body);

        assert_eq!(proxy.get(path).send().status, status, "{path}");
    }
}

#[test]
fn a_redirect_to_one_member_s_signed_url_serves_nobody_else() {
    let origin = Origin::start();
    origin.script(|exchange| {
        exchange.reply = match exchange.request.headers.get("Cookie") {
            Some(name) => Reply::redirect(&format!("https://cdn.example/v.mp4?for={name}")),
            None => unauthorized(),
        };
        exchange.reply.headers.set("Cache-Control", "max-age=600");
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    for name in ["ann", "bob"] {
        let redirect = proxy.get("/play").header("Cookie", name).send();
        assert!(redirect.header("Location").ends_with(name));
        assert_eq!(proxy.get("/play").send().status, 401);
    }
}

#[test]
fn a_stranger_is_sent_to_the_login_page_and_not_given_it_as_the_film() {
    let origin = Origin::start();
    origin.put("/v.mp4", MIB);
    origin.put_text("/public/login", "text/html", "<form>");
    guard(&origin, "Cookie", || {
        Reply::redirect("/public/login?next=v")
    });
    let proxy = Proxy::before(&origin.url()).start();
    proxy.get("/v.mp4").header("Cookie", "member").send();
    proxy.settle();

    assert_eq!(proxy.get("/v.mp4").send().status, 302);
}

#[test]
fn each_member_gets_their_own_key_whatever_its_validators() {
    let origin = Origin::start();
    origin.put_bytes("/enc.key", "application/octet-stream", content("key", 16));
    origin.script(|exchange| {
        match exchange.request.headers.get("X-Media-Token") {
            Some(token) => exchange.rewrite(content(token, 16)),
            None => exchange.reply = unauthorized(),
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    for token in ["ann", "bob", "ann"] {
        let key = proxy.get("/enc.key").header("X-Media-Token", token).send();
        key.assert_whole(&content(token, 16));
        assert_eq!(proxy.get("/enc.key").send().status, 401);
    }
}

#[test]
fn public_media_asked_for_with_an_idle_cookie_stays_a_plain_hit() {
    let origin = Origin::start();
    origin.put("/v.mp4", MIB);
    let film = origin.put("/public.mp4", MIB);
    origin.put_text("/public.m3u8", HLS, &playlist(3, 10));
    guard(&origin, "Cookie", unauthorized);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.get("/v.mp4").header("Cookie", "member").send();

    for (target, bytes) in [
        ("/public.mp4", &film[..]),
        ("/public.m3u8", playlist(3, 10).as_bytes()),
    ] {
        proxy
            .get(target)
            .header("Cookie", "theme=dark")
            .send()
            .assert_whole(bytes);
        proxy.settle();
        let asked = origin.requests().len();

        for call in [
            proxy.get(target),
            proxy.get(target).header("Cookie", "theme=light"),
        ] {
            call.send().assert_whole(bytes).assert_hit();
        }
        assert_eq!(origin.requests().len(), asked);
        assert_eq!(origin.times_asked(target), 2);
    }
}

#[test]
fn a_stranger_neither_gets_nor_displaces_the_copy_however_they_are_turned_away() {
    let refusals: [fn() -> Reply; 4] = [
        || Reply::new(404, "no such file"),
        || Reply::redirect("/login"),
        || {
            let mut page = Reply::new(200, "<form>");
            page.headers.set("Content-Type", "text/html");
            page.headers
                .set("Last-Modified", "Sun, 06 Nov 1994 12:00:00 GMT");
            page
        },
        || Reply::new(403, "no"),
    ];
    for refusal in refusals {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", MIB);
        guard(&origin, "Cookie", refusal);
        let proxy = Proxy::before(&origin.url()).start();
        let is_turned_away = || proxy.get("/v.mp4").send().body == refusal().body;
        let member = |name| {
            proxy
                .get("/v.mp4")
                .header("Cookie", name)
                .send()
                .assert_whole(&film)
                .status
        };

        assert!(is_turned_away());
        member("member ann");
        proxy.settle();
        assert!(is_turned_away());

        assert!(origin.cost_of(|| member("member bob")) < KIB);
    }
}

#[test]
fn a_stranger_who_comes_during_a_member_s_transfer_does_not_share_it() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 2 * MIB);
    let (is_answering, has_waited) = (
        Arc::new(AtomicBool::new(false)),
        Arc::new(AtomicBool::new(false)),
    );
    let (may_answer, waits) = (is_answering.clone(), has_waited.clone());
    origin.script(move |exchange| {
        if exchange.request.headers.get("Cookie").is_none() {
            exchange.reply = unauthorized();
        }
        waits.store(true, Relaxed);
        wait_until("the origin may answer", || may_answer.load(Relaxed));
        exchange.send()
    });
    let gate = origin.hold("/v.mp4", MIB..2 * MIB);
    let proxy = Proxy::before(&origin.url()).start();

    thread::scope(|scope| {
        let member = scope.spawn(|| proxy.get("/v.mp4").header("Cookie", "member").send());
        wait_until("the member's request is at the origin", || {
            has_waited.load(Relaxed)
        });
        let stranger = scope.spawn(|| proxy.get("/v.mp4").send());
        proxy.wait_for_metric("strata_connections", 2);
        is_answering.store(true, Relaxed);

        assert_eq!(stranger.join().unwrap().status, 401);
        gate.open();
        member.join().unwrap().assert_whole(&film);
    });
}

#[test]
fn what_a_member_fetches_does_not_join_a_public_preview() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 2 * MIB);
    origin.script(|exchange| {
        if exchange.request.headers.get("Cookie").is_none() && exchange.reply.range().end > MIB {
            exchange.reply = Reply::new(403, "members only");
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();
    let preview = || {
        proxy
            .get("/v.mp4")
            .range(0..MIB)
            .send()
            .assert_part(&film, 0..MIB)
            .status
    };
    preview();

    proxy
        .get("/v.mp4")
        .header("Cookie", "member")
        .send()
        .assert_whole(&film);

    preview();
    assert_eq!(proxy.get("/v.mp4").range(MIB..2 * MIB).send().status, 403);
}

#[test]
fn a_viewing_is_checked_once_and_a_member_who_has_logged_out_is_refused_at_their_next() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    guard(&origin, "Cookie", unauthorized);
    let proxy = Proxy::before(&origin.url()).start();
    let member = |name| proxy.get("/v.mp4").by(name).header("Cookie", name);
    member("member ann").send().assert_whole(&film);
    proxy.settle();
    let asked = origin.requests().len();

    for start in [0, KIB, 2 * KIB] {
        let range = start..start + KIB;
        member("member bob")
            .range(range.clone())
            .send()
            .assert_part(&film, range);
    }
    assert_eq!(origin.requests().len(), asked + 1);

    guard(&origin, "Nobody", unauthorized);
    assert_eq!(member("member ann").send().status, 401);
}

#[test]
fn a_film_that_is_made_private_is_refused_though_members_keep_it_fresh() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", KIB);
    let proxy = Proxy::before(&origin.url())
        .set("cache.default_lifetime", "1s")
        .start();
    proxy.watch("/v.mp4", &film);
    guard(&origin, "Cookie", unauthorized);

    // The origin's leave lasts for one lifetime from when it gave it.
    let given = Instant::now();
    wait_until("that leave has run out", || {
        proxy
            .get("/v.mp4")
            .header("Cookie", "member")
            .send()
            .assert_whole(&film);
        given.elapsed() > Duration::from_millis(1100)
    });

    assert_eq!(proxy.get("/v.mp4").send().status, 401);
}

#[test]
fn a_public_file_behind_a_guarded_redirect_is_guarded() {
    let origin = Origin::start();
    let film = origin.put("/public/v.mp4", 2 * MIB);
    origin.set_header("/public/v.mp4", "Cache-Control", "public, max-age=600");
    origin.script(|exchange| {
        if exchange.request.target == "/v.mp4" {
            exchange.reply = match exchange.request.headers.get("X-Token") {
                Some(name) => Reply::redirect(&format!("/public/v.mp4?for={name}")),
                None => unauthorized(),
            };
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    for (name, start) in [
        ("ann", 0),
        ("bob", MIB / 2),
        ("ann", MIB),
        ("bob", 3 * MIB / 2),
    ] {
        let call = proxy.get("/v.mp4").by(name).header("X-Token", name);
        call.range(start..start + KIB)
            .send()
            .assert_part(&film, start..start + KIB);
        assert_eq!(proxy.get("/v.mp4").send().status, 401);
    }

    for seen in origin
        .requests()
        .iter()
        .filter(|seen| seen.path() != "/v.mp4")
    {
        assert_eq!(seen.parameter("for"), seen.headers.get("X-Token"));
    }
}

#[test]
fn a_title_s_parts_are_tried_anonymously_only_until_one_is_refused() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000]);
    guard(&origin, "Cookie", unauthorized);
    let proxy = Proxy::before(&origin.url()).start();
    let get = |name, file: &str| {
        proxy
            .get(&format!("/a/1000/{file}"))
            .by(name)
            .header("Cookie", name)
            .send()
    };

    for name in ["member ann", "member bob"] {
        get(name, "index.m3u8");
        for part in 0..40 {
            assert_eq!(get(name, &format!("{part}.ts")).status, 200);
        }
    }

    let requests = origin.requests().into_iter();
    let anonymous = requests
        .filter(|seen| seen.headers.get("Cookie").is_none())
        .count();
    assert!(anonymous < 12, "{anonymous} refused requests");
    assert_eq!(proxy.get("/a/1000/30.ts").send().status, 401);
}

/// Makes a head file as it is when nothing is recorded of who fetched its object.
fn forget_audience(file: &std::path::Path) {
    const JSON_START: usize = 32;
    let mut bytes = fs::read(file).unwrap();
    let mut record: Value = serde_json::from_slice(&bytes.split_off(JSON_START)).unwrap();
    assert!(record.as_object_mut().unwrap().remove("sharing").is_some());
    bytes.extend(record.to_string().as_bytes());
    let checksum = crc32fast::hash(&bytes[16..]);
    bytes[12..16].copy_from_slice(&checksum.to_le_bytes());
    fs::write(file, bytes).unwrap();
}

#[test]
fn objects_that_an_earlier_release_stored_are_protected_too() {
    let origin = Origin::start();
    let films = ["/v.mp4", "/public.mp4"].map(|path| (path, origin.put(path, MIB)));
    guard(&origin, "Cookie", unauthorized);
    let proxy = Proxy::before_all(json!([{ "url": origin.url(), "access": "open" }])).start();
    for (path, film) in &films {
        proxy
            .get(path)
            .header("Cookie", "member")
            .send()
            .assert_whole(film);
    }
    proxy.settle();
    proxy.get("/v.mp4").send().assert_hit();
    let setup = proxy.stop();
    let mut files = setup.object_files();
    files.retain(|file| file.extension().is_some_and(|own| own == "head"));
    files.iter().for_each(|file| forget_audience(file));

    let proxy = setup
        .set("origins", json!([{ "url": origin.url() }]))
        .start();

    let cost = origin.cost_of(|| {
        assert_eq!(proxy.get("/v.mp4").send().status, 401);
        proxy
            .get("/v.mp4")
            .header("Cookie", "member")
            .send()
            .assert_whole(&films[0].1);
        proxy.watch("/public.mp4", &films[1].1).assert_hit();
    });
    assert!(cost < KIB, "{cost} bytes");
}

#[test]
fn a_site_that_the_origin_allows_does_not_get_the_headers_of_one_that_it_does_not() {
    let origin = Origin::start();
    origin.put("/v.mp4", KIB);
    origin.script(|exchange| {
        if let Some(site @ ("https://a.example" | "https://b.example")) =
            exchange.request.headers.get("Origin")
        {
            exchange
                .reply
                .headers
                .set("Access-Control-Allow-Origin", site);
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    for (site, is_allowed) in [("c", false), ("a", true), ("b", true), ("c", false)] {
        let site = format!("https://{site}.example");
        let response = proxy.get("/v.mp4").header("Origin", &site).send();
        let allowed = response.headers.get("Access-Control-Allow-Origin");
        assert_eq!(allowed, is_allowed.then_some(&*site));
    }
}

#[test]
fn a_header_that_the_origin_sets_for_one_viewer_reaches_no_other() {
    for path in ["/v.mp4", "/public.mp4"] {
        let origin = Origin::start();
        origin.put(path, MIB);
        origin.set_header(path, "X-Title", "a film");
        origin.script(|exchange| {
            match exchange.request.headers.get("Cookie") {
                Some(name) => exchange.reply.headers.set("X-Renewed-Token", name),
                None if exchange.request.path() == "/v.mp4" => exchange.reply = unauthorized(),
                None => {}
            }
            exchange.send()
        });
        let proxy = Proxy::before(&origin.url()).start();
        let get = |name| {
            proxy
                .get(path)
                .by(name)
                .header("Cookie", name)
                .range(0..KIB)
                .send()
        };
        assert_eq!(get("ann").header("X-Renewed-Token"), "ann");
        proxy.settle();

        let [first, later @ ..] = ["bob", "ann", "bob"].map(|name| (name, get(name)));

        assert_eq!(first.1.header("X-Title"), "a film");
        for (name, response) in later.iter().chain([&first]) {
            assert!(
                response
                    .headers
                    .get("X-Renewed-Token")
                    .is_none_or(|own| own == *name)
            );
        }
    }
}
