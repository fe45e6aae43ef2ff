//! What a web player on another site may read of a refusal, and of CMSD.

use std::fs;

use crate::packed::fixtures::Title;
use crate::support::films::on_link;
use crate::support::{Origin, Proxy, Response};

const FRIEND: &str = "https://friend.example";
const STRANGER: &str = "https://stranger.example";

const ALLOW_ORIGIN: &str = "access-control-allow-origin";
const ALLOW_CREDENTIALS: &str = "access-control-allow-credentials";
const EXPOSE: &str = "access-control-expose-headers";

/// Lets the pages of one site read what they GET, but for paths under `/closed`.
fn origin_with_friend() -> Origin {
    let origin = Origin::start();
    origin.script(|exchange| {
        let (request, reply) = (&exchange.request, &mut exchange.reply);
        reply.headers.set("Vary", "Origin");
        if request.headers.get("origin") == Some(FRIEND)
            && request.method == "GET"
            && reply.status < 400
            && !request.path().starts_with("/closed")
        {
            reply.headers.set(ALLOW_ORIGIN, FRIEND);
            reply.headers.set(ALLOW_CREDENTIALS, "true");
            reply.headers.set(EXPOSE, "Content-Range");
        }
        exchange.send()
    });
    origin
}

fn full_proxy(origin: &Origin) -> Proxy {
    let proxy = on_link(origin).start();
    origin.put_hls("large", &[9790]);
    assert_eq!(proxy.viewer("hog", "large").arrive().status, 200);
    proxy
}

fn get_from(site: &str, proxy: &Proxy, target: &str) -> Response {
    proxy.get(target).by(site).header("Origin", site).send()
}

#[track_caller]
fn assert_grants_nothing(response: &Response) {
    for name in [ALLOW_ORIGIN, ALLOW_CREDENTIALS, EXPOSE] {
        assert_eq!(response.headers.get(name), None, "{name}");
    }
}

/// The friend's page can read the refusal of `target`, before and after a stranger's that cannot.
#[track_caller]
fn assert_refusal_follows_origin(proxy: &Proxy, target: &str) {
    for site in [FRIEND, STRANGER, FRIEND] {
        let refusal = get_from(site, proxy, target);
        refusal.assert_refused();
        assert_eq!(refusal.header("vary"), "Origin", "{target}");
        if site == FRIEND {
            assert_eq!(refusal.header(ALLOW_ORIGIN), FRIEND, "{target}");
            assert_eq!(refusal.header(ALLOW_CREDENTIALS), "true");
            assert_eq!(refusal.header(EXPOSE), "Retry-After, Cache-Status");
        } else {
            assert_grants_nothing(&refusal);
        }
    }
}

#[test]
fn a_refused_manifest_or_file_can_be_read_where_the_origin_allows() {
    let origin = origin_with_friend();
    for film in ["a", "private", "closed"] {
        origin.put_hls(film, &[4000]);
    }
    origin.set_header("/private/master.m3u8", "Cache-Control", "no-store");
    origin.put_mp4("/a.mp4", 1000, 60);
    let proxy = full_proxy(&origin);

    for target in ["/a/master.m3u8", "/private/master.m3u8", "/a.mp4"] {
        assert_refusal_follows_origin(&proxy, target);
    }

    let closed = get_from(FRIEND, &proxy, "/closed/master.m3u8");
    closed.assert_refused();
    assert_grants_nothing(&closed);
    // Stored headers are not asked for again.
    let requests = origin.requests().into_iter();
    let for_friend = requests.filter(|seen| {
        seen.path() == "/closed/master.m3u8" && seen.headers.get("origin").is_some()
    });
    assert_eq!(for_friend.count(), 1);
}

#[test]
fn a_refused_part_costs_one_byte_for_a_web_page_and_nothing_for_others() {
    let origin = origin_with_friend();
    let proxy = full_proxy(&origin);
    for film in ["a", "b"] {
        origin.put_dash(film, &[4000]);
        proxy
            .viewer("ann", film)
            .get("manifest.mpd")
            .assert_refused();
    }

    let plain = proxy.get("/a/4000/0.ts").send();
    plain.assert_refused();
    assert_grants_nothing(&plain);
    assert_eq!(origin.times_asked("/0.ts"), 0);

    assert_refusal_follows_origin(&proxy, "/a/4000/0.ts");
    origin.wait_for_quiet();
    let cost = origin.cost_of(|| {
        get_from(FRIEND, &proxy, "/b/4000/0.ts").assert_refused();
        origin.wait_for_quiet();
    });
    assert_eq!(cost, 1);
}

#[test]
fn a_refused_packed_title_has_the_grant_of_its_manifest() {
    let (origin, title) = (origin_with_friend(), Title::of("pyramid", "temporal"));
    for file in fs::read_dir(&title.path).unwrap().flatten() {
        let path = title.target(file.file_name().to_str().unwrap());
        let bytes = fs::read(file.path()).unwrap();
        origin.put_bytes(&path, "application/octet-stream", bytes.into());
    }
    let proxy = full_proxy(&origin);

    for name in ["stream.mp4", "master.m3u8"] {
        assert_refusal_follows_origin(&proxy, &title.target(name));
    }
}

#[test]
fn a_refusal_does_not_wait_for_an_origin_that_has_fallen_silent() {
    let origin = origin_with_friend();
    origin.put_dash("a", &[4000]);
    let proxy = full_proxy(&origin);
    proxy
        .viewer("ann", "a")
        .get("manifest.mpd")
        .assert_refused();
    origin.script(|exchange| exchange.fall_silent());

    let refusal = get_from(FRIEND, &proxy, "/a/4000/0.ts");

    refusal.assert_refused();
    assert_grants_nothing(&refusal);
}

#[test]
fn cmsd_is_exposed_beside_the_origins_own_list_to_pages_that_may_read_the_response() {
    let origin = origin_with_friend();
    origin.put_hls("a", &[1000]);
    origin.put_mp4("/a.mp4", 100, 2);
    let proxy = on_link(&origin).start();
    let with_cmcd = |site, target| {
        let call = proxy.get(target).header("Origin", site);
        call.header("CMCD-Request", "bl=1000").send()
    };

    for target in [
        "/a/master.m3u8",
        "/a/1000/index.m3u8",
        "/a/1000/0.ts",
        "/a.mp4",
    ] {
        let exposed = "Content-Range, CMSD-Static, CMSD-Dynamic";
        assert_eq!(with_cmcd(FRIEND, target).header(EXPOSE), exposed);
        let unshared = with_cmcd(STRANGER, target);
        assert!(unshared.headers.get("cmsd-static").is_some(), "{target}");
        assert_grants_nothing(&unshared);
    }

    origin.put_text("/a.txt", "text/plain", "no media");
    assert_eq!(with_cmcd(FRIEND, "/a.txt").header(EXPOSE), "Content-Range");
}
