//! Requests one by one: seeks, keep-alives, admission, limits and refusals.

use std::net::UdpSocket;
use std::thread;
use std::time::Duration;

use serde_json::json;

use super::client::{RtspClient, numbers};
use super::{RtspSite, at_once};
use crate::packed::fixtures::{self, Title, ffmpeg_with};
use crate::support::{Process, assert_contains, wait_until};

#[test]
fn pause_and_play_with_a_range_seeks_to_a_keyframe() {
    fixtures::clip("long");
    let (site, _nginx) = RtspSite::start(|setup| setup);
    let mut client = site.client("/long.mp4");
    assert_contains(&client.ask("DESCRIBE", &[]).ok().body, "a=range:npt=0-120.");
    client.set_up(&[]).ok();
    client.ask("PLAY", &[]).ok();
    client.media().next();

    client.ask("PAUSE", &[]).ok();
    let response = client.ask("PLAY", &["Range: npt=61-62"]).ok();

    let start: f64 = response.header("Range")[4..]
        .split('-')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!((60.0..60.5).contains(&start), "{response:?}");
    let packets: Vec<_> = client.media().collect();
    let (sequence, timestamp) = numbers(&packets[0]);
    assert_eq!(
        response.header("RTP-Info"),
        format!(
            "url={}/track=0;seq={sequence};rtptime={timestamp}",
            client.url
        )
    );
    let is_key = |packet: &Vec<u8>| {
        packet[12] & 0x1f == 5 || packet[12] & 0x1f == 28 && packet[13] & 0x1f == 5
    };
    assert!(
        packets
            .iter()
            .take_while(|packet| numbers(packet).1 == timestamp)
            .any(is_key)
    );
    assert!((40..=55).contains(&packets.iter().filter(|packet| packet[1] >= 0x80).count()));
}

#[test]
fn play_goes_on_where_it_paused() {
    let (site, _nginx) = RtspSite::start(|setup| setup);
    let mut client = site.client("/pyramid.mp4");
    client.set_up(&[]).ok();
    client.ask("PLAY", &["Range: npt=4-"]).ok();
    let first = numbers(&client.media().next().unwrap()).0;
    client.ask("PAUSE", &[]).ok();
    client.ask("PLAY", &[]).ok();
    let last = numbers(&client.media().last().unwrap()).0;

    client.ask("PLAY", &["Range: npt=4-"]).ok();

    assert_eq!(client.media().count(), usize::from(last - first + 1));
}

#[test]
fn fast_forward_sends_keyframes_alone() {
    let (title, (site, _nginx)) = (
        Title::of("pyramid", "temporal"),
        RtspSite::start(|setup| setup),
    );
    at_once(
        ["/pyramid.mp4".into(), title.target("stream.mp4")],
        |target| {
            let mut client = site.client(&target);
            client.set_up(&[]).ok();

            assert_eq!(client.ask("PLAY", &["Scale: 4"]).ok().header("Scale"), "4");

            let times: Vec<u32> = client
                .media()
                .filter(|packet| packet[1] >= 0x80)
                .map(|packet| numbers(&packet).1)
                .collect();
            assert_eq!(
                times
                    .iter()
                    .map(|time| time.wrapping_sub(times[0]))
                    .collect::<Vec<_>>(),
                [0, 45_000, 90_000]
            );
        },
    );
}

#[test]
fn each_kind_of_keep_alive_keeps_a_session_and_silence_ends_it() {
    let (site, _nginx) = RtspSite::start(|setup| setup.set("rtsp.timeout", "3s"));
    at_once(
        [
            "SET_PARAMETER",
            "GET_PARAMETER",
            "OPTIONS",
            "RTCP",
            "interleaved RTCP",
            "silence",
        ],
        |sign| {
            let (mut client, socket) = (
                site.client("/pyramid.mp4"),
                UdpSocket::bind("127.0.0.1:0").unwrap(),
            );
            let transport = format!(
                "Transport: RTP/AVP;unicast;client_port=9-{}",
                socket.local_addr().unwrap().port()
            );
            let response = if sign == "interleaved RTCP" {
                client.set_up(&[])
            } else {
                client.ask_for("SETUP", "/track=0", &[&transport])
            }
            .ok();
            let port = response
                .header("Transport")
                .split(";ssrc")
                .next()
                .unwrap()
                .rsplit('-')
                .next()
                .unwrap();
            for _ in 0..20 {
                match sign {
                    "RTCP" => {
                        drop(socket.send_to(b"\x80\xc9\0\x01mine", format!("127.0.0.1:{port}")))
                    }
                    "interleaved RTCP" => client.send(b"$\x01\0\x08\x80\xc9\0\x01mine"),
                    "silence" => {}
                    method => drop(client.ask(method, &[]).ok()),
                }
                std::thread::sleep(Duration::from_millis(250));
            }

            let mut again = RtspClient::new(site.address, client.url.clone());
            again.session.clone_from(&client.session);
            assert_eq!(
                again.ask("TEARDOWN", &[]).status,
                if sign == "silence" { 454 } else { 200 },
                "{sign}"
            );
        },
    );
}

#[test]
fn a_full_link_gives_453_until_a_session_ends() {
    let (size, hevc) = (
        fixtures::clip("pyramid").metadata().unwrap().len(),
        fixtures::clip("no-b-frames").metadata().unwrap().len(),
    );
    let rate = (size.max(hevc) + size.min(hevc) / 2) * 8 / 6;
    let (site, _nginx) = RtspSite::start(|setup| {
        setup
            .set("link.rate", rate)
            .set("cache.block_size", "16KiB")
            .set("cache.read_ahead", "32KiB")
    });
    let mut first = site.client("/pyramid.mp4");
    first.set_up(&[]).ok();

    let mut second = site.client("/no-b-frames.mp4");
    let refusal = second.set_up(&[]);
    assert_eq!(
        (
            refusal.status,
            site.proxy.metric("strata_rtsp_refusals_total")
        ),
        (453, 1),
        "{refusal:?}"
    );

    drop(first);
    site.proxy.wait_for_reserved(0);
    second.set_up(&[]).ok();
}

#[test]
fn a_narrow_link_or_a_bandwidth_header_gets_fewer_layers() {
    let title = Title::of("pyramid", "temporal");
    let (rates, frames) = (title.each("rate"), title.each("frames"));
    let between = (rates[0] + rates[1]) / 2;
    at_once([true, false], |is_by_header| {
        let (site, _nginx) = RtspSite::start(|setup| {
            if is_by_header {
                setup
            } else {
                setup.set("link.rate", between)
            }
        });
        let (mut client, header) = (
            site.client(&format!("/{}", title.name)),
            format!("Bandwidth: {between}"),
        );
        assert_eq!(client.set_up(&["Bandwidth: 9600"]).status, 453);

        client
            .set_up(&[header.as_str()][..usize::from(is_by_header)])
            .ok();
        client.ask("PLAY", &[]).ok();

        assert_eq!(client.count_frames(), frames[0]);
    });
}

#[test]
fn unsupported_tracks_are_left_out_and_a_title_of_none_is_refused() {
    for (name, options) in [
        ("half.mp4", "-c:v mpeg4 -c:a copy"),
        ("none.mp4", "-c:v mpeg4 -an"),
    ] {
        fixtures::once(name, |path| {
            drop(Process::output_of(
                ffmpeg_with("-t 1 -i")
                    .arg(fixtures::clip("pyramid"))
                    .args(options.split(' '))
                    .arg(path),
            ))
        });
    }
    let (site, _nginx) = RtspSite::start(|setup| setup);
    let describe = |target| site.client(target).ask("DESCRIBE", &[]);

    assert_eq!(
        describe("/half.mp4")
            .ok()
            .body
            .lines()
            .filter(|line| line.starts_with("m="))
            .collect::<Vec<_>>(),
        ["m=audio 0 RTP/AVP 96"]
    );
    for (target, status, why) in [
        ("/none.mp4", 415, "no track of H.264, HEVC, VP9, AAC"),
        ("/none.mp4.lock", 415, "not a complete MP4"),
        ("/absent.mp4", 404, "404"),
    ] {
        assert_eq!(describe(target).status, status, "{target}");
        assert_contains(&describe(target).body, why);
    }
}

#[test]
fn bad_requests_are_refused_by_their_own_statuses() {
    let (site, _nginx) = RtspSite::start(|setup| setup);
    let mut client = site.client("/pyramid.mp4");
    for (status, method, track, header) in [
        (454, "PLAY", "", "Range: npt=0-"),
        (501, "RECORD", "", "A: b"),
        (551, "DESCRIBE", "", "Require: other"),
        (459, "SETUP", "", "Transport: RTP/AVP/TCP"),
        (404, "SETUP", "/track=2", "Transport: RTP/AVP/TCP"),
        (461, "SETUP", "/track=0", "Transport: RTP/AVP;multicast"),
        (
            461,
            "SETUP",
            "/track=0",
            "Transport: RTP/AVP;client_port=8-9;destination=127.0.0.2",
        ),
        (200, "SETUP", "/track=0", "Transport: RTP/AVP/TCP"),
        (457, "PLAY", "", "Range: npt=7-"),
        (457, "PLAY", "", "Range: smpte=0:10:20-"),
        (400, "PLAY", "", "Scale: NaN"),
    ] {
        assert_eq!(
            client.ask_for(method, track, &[header]).status,
            status,
            "{method} {header}"
        );
    }
    let long = format!("OPTIONS * RTSP/1.0\r\nA: {}", "a".repeat(20_000));
    for (status, bytes) in [
        (400, "\x16\x03\x01"),
        (400, "GET / HTTP/1.1\r\n\r\n"),
        (400, "OPTIONS * RTSP/1.0\r\n\r\n"),
        (505, "OPTIONS * RTSP/2.0\r\n\r\n"),
        (413, &long),
    ] {
        let mut client = site.client("");
        client.send(bytes.as_bytes());
        assert_eq!(client.response().status, status, "{bytes:.30}");
    }
    site.proxy.wait_for_metric("strata_rtsp_sessions", 1);
}

#[test]
fn sessions_connections_and_idle_time_are_limited() {
    let (site, _nginx) =
        RtspSite::start(|setup| setup.set("rtsp.sessions", 1).set("rtsp.timeout", "2s"));
    let mut client = site.client("/pyramid.mp4");
    client.set_up(&[]).ok();
    client.session = None;

    assert_eq!(
        [client.set_up(&[]).status, site.client("").response().status],
        [503; 2]
    );

    assert!(client.is_closed());
    site.proxy.wait_for_metric("strata_rtsp_sessions", 0);
}

#[test]
fn signed_links_are_required_over_rtsp_too() {
    let (_, nginx) = RtspSite::start(|setup| setup);
    let origins = json!([{ "url": nginx.url(), "access": "signed", "link_secrets": ["a secret that is long enough"] }]);
    let site = RtspSite::before(&nginx.url(), |setup| setup.set("origins", origins));
    let link = site.proxy.setup.run(&["sign", "/pyramid.mp4"]);

    site.client(link.trim()).set_up(&[]).ok();

    assert_eq!(
        [
            site.client("/pyramid.mp4").ask("DESCRIBE", &[]).status,
            site.client("/pyramid.mp4").set_up(&[]).status
        ],
        [403; 2]
    );
}

#[test]
fn a_link_that_has_expired_starts_nothing_on_a_connection_that_is_open() {
    let (_, nginx) = RtspSite::start(|setup| setup);
    let origins = json!([{ "url": nginx.url(), "access": "signed", "link_secrets": ["a secret that is long enough"] }]);
    let site = RtspSite::before(&nginx.url(), |setup| setup.set("origins", origins));
    let link = site
        .proxy
        .setup
        .run(&["sign", "/pyramid.mp4", "--expires", "4s"]);
    let [mut described, mut ready] = [(); 2].map(|()| site.client(link.trim()));
    described.ask("DESCRIBE", &[]).ok();
    ready.set_up(&[]).ok();

    wait_until("the link has expired", || {
        site.client(link.trim()).ask("DESCRIBE", &[]).status == 403
    });

    assert_eq!(
        [described.set_up(&[]).status, ready.ask("PLAY", &[]).status],
        [403; 2]
    );
}

#[test]
fn at_the_end_of_a_range_the_reservation_stays_and_play_goes_on_from_there() {
    fixtures::clip("long");
    let (site, _nginx) = RtspSite::start(|setup| {
        setup
            .set("link.rate", "100M")
            .set("cache.block_size", "16KiB")
            .set("cache.read_ahead", "32KiB")
    });
    let mut client = site.client("/long.mp4");
    client.set_up(&[]).ok();
    client.ask("PLAY", &["Range: npt=2-4.1"]).ok();
    client.count_frames();
    client.ask("OPTIONS", &[]).ok();
    assert_eq!(site.proxy.metric("strata_reservations"), 1);

    assert_contains(client.ask("PLAY", &[]).ok().header("Range"), "npt=4.000-");
}

#[test]
fn a_session_shares_a_reservation_until_a_gap_lies_between_it_and_its_leader() {
    fixtures::clip("long");
    let (site, _nginx) = RtspSite::start(|setup| {
        setup
            .set("link.rate", "100M")
            .set("cache.block_size", "16KiB")
            .set("cache.read_ahead", "32KiB")
    });
    let mut clients = [(); 2].map(|()| site.client("/long.mp4"));
    for client in &mut clients {
        client.set_up(&[]).ok();
        client.ask("PLAY", &[]).ok();
    }

    clients[1].ask("PAUSE", &[]).ok();
    thread::sleep(Duration::from_secs(5));
    clients[1].ask("PLAY", &[]).ok();
    assert_eq!(site.proxy.metric("strata_reservations"), 1);

    clients[0].ask("PAUSE", &[]).ok();
    clients[0].ask("PLAY", &["Range: npt=50-"]).ok();
    assert_eq!(site.proxy.metric("strata_reservations"), 2);
}
