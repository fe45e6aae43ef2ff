//! I-frame playlists and trick-mode sets that list byte ranges of the video's own parts.

use serde_json::json;

use crate::support::films::{HLS, PARTS, master, mpd, on_link, playlist};
use crate::support::{Origin, Proxy};

const MASTER: &str = "master.m3u8";
const VIDEO: &str = "6000/index.m3u8";
const I_FRAMES: &str = "6000/i-frames.m3u8";

/// Each I-frame has `size` bytes. The map is the first part's first packets, as is usual with TS.
fn put_i_frames(origin: &Origin, size: usize) {
    let frame = |part| format!("#EXTINF:10,\n#EXT-X-BYTERANGE:{size}@376\n{part}.ts\n");
    let text = format!(
        "#EXTM3U\n#EXT-X-I-FRAMES-ONLY\n#EXT-X-MAP:URI=\"0.ts\",BYTERANGE=\"376@0\"\n{}#EXT-X-ENDLIST\n",
        (0..PARTS).map(frame).collect::<String>()
    );
    origin.put_text(&format!("/a/{I_FRAMES}"), HLS, &text);
    origin.set_header(&format!("/a/{I_FRAMES}"), "Cache-Control", "no-cache");
}

/// The film "a" takes 6,000 kbit/s, so a link has room for one viewer of it.
fn origin_with_i_frames() -> Origin {
    let origin = Origin::start();
    origin.put_hls("a", &[6000]);
    let offer = format!("#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1000,URI=\"{I_FRAMES}\"\n");
    origin.put_text("/a/master.m3u8", HLS, &(master(&[6000]) + &offer));
    put_i_frames(&origin, 188);
    origin
}

#[track_caller]
fn read(proxy: &Proxy, manifests: &[&str]) {
    for name in manifests {
        assert_eq!(proxy.viewer("ann", "a").get(name).status, 200, "{name}");
    }
}

/// A request for `part` moves the viewer's place in the video to its end.
#[track_caller]
fn assert_plays_video(proxy: &Proxy, part: usize) {
    proxy.viewer("ann", "a").play(6000, part);
    let viewings = proxy.report("viewings");
    let all = viewings.as_array().unwrap().iter();
    let mut tracks = all.flat_map(|viewing| viewing["tracks"].as_array().unwrap());
    let end = json!(10.0 * (part + 1) as f64);
    assert!(
        tracks.any(|track| track["rate"] == 6_000_000 && track["position_seconds"] == end),
        "{viewings}"
    );
}

#[track_caller]
fn purge(proxy: &Proxy, name: &str) {
    let order = json!({ "url": format!("/a/{name}") });
    let response = proxy.api("purge", &order).send();
    assert_eq!(response.status, 200, "{}", response.text());
}

#[test]
fn the_parts_are_the_videos_in_any_order_of_playlists_and_after_a_restart() {
    for order in [
        [MASTER, VIDEO, I_FRAMES],
        [MASTER, I_FRAMES, VIDEO],
        [I_FRAMES, MASTER, VIDEO],
    ] {
        let origin = origin_with_i_frames();
        origin.put_hls("b", &[6000]);
        let proxy = on_link(&origin).start();
        read(&proxy, &order);
        assert_plays_video(&proxy, 0);

        let proxy = proxy.restart();
        proxy.wait_for_metric("strata_manifests", 3);

        assert_plays_video(&proxy, 20);
        proxy.viewer("bob", "b").arrive().assert_refused();
    }
}

#[test]
fn the_parts_stay_the_videos_when_the_i_frame_playlist_changes_or_is_dropped() {
    let origin = origin_with_i_frames();
    let proxy = on_link(&origin).start();
    read(&proxy, &[MASTER, I_FRAMES, VIDEO]);

    put_i_frames(&origin, 376);
    read(&proxy, &[I_FRAMES]);
    assert_plays_video(&proxy, 10);

    purge(&proxy, I_FRAMES);
    assert_plays_video(&proxy, 20);
}

#[test]
fn the_parts_do_not_fall_to_the_i_frame_playlist_when_the_videos_is_dropped() {
    let origin = origin_with_i_frames();
    let proxy = on_link(&origin).start();
    read(&proxy, &[MASTER, VIDEO, I_FRAMES]);

    purge(&proxy, VIDEO);
    read(&proxy, &[I_FRAMES]);
    assert_plays_video(&proxy, 10);

    read(&proxy, &[VIDEO]);
    purge(&proxy, I_FRAMES);
    assert_plays_video(&proxy, 20);
}

#[test]
fn a_trick_mode_set_takes_no_parts_from_the_video() {
    let origin = Origin::start();
    origin.put_dash("a", &[6000]);
    let trick_mode = r#"<AdaptationSet mimeType="video/mp2t">
        <EssentialProperty schemeIdUri="http://dashif.org/guidelines/trickmode" value="1"/>
        <SegmentTemplate media="6000/$Number$.ts" duration="10" startNumber="0"/>
        <Representation id="trick" bandwidth="1000"/></AdaptationSet></Period>"#;
    let text = mpd(&[6000]).replace("</Period>", trick_mode);
    origin.put_text("/a/manifest.mpd", "application/dash+xml", &text);
    let proxy = on_link(&origin).start();

    read(&proxy, &["manifest.mpd"]);
    assert_plays_video(&proxy, 10);

    read(&proxy, &["manifest.mpd?copy"]);
    assert_plays_video(&proxy, 20);
}

#[test]
fn an_i_frame_playlist_without_its_master_takes_no_parts_from_the_video() {
    for order in [[VIDEO, I_FRAMES], [I_FRAMES, VIDEO]] {
        let origin = origin_with_i_frames();
        let sized = "#EXTINF:10,\n#EXT-X-BYTERANGE:7500000@0\n";
        let text = playlist(PARTS, 10).replace("#EXTINF:10,\n", sized);
        origin.put_text(&format!("/a/{VIDEO}"), HLS, &text);
        let proxy = on_link(&origin).start();

        read(&proxy, &order);

        assert_plays_video(&proxy, 10);
    }
}
