//! Which redirects strata follows, and which it leaves to the viewer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use serde_json::json;

use crate::support::{Call, KIB, MIB, Origin, Proxy, Reply};

/// Sends requests for `path` to `location()`.
fn redirect(origin: &Origin, path: &str, location: impl Fn() -> String + Send + Sync + 'static) {
    let path = path.to_owned();
    origin.script(move |exchange| {
        if exchange.request.target == path {
            exchange.reply = Reply::redirect(&location());
        }
        exchange.send()
    });
}

#[test]
fn a_signed_url_is_followed_and_asked_for_again_when_it_expires() {
    let (origin, storage) = (Origin::start(), Origin::start());
    let film = storage.put("/blob", 3 * MIB);
    let epoch = Arc::new(AtomicUsize::new(0));
    let (now, base) = (epoch.clone(), storage.url());
    redirect(&origin, "/v.mp4", move || {
        format!("{base}/blob?valid={now:?}")
    });
    let now = epoch.clone();
    storage.script(move |exchange| {
        if exchange.request.target != format!("/blob?valid={now:?}") {
            exchange.reply = Reply::new(403, "expired");
        }
        exchange.send()
    });
    let listed = storage.url().replace("http://", "");
    let origins = json!([{ "url": origin.url(), "redirect_hosts": [listed] }]);
    let proxy = Proxy::before_all(origins).start();
    let read = |start| {
        let call = proxy.get("/v.mp4").header("Cookie", "session=1");
        let range = start..start + KIB;
        call.range(range.clone()).send().assert_part(&film, range);
    };

    let viewers_requests = || {
        let requests = origin.requests().into_iter();
        requests
            .filter(|seen| seen.headers.get("cookie").is_some())
            .count()
    };

    read(0);
    read(MIB);
    proxy.settle();
    assert_eq!(viewers_requests(), 1);
    epoch.fetch_add(1, Relaxed);
    read(2 * MIB);
    assert_eq!(viewers_requests(), 2);

    let mut seen = storage.requests().into_iter();
    assert!(seen.all(|request| request.headers.get("cookie").is_none()));
    proxy.get("/v.mp4").range(0..KIB).send().assert_hit();
}

#[test]
fn no_request_or_redirect_leads_to_a_host_that_is_not_listed() {
    let (origin, stranger) = (Origin::start(), Origin::start());
    let elsewhere = format!("{}/v.mp4", stranger.url());
    let location = elsewhere.clone();
    redirect(&origin, "/v.mp4", move || location.clone());
    let proxy = Proxy::before(&origin.url()).start();
    let host = stranger.url().replace("http://", "");

    for call in [
        proxy.get("/v.mp4"),
        proxy.get("/v.mp4").header("Host", &host),
        proxy.get(&elsewhere),
    ] {
        let response = call.send();
        assert_eq!(response.status, 302);
        assert_eq!(response.header("location"), elsewhere);
    }
    assert_eq!(proxy.get(&format!("//{host}/v.mp4")).send().status, 404);
    assert_eq!(proxy.call("CONNECT", &host).send().status, 501);
    let playlist = format!("#EXTM3U\n#EXTINF:4,\na.ts\n#EXTINF:4,\n{elsewhere}\n#EXT-X-ENDLIST\n");
    origin.put_text("/a.m3u8", "application/vnd.apple.mpegurl", &playlist);
    proxy.watch("/a.m3u8", playlist.as_bytes());
    proxy.watch("/a.ts", &origin.put("/a.ts", KIB));
    proxy.api("warm", &json!({ "url": "/a.m3u8" })).send();
    let warming = proxy.api("warm", &json!({ "url": elsewhere })).send();
    assert_eq!(warming.status, 502);
    assert_eq!(stranger.connections(), 0);
}

#[test]
fn a_redirect_for_a_manifest_or_a_page_goes_to_the_viewer_and_points_at_the_proxy() {
    for (from, to, content_type) in [
        ("/a.m3u8", "/b/a.m3u8?k=1", "application/vnd.apple.mpegurl"),
        ("/watch", "/b/watch?k=1", "application/dash+xml"),
        ("/course", "/course/", "text/html"),
    ] {
        let origin = Origin::start();
        let base = format!("{}/vod", origin.url());
        let path = to.split('?').next().unwrap();
        origin.put_text(&format!("/vod{path}"), content_type, "relative links");
        let origins = json!([{ "url": base, "prefix": "/films", "strip_prefix": true }]);
        redirect(&origin, &format!("/vod{from}"), move || {
            format!("{base}{to}")
        });
        let proxy = Proxy::before_all(origins).start();

        let response = proxy.get(&format!("/films{from}")).send();

        assert_eq!(response.status, 302, "{from}");
        assert_eq!(response.header("location"), format!("/films{to}"));
        proxy.watch(response.header("location"), b"relative links");
    }
}

#[test]
fn a_circle_of_redirects_is_a_502() {
    let origin = Origin::start();
    redirect(&origin, "/v.mp4", || "/v.mp4".into());
    let proxy = Proxy::before(&origin.url()).start();

    assert_eq!(proxy.get("/v.mp4").send().status, 502);
}

#[test]
fn where_one_viewer_is_sent_is_not_served_to_another() {
    for (credentials, restriction) in [
        ("Cookie", ["Cache-Control", "max-age=300, Private"]),
        ("Cookie", ["Cache-Control", "no-store"]),
        ("Cookie", ["Cache-Control", "max-age=0, must-revalidate"]),
        ("Cookie", ["Vary", "Cookie"]),
        ("Authorization", ["Cache-Control", "max-age=300"]),
    ] {
        let origin = Origin::start();
        let films = ["ann", "bob"].map(|name| {
            let path = format!("/{name}.mp4");
            let film = origin.put(&path, MIB);
            origin.set_header(&path, "Cache-Control", "public, max-age=600");
            (name, film)
        });
        origin.script(move |exchange| {
            if exchange.request.target == "/mine.mp4" {
                exchange.reply = Reply::new(403, "who are you?");
                if let Some(name) = exchange.request.headers.get(credentials) {
                    exchange.reply = Reply::redirect(&format!("/{name}.mp4"));
                    exchange.reply.headers.set(restriction[0], restriction[1]);
                }
            }
            exchange.send()
        });
        let proxy = Proxy::before(&origin.url()).start();

        for (name, film) in films.iter().cycle().take(4) {
            let call = || proxy.get("/mine.mp4").header(credentials, name);
            call().range(0..KIB).send().assert_part(film, 0..KIB);
            call().send().assert_whole(film);
            assert_eq!(proxy.get("/mine.mp4").send().status, 403, "{restriction:?}");
        }
    }
}

#[test]
fn the_fills_of_others_do_not_go_where_one_viewer_was_sent() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 32 * MIB);
    origin.put_bytes("/ann.mp4", "video/mp4", film.clone());
    origin.script(|exchange| {
        if exchange.request.target == "/v.mp4" && exchange.request.headers.get("Cookie").is_some() {
            exchange.reply = Reply::redirect("/ann.mp4");
            exchange.reply.headers.set("Cache-Control", "private");
        } else {
            exchange.reply.headers.set("ETag", "\"same\"");
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();
    let read = |call: Call, at: usize| {
        call.range(at..at + KIB)
            .send()
            .assert_part(&film, at..at + KIB);
        origin.wait_for_quiet();
    };
    read(proxy.get("/v.mp4"), 0);
    read(proxy.get("/v.mp4").header("Cookie", "ann"), 10 * MIB);
    let asked = origin.times_asked("/ann.mp4");

    read(proxy.get("/v.mp4"), 20 * MIB);

    assert!(asked > 0);
    assert_eq!(origin.times_asked("/ann.mp4"), asked);
}

#[test]
fn a_redirect_that_says_no_store_is_asked_for_each_time_and_its_file_once() {
    let origin = Origin::start();
    let film = origin.put("/signed.mp4", KIB);
    origin.script(|exchange| {
        if exchange.request.target == "/v.mp4" {
            exchange.reply = Reply::redirect("/signed.mp4");
            exchange.reply.headers.set("Cache-Control", "no-store");
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    proxy.watch("/v.mp4", &film);
    let personal = proxy.get("/v.mp4").header("Cookie", "analytics=1");
    personal
        .header("Cache-Control", "no-cache")
        .send()
        .assert_whole(&film);

    let asked = origin.times_asked("/v.mp4");
    assert_eq!(origin.cost_of(|| proxy.watch("/v.mp4", &film)), 0);
    assert_eq!(origin.times_asked("/v.mp4"), asked + 1);
}
