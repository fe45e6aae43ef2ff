//! Telling viewers apart: one person who changes channel, a room of identical laptops, and the codecs
//! that a player may lack.

use std::thread;
use std::time::Duration;

use crate::support::films::{HLS, on_link};
use crate::support::{KIB, MIB, Origin, Proxy, assert_contains, wait_for};

#[test]
fn a_viewer_who_changes_channel_is_never_refused_for_their_earlier_ones() {
    let origin = Origin::start();
    let proxy = on_link(&origin).set("link.rate", "20M").start();
    let channels = ["a", "b", "c", "d", "e", "f"];
    for channel in channels {
        origin.put_hls(channel, &[6000]);
        origin.put_mp4(&format!("/{channel}.mp4"), 6000, 20);
    }

    for channel in channels.into_iter().chain(["a", "b"]) {
        proxy.viewer("ann", channel).start(6000);
    }
    for channel in channels {
        let call = proxy.get(&format!("/{channel}.mp4")).by("ann");
        assert_eq!(call.range(0..100 * KIB).send().status, 206);
    }
    for channel in channels {
        let call = proxy.get(&format!("/{channel}/master.m3u8")).by("ann");
        let session = format!("sid=\"{channel}\"");
        assert_eq!(call.header("CMCD-Session", &session).send().status, 200);
    }

    let viewings = proxy.report("viewings");
    let latest = viewings.as_array().unwrap().last().unwrap();
    assert_eq!(latest["reserved"], latest["floor"]);
}

#[test]
fn identical_laptops_that_play_side_by_side_keep_their_floors() {
    let origin = Origin::start();
    for film in ["a", "b", "c"] {
        origin.put_hls(film, &[4000]);
    }
    let proxy = on_link(&origin).start();
    let laptops = ["a", "b"].map(|film| proxy.viewer("laptop", film).start(4000));
    // They show that they are two by playing at the same time, and that takes time.
    thread::sleep(Duration::from_secs(1));
    for laptop in laptops {
        laptop.play(4000, 1);
    }

    proxy.viewer("laptop", "c").arrive().assert_refused();

    proxy.wait_for_reserved(8000);
}

#[test]
fn identical_laptops_at_two_places_in_one_title_each_have_a_floor() {
    let origin = Origin::start();
    origin.put_hls("a", &[4000]);
    let proxy = on_link(&origin).start();
    let laptop = proxy.viewer("laptop", "a").start(4000);

    for part in [30, 1, 31, 2] {
        laptop.play(4000, part);
    }

    proxy.wait_for_reserved(8000);
}

#[test]
fn a_session_id_that_comes_with_parts_but_not_with_manifests_is_one_viewing() {
    let origin = Origin::start();
    origin.put_hls("a", &[6000]);
    let proxy = on_link(&origin).start();
    let phone = proxy.viewer("phone", "a");
    let play = |session: &str, part| {
        let call = proxy.get(&format!("/a/6000/{part}.ts")).by("phone");
        let response = call
            .header("CMCD-Session", &format!("sid=\"{session}\""))
            .send();
        assert_eq!(response.status, 200);
    };

    phone.arrive();
    for part in 0..3 {
        phone.get("6000/index.m3u8");
        play("one", part);
    }

    assert_eq!(proxy.metric("strata_active_viewings"), 1);
    play("two", 0);
    assert_eq!(proxy.metric("strata_active_viewings"), 2);
}

/// The master playlist that a viewer gets with `room` kbit/s free, of HEVC at 600 and H.264 at 1,000
/// and 3,000, or with other `codecs`.
fn master_with_room(room: usize, codecs: [&str; 3]) -> Option<String> {
    let origin = Origin::start();
    let rung = |(rate, codec)| {
        format!(
            "#EXT-X-STREAM-INF:BANDWIDTH={rate}000,CODECS=\"{codec},mp4a.40.2\"\n{rate}/index.m3u8\n"
        )
    };
    let rungs: String = [600, 1000, 3000]
        .into_iter()
        .zip(codecs)
        .map(rung)
        .collect();
    origin.put_text("/a/master.m3u8", HLS, &format!("#EXTM3U\n{rungs}"));
    origin.put_hls("large", &[9800 - room]);
    let proxy = on_link(&origin)
        .set("admission.ladder_headroom", "0%")
        .start();
    proxy.viewer("hog", "large").arrive();
    let response = proxy.viewer("ann", "a").arrive();
    (response.status == 200).then(|| response.text())
}

#[test]
fn a_player_is_never_left_with_only_a_codec_that_it_may_lack() {
    let hevc_lowest = ["hvc1.1.6.L93.90", "avc1.4d401f", "avc3.640028"];
    assert_eq!(master_with_room(800, hevc_lowest), None);
    let lowered = master_with_room(1200, hevc_lowest).unwrap();
    assert!(lowered.contains("hvc1") && lowered.contains("avc1") && !lowered.contains("avc3"));

    let vp9_highest = ["avc1.4d401e", "avc1.4d401f", "vp09.00.40.08"];
    let lowered = master_with_room(800, vp9_highest).unwrap();
    assert_contains(&lowered, "vp09");
    assert!(!lowered.contains("1000/"));

    assert_eq!(master_with_room(1200, ["hvc1.1", "hvc1.2", "av01.0"]), None);
}

fn reserved(proxy: &Proxy) -> u64 {
    proxy.report("link")["reserved"].as_u64().unwrap()
}

#[test]
fn a_file_that_states_no_bitrate_reserves_what_its_viewer_consumes() {
    let origin = Origin::start();
    let film = origin.put("/film.avi", 64 * MIB);
    let proxy = on_link(&origin).set("link.rate", "100M").start();
    let mut offset = 0;

    // At most 2 Mbit/s.
    let rate = wait_for("a reservation", || {
        let range = offset..offset + 25_000;
        let response = proxy.get("/film.avi").range(range.clone()).send();
        response.assert_part(&film, range);
        offset += 25_000;
        thread::sleep(Duration::from_millis(100));
        Some(reserved(&proxy)).filter(|rate| *rate > 0)
    });

    assert!((200_000..=2_200_000).contains(&rate), "{rate}");
    assert_eq!(proxy.report("viewings")[0]["state"], "admitted");
}
