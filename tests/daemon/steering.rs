//! Adaptive players reserve their lowest rung, share the rest, and are kept to their share by pacing.

use serde_json::Value;

use crate::support::films::{Viewer, master, mpd, on_link};
use crate::support::{Origin, Proxy, assert_contains, wait_until};

const LADDER: [usize; 3] = [500, 1000, 4000];

fn browser<'a>(proxy: &'a Proxy, film: &'a str) -> Viewer<'a> {
    proxy.viewer("Mozilla/5.0", film)
}

/// Admits a viewer who leaves 1,800 kbit/s of the link.
fn crowd<'a>(origin: &Origin, proxy: &'a Proxy) -> Viewer<'a> {
    origin.put_hls("large", &[8000]);
    proxy.viewer("hog", "large").start(8000)
}

fn viewing_of(proxy: &Proxy, film: &str) -> Value {
    let viewings = proxy.report("viewings");
    let is_own = |viewing: &&Value| viewing["title"].as_str().unwrap().starts_with(film);
    viewings
        .as_array()
        .unwrap()
        .iter()
        .find(is_own)
        .unwrap()
        .clone()
}

#[track_caller]
fn wait_for_target(proxy: &Proxy, film: &str, rate: usize) {
    wait_until(&format!("the target is {rate} kbit/s"), || {
        viewing_of(proxy, film)["target_rate"] == rate * 1000
    });
}

fn paced(proxy: &Proxy) -> usize {
    proxy.metric("strata_paced_responses_total")
}

#[test]
fn a_browser_keeps_its_ladder_and_its_target_follows_the_room_on_the_link() {
    let origin = Origin::start();
    origin.put_hls("a", &LADDER);
    let proxy = on_link(&origin).start();
    let ann = browser(&proxy, "a").start(4000);
    assert_eq!(paced(&proxy), 0);
    proxy.wait_for_reserved(500);

    let hog = crowd(&origin, &proxy);
    wait_for_target(&proxy, "/a/", 1000);
    let part = ann.switch(1000, 1);

    assert_eq!(paced(&proxy), 1);
    assert_contains(part.header("cmsd-dynamic"), ";etp=1150;");
    assert_eq!(ann.arrive().text(), master(&LADDER));
    let viewing = viewing_of(&proxy, "/a/");
    assert_eq!(
        (&viewing["state"], &viewing["target_rung"]),
        (&"lowered".into(), &1.into())
    );
    assert!(viewing["floor"].as_u64() > Some(450_000));
    assert!(viewing["buffer_seconds"].as_f64() > Some(0.0));
    let series = |name| format!("strata_viewing_{name}{{viewing=\"{}\"}}", viewing["id"]);
    assert_eq!(proxy.metric(&series("target_rung")), 1);
    assert_eq!(proxy.metric(&series("target_bytes_per_second")), 125_000);
    assert!(proxy.metric(&series("floor_bytes_per_second")) > 56_000);
    assert!(proxy.metric(&series("buffer_seconds")) <= 20);

    hog.finish(8000);
    wait_for_target(&proxy, "/a/", 4000);
    assert_contains(ann.play(1000, 2).header("cmsd-dynamic"), ";mb=9");
    assert_eq!(paced(&proxy), 1);
}

#[test]
fn a_paced_body_is_whole_and_comes_no_faster_than_its_pace() {
    let origin = Origin::start();
    origin.put_hls("a", &[400, 800]);
    let part = origin.put("/a/400/0.ts", 103_000);
    origin.put_hls("large", &[9300]);
    let proxy = on_link(&origin).start();
    proxy.viewer("hog", "large").arrive();
    let ann = browser(&proxy, "a");
    ann.arrive();
    ann.get("400/index.m3u8");
    wait_for_target(&proxy, "/a/", 400);

    let asked = std::time::Instant::now();
    ann.get("400/0.ts").assert_whole(&part);

    // A second at 824 kbit/s. A slow machine can only make it longer.
    assert!(asked.elapsed().as_millis() >= 950);
}

#[test]
fn pacing_has_an_off_switch_and_never_applies_without_a_link_rate() {
    for (key, value) in [("admission.pacing", "false"), ("link.rate", "unlimited")] {
        let origin = Origin::start();
        origin.put_hls("a", &LADDER);
        let proxy = on_link(&origin).set(key, value).start();
        let ann = browser(&proxy, "a").start(500);
        crowd(&origin, &proxy);
        if key == "admission.pacing" {
            wait_for_target(&proxy, "/a/", 1000);
        }

        ann.play(500, 1);

        assert_eq!(paced(&proxy), 0);
    }
}

#[test]
fn a_browser_loses_only_the_rungs_that_could_never_fit() {
    let origin = Origin::start();
    origin.put_hls("a", &[500, 4000, 12_000]);
    let proxy = on_link(&origin).start();
    crowd(&origin, &proxy);

    assert_eq!(browser(&proxy, "a").arrive().text(), master(&[500, 4000]));
}

#[test]
fn on_a_busy_link_a_player_starts_on_the_rung_that_is_cached() {
    let origin = Origin::start();
    origin.put_dash("a", &[500, 2000, 4000]);
    let proxy = on_link(&origin).set("link.rate", "unlimited").start();
    proxy.viewer("first", "a").get("manifest.mpd");
    for part in 0..60 {
        proxy.viewer("first", "a").play(2000, part);
    }
    proxy.settle();
    let proxy = proxy.stop().set("link.rate", "10M").start();
    let whole = proxy.viewer("Mozilla/4.0", "a").get("manifest.mpd");
    assert_eq!(whole.text(), mpd(&[500, 2000, 4000]));
    crowd(&origin, &proxy);

    let manifest = browser(&proxy, "a").get("manifest.mpd");

    assert_eq!(manifest.text(), mpd(&[2000, 4000]));
}

#[test]
fn ffmpeg_is_not_paced_and_reserves_the_rung_that_it_plays() {
    let origin = Origin::start();
    origin.put_hls("a", &LADDER);
    let proxy = on_link(&origin).start();

    // It looks at the first parts of every rung before it picks one, and keeps room for the best meanwhile.
    let ffmpeg = proxy.viewer("Lavf/59.27.100", "a").start(500);
    proxy.wait_for_reserved(4000);
    ffmpeg.switch(4000, 0);
    ffmpeg.play(500, 1);

    origin.put_hls("large", &[8000]);
    proxy.viewer("hog", "large").arrive().assert_refused();
    assert_eq!(paced(&proxy), 0);
}
