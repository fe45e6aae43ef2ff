//! The dashboard, in headless Chromium.

use serde_json::json;

use crate::metered::at_noon;
use crate::support::films::on_link;
use crate::support::tools::browse;
use crate::support::{KIB, MIB, Origin, Proxy};

#[test]
fn the_dashboard_shows_searches_pages_purges_and_warms_and_names_stay_text() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).set("link.rate", "1G").start();
    let markup = "/%3Cimg%20src=x%20onerror=alert(1)%3E.mp4";
    for path in (0..12)
        .map(|number| format!("/clip-{number}.mkv"))
        .chain([markup.into()])
    {
        let clip = origin.put(&path, 10 * KIB);
        (0..2).for_each(|_| drop(proxy.watch(&path, &clip)));
    }
    origin.put("/film.mkv", 4 * MIB);
    proxy.get("/film.mkv").range(MIB..2 * MIB).send();
    origin.put("/new.mkv", MIB);
    assert_eq!(proxy.get("/no-title.mp4").send().status, 404);
    proxy.settle();

    browse(
        "dashboard.mjs",
        &json!({ "url": format!("http://{}/", proxy.admin) }),
    );

    assert!(proxy.get("/new.mkv").send().is_hit());
    assert!(!proxy.get("/clip-11.mkv").send().is_hit());
}

#[test]
fn the_dashboard_explains_an_outage_and_a_refusal_and_tells_who_is_watching() {
    let origin = Origin::start();
    origin.put_hls("a", &[9000]);
    origin.put_hls("b", &[9000]);
    origin.put("/pinned.mkv", MIB);
    origin.put_text("/app.js", "text/javascript", &"play();".repeat(20_000));
    origin.set_header("/app.js", "Cache-Control", "max-age=600");
    origin.script(|exchange| {
        exchange.reply.headers.set("Connection", "close");
        exchange.send()
    });
    let proxy = at_noon(on_link(&origin)).set("quota.daily", "50MB").start();
    proxy
        .api("warm", &json!({ "url": "/pinned.mkv", "pin": true }))
        .send();
    proxy.get("/app.js").send();
    proxy.viewer("VLC/3 LibVLC/3", "a").start(9000);
    proxy.viewer("bob", "b").arrive().assert_refused();

    drop(origin);
    assert_eq!(proxy.get("/new.mp4").send().status, 502);
    proxy
        .api("warming", &json!({ "urls": ["/later.mkv"] }))
        .send();

    browse(
        "trouble.mjs",
        &json!({ "url": format!("http://{}/", proxy.admin) }),
    );
}

#[test]
fn without_a_link_rate_a_viewing_shows_its_video_and_the_buffer_since_its_last_seek() {
    let origin = Origin::start();
    origin.put_dash("a", &[1000]);
    let proxy = Proxy::before(&origin.url()).start();
    let ann = proxy.viewer("ann", "a");
    ann.get("manifest.mpd");

    for part in [0, 1, 30, 31, 32] {
        ann.play(1000, part);
        ann.play(200, part);
    }

    let viewing = proxy.report("viewings")[0].take();
    assert_eq!(viewing["tracks"][0]["medium"], "video");
    assert_eq!(viewing["tracks"][0]["position_seconds"], 330.0);
    assert!(
        (20.0..=30.1).contains(&viewing["buffer_seconds"].as_f64().unwrap()),
        "{viewing}"
    );
}
