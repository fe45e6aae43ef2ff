//! Sessions under random requests, parsers under random damage, and a sender on a virtual network.

mod adaptation;
mod burst_loss;
mod network;

use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::BytesMut;
use fastrand::Rng;

use super::request::{Play, RtspCommand, RtspRequest, Transport};
use super::session::{Route, RtspSession, SessionAction};
use crate::media::rtp::control;
use crate::media::rtsp::{self, WireItem};
use crate::time::Time;

fn random_command(random: &mut Rng) -> RtspCommand {
    let mut time = || random.bool().then(|| random.f64() * 150.0);
    let (from, to) = (time(), time());
    let transport = if random.u8(..4) == 0 {
        Transport::Udp([8, 9])
    } else {
        Transport::Interleaved(random.bool().then(|| [random.u8(..4), random.u8(..4)]))
    };
    match random.u8(..6) {
        0 | 1 => RtspCommand::Setup(random.bool().then(|| random.usize(..4)), transport),
        2 | 3 => RtspCommand::Play(Play {
            from,
            to,
            scale: f64::from(random.u8(1..3)),
        }),
        4 => RtspCommand::Pause,
        _ => RtspCommand::KeepAlive,
    }
}

#[test]
fn no_order_of_requests_leaves_a_session_in_a_wrong_state() {
    let (mut random, timeout) = (Rng::with_seed(2326), Duration::from_secs(60));
    for _ in 0..500 {
        let (mut session, mut has_read) = (
            RtspSession::new(random.usize(1..4), Some(100.0), timeout, Time(0)),
            false,
        );
        for now in (1..40).map(Time) {
            let mut before = session.clone();
            before.hear(now);
            match session.handle(random_command(&mut random), now) {
                Err(_) | Ok(SessionAction::Nothing) => assert_eq!(session, before),
                Ok(SessionAction::Setup(..)) => has_read = before.is_playing(),
                Ok(SessionAction::Seek(play)) => {
                    has_read = play.from.is_none_or(|from| from <= 100.0)
                }
                Ok(SessionAction::Resume(_) | SessionAction::Pause) => assert!(has_read),
                Ok(SessionAction::End) => unreachable!(),
            }
            let routes: Vec<Route> = session.routes.iter().flatten().copied().collect();
            let mut channels: Vec<u8> = routes
                .iter()
                .flat_map(|route| {
                    if let Route::Channels(own) = route {
                        own.to_vec()
                    } else {
                        Vec::new()
                    }
                })
                .collect();
            channels.sort_unstable();
            channels.dedup();
            assert!(
                channels.is_empty() || channels.len() == 2 * routes.len(),
                "{routes:?}"
            );
            assert!(!session.is_playing() || has_read && !routes.is_empty());
            assert_eq!(session.expires, now + timeout);
        }
    }
}

fn parse(text: &[u8]) -> Option<Result<RtspRequest, u16>> {
    let WireItem::Message(message) = rtsp::take(&mut BytesMut::from(text), 4096).ok()?? else {
        return None;
    };
    Some(RtspRequest::parse(&message, Ipv4Addr::LOCALHOST.into()).map_err(|refusal| refusal.status))
}

#[test]
fn a_track_may_be_named_before_or_after_the_query() {
    for url in [
        "rtsp://u@h:1/a.strata/stream.mp4/track=1?rate=2M",
        "RTSP://h:1/a.strata/?rate=2M/track=1",
    ] {
        let request = parse(
            format!(
                "SETUP {url} RTSP/1.0\ncseq: 1\nTransport: RTP/SAVP, RTP/AVP;client_port=8\n\n"
            )
            .as_bytes(),
        )
        .unwrap()
        .unwrap();
        assert_eq!(
            request.command,
            RtspCommand::Setup(Some(1), Transport::Udp([8, 9]))
        );
        assert_eq!(
            request.location.url(None),
            "rtsp://h:1/a.strata/stream.mp4?rate=2M"
        );
    }
}

#[test]
fn damaged_messages_and_reports_are_read_or_refused() {
    let requests = [
        "SETUP rtsp://h/é.mp4/track=0?a=b RTSP/1.0\r\nCSeq: 2\r\nTransport: RTP/AVP/TCP;interleaved=0-1;mode=\"PLAY\"\r\nBandwidth: 9\r\n\r\n",
        "PLAY rtsp://h/a.strata/ RTSP/1.0\r\nCSeq: 3\r\nSession: 1;timeout=2\r\nRange: npt=0:01:02.5-99\r\nScale: 2\r\nContent-Length: 2\r\n\r\nab",
    ];
    let (mut random, report, mut outcomes) = (
        Rng::with_seed(3550),
        control::receiver_report(1, &[Default::default(); 2]),
        [0; 2],
    );
    for _ in 0..20_000 {
        let mut inputs = [
            requests[random.usize(..2)].as_bytes().to_vec(),
            report.to_vec(),
        ];
        for input in &mut inputs {
            let (at, other) = (
                random.usize(..input.len()),
                input[random.usize(..input.len())],
            );
            input.splice(
                at..(at + random.usize(..4)).min(input.len()),
                [other, random.u8(..)].into_iter().take(random.usize(..3)),
            );
        }
        outcomes[usize::from(parse(&inputs[0]).is_some_and(|request| request.is_ok()))] += 1;
        assert!(control::parse(&inputs[1]).is_none_or(|reports| reports.len() <= 4));
    }
    assert!(outcomes.iter().all(|count| *count > 2000), "{outcomes:?}");
}
