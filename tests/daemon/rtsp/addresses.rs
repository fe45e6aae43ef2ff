//! IPv6, and the characters in a URL that RTSP's headers give a meaning to.

use std::net::{Ipv4Addr, SocketAddr};

use serde_json::json;

use super::client::RtspClient;
use super::players::{assert_ffmpeg_shows, assert_gstreamer_shows, short_clip};
use super::{RtspSite, at_once};
use crate::support::{Origin, assert_contains};

fn origin_with(path: &str) -> Origin {
    let origin = Origin::start();
    origin.put_bytes(
        path,
        "video/mp4",
        std::fs::read(short_clip()).unwrap().into(),
    );
    origin
}

#[test]
fn players_get_udp_in_the_address_family_that_they_came_by() {
    let origin = origin_with("/a.mp4");
    // The second is an IPv6 socket with IPv4 peers, as a dual-stack listener has them.
    let listeners = [
        ("[::1]:0", "IN IP6 ::"),
        ("[::ffff:127.0.0.1]:0", "IN IP4 0.0.0.0"),
    ];
    at_once(listeners, |(listen, family)| {
        let mut site = RtspSite::before(&origin.url(), |setup| setup.set("rtsp.listen", listen));
        if site.address.ip().to_canonical().is_ipv4() {
            site.address = SocketAddr::from((Ipv4Addr::LOCALHOST, site.address.port()));
        }

        let sdp = site.client("/a.mp4").ask("DESCRIBE", &[]).ok().body;

        assert_contains(&sdp, &format!("\r\no=- 0 0 {family}\r\n"));
        assert_contains(&sdp, &format!("\r\nc={family}\r\n"));
        assert_gstreamer_shows(&site.url("/a.mp4"), &short_clip());
        assert_ffmpeg_shows(&site.url("/a.mp4"), "udp", &short_clip());
    });
}

#[test]
fn rtp_info_can_be_split_at_commas_and_semicolons_and_its_urls_lead_back() {
    let origin = origin_with("/a,b;c%20'd'%2C.mp4");
    let origins = json!([{ "url": origin.url(), "access": "signed", "link_secrets": ["a secret that is long enough"] }]);
    let site = RtspSite::before(&origin.url(), |setup| setup.set("origins", origins));
    let target = "/a,b;c%20'd'%2C.mp4?e=1,2;seq=3";
    let link = site.proxy.setup.run(&["sign", target]);
    let mut client = site.client(link.trim());
    let sdp = client.ask("DESCRIBE", &[]).ok().body;
    let controls = sdp
        .lines()
        .filter_map(|line| line.strip_prefix("a=control:"));
    let controls: Vec<_> = controls.filter(|url| *url != "*").collect();

    // ExoPlayer sets up on a new connection when it falls back to TCP.
    let mut again = RtspClient::new(site.address, String::new());
    for url in &controls {
        again
            .ask_for("SETUP", url, &["Transport: RTP/AVP/TCP"])
            .ok();
    }
    let response = again.ask_for("PLAY", &client.url, &[]).ok();

    let tracks = response.header("RTP-Info").split(',');
    let tracks: Vec<Vec<_>> = tracks.map(|track| track.split(';').collect()).collect();
    assert_eq!(tracks.len(), 2, "{response:?}");
    for (number, (fields, control)) in tracks.iter().zip(controls).enumerate() {
        assert_eq!((fields.len(), fields[0]), (3, &*format!("url={control}")));
        let escaped = format!("/a%2Cb%3Bc%20%27d%27%2C.mp4/track={number}?e=1%2C2%3Bseq=3&");
        assert_contains(control, &escaped);
    }
    assert_eq!(again.count_frames(), 25);
    assert!(
        origin
            .requests()
            .iter()
            .all(|request| request.target == target)
    );
}

#[test]
fn players_play_a_file_with_punctuation_in_its_name() {
    let origin = origin_with("/a,%20%22b%22;c.mp4");
    let site = RtspSite::before(&origin.url(), |setup| setup);

    assert_ffmpeg_shows(&site.url("/a, \"b\";c.mp4?d=1,2"), "tcp", &short_clip());
    assert_gstreamer_shows(&site.url("/a,%20%22b%22;c.mp4?d=1,2"), &short_clip());
}
