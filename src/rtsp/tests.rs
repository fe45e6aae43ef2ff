//! Sessions under random requests, parsers under random damage, and a sender on a virtual network.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use fastrand::Rng;

use super::request::{Play, RtspCommand, RtspRequest, Transport};
use super::sender::Sender;
use super::session::{Route, RtspSession, SessionAction};
use super::stream::PacketKind;
use crate::config::Settings;
use crate::media::frames::{Batch, ElementaryStream, Frame, Stamp, StreamRole};
use crate::media::mp4::{Edit, TrackFormat};
use crate::media::packed::Mode;
use crate::media::rtp::control::{self, RtcpMessage};
use crate::media::rtsp::{self, WireItem};
use crate::play::{Arrival, Receiver};
use crate::time::Time;
use crate::units::Rate;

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

/// A base layer of 300 kbit/s and ten more of 270 kbit/s, at 25 frames a second.
fn batch(mode: Mode, number: u32, layers: usize) -> Batch {
    let frames = (12 * number..12 * (number + 1)).flat_map(|frame| {
        let (seconds, is_key) = (f64::from(frame) / 25.0, frame % 48 == 0);
        let (stamp, base) = (
            Stamp {
                decode: seconds,
                present: seconds,
                is_key,
            },
            Bytes::from(vec![0; if is_key { 15_000 } else { 1200 }]),
        );
        let pieces = |first| {
            [first]
                .into_iter()
                .chain((1..layers).map(|_| vec![0; 1350].into()))
                .collect()
        };
        match mode {
            Mode::Fgs => vec![
                Frame {
                    stream: 0,
                    stamp,
                    pieces: vec![base],
                },
                Frame {
                    stream: 1,
                    stamp,
                    pieces: pieces(Bytes::new()),
                },
            ],
            _ => vec![Frame {
                stream: 0,
                stamp,
                pieces: pieces(base),
            }],
        }
    });
    Batch {
        frames: frames.collect(),
        seconds: 0.48,
        layers,
    }
}

/// Four batches of FGS as one group. Each byte of its bitplanes is its own offset, modulo 251.
fn group(number: u32, layers: usize) -> Batch {
    let batches = (4 * number..125)
        .take(4)
        .map(|number| batch(Mode::Fgs, number, 1));
    let mut frames: Vec<_> = batches.flat_map(|batch| batch.frames).collect();
    frames.retain(|frame| frame.stream == 0 || frame.stamp.is_key);
    let count = frames.len() - 1;
    let mut bytes: Bytes = (0..1350 * count * layers)
        .map(|at| (at % 251) as u8)
        .collect();
    frames[1]
        .pieces
        .extend((1..layers).map(|_| bytes.split_to(1350 * count)));
    Batch {
        frames,
        seconds: count as f64 / 25.0,
        layers,
    }
}

/// The share of the bytes of MC-FGS that came with all before them in their group.
fn usable_share(fragments: &[Arrival]) -> f64 {
    let (mut usable, mut next) = (0, None);
    for fragment in fragments {
        let offset = match next {
            _ if fragment.stamp.is_key => 0,
            Some((number, offset)) if number == fragment.number => offset,
            _ => continue,
        };
        let expected = (offset..)
            .map(|at| (at % 251) as u8)
            .take(fragment.bytes.len());
        assert!(expected.eq(fragment.bytes.iter().copied()));
        usable += fragment.bytes.len();
        next = fragment
            .is_whole
            .then_some((fragment.number + 1, offset + fragment.bytes.len()));
    }
    usable as f64 / fragments.iter().map(|own| own.bytes.len()).sum::<usize>() as f64
}

/// Plays a minute through a network 10 ms long, with a queue of 0.2 s. `capacity` goes by the second,
/// and losses come in bursts of three. Returns the share of frames that came whole, and the bits of
/// media that came in each second. The sender is held up for `stall` milliseconds in every five seconds.
fn play(
    seed: u64,
    mode: Mode,
    loss: f64,
    stall: u64,
    capacity: impl Fn(usize) -> f64,
) -> (f64, Vec<f64>) {
    let (mut random, start, settings) = (
        Rng::with_seed(seed),
        Time(1 << 50),
        Settings::from_flags(&[]).unwrap().rtsp,
    );
    let format = TrackFormat {
        timescale: 1,
        edit: Edit::default(),
        width: 1,
        height: 1,
        matrix: TrackFormat::UPRIGHT,
        entry: Vec::new(),
    };
    let streams = [StreamRole::Video, StreamRole::Bitplanes]
        .map(|role| ElementaryStream {
            role,
            format: format.clone(),
        })
        .to_vec();
    let mut sender = Sender::new(
        streams,
        Some(mode),
        &[&[Rate(300_000)][..], &[Rate(270_000); 10]].concat(),
        true,
        &settings,
        1,
        start,
    );
    (0..2).for_each(|track| _ = sender.add_track(track, true, &mut random));
    let mut receiver = Receiver::new(
        sender
            .rtp_streams
            .iter()
            .flatten()
            .map(|stream| (stream.source, stream.sequence)),
        true,
    );
    sender.begin(0.0, None, 1.0, start);

    let (mut flying, mut free_at, mut is_bad) =
        (VecDeque::<(Time, PacketKind, Bytes)>::new(), start, false);
    let (mut batches, mut bits, mut sent) = (0..125, vec![0.0; 100], Vec::new());
    let mut fragments = Vec::new();
    for step in (0..100_000).step_by(5) {
        let now = start + Duration::from_millis(step);
        if sender.is_hungry() {
            let (layers, _) = sender.steer(now);
            sender.feed(batches.next().and_then(|number| match mode {
                Mode::McFgs => (4 * number < 125).then(|| group(number, layers)),
                _ => Some(batch(mode, number, layers)),
            }));
        }
        if step % 5000 < 5000 - stall {
            sender.poll(now, None, &mut sent);
        }
        for packet in sent.drain(..) {
            is_bad = random.f64()
                < if is_bad {
                    2.0 / 3.0
                } else {
                    loss / (1.0 - loss) / 3.0
                };
            if free_at - now < Duration::from_millis(200) {
                free_at = free_at.max(now)
                    + Duration::from_secs_f64(
                        8.0 * packet.bytes.len() as f64 / capacity(step as usize / 1000),
                    );
                flying.extend((!is_bad).then_some((
                    free_at + Duration::from_millis(10),
                    packet.kind,
                    packet.bytes,
                )));
            }
        }
        while let Some((_, kind, bytes)) = flying.pop_front_if(|(at, ..)| *at <= now) {
            bits[step as usize / 1000] += if kind == PacketKind::Media {
                8.0 * bytes.len() as f64
            } else {
                0.0
            };
            receiver.take(kind == PacketKind::Control, &bytes, now);
        }
        if step % 250 == 0 {
            fragments.extend(
                receiver
                    .release(now)
                    .into_iter()
                    .filter(|own| own.stream == 1),
            );
            for report in
                control::parse(&control::receiver_report(2, &receiver.receptions(now))).unwrap()
            {
                let RtcpMessage::Reception(reception) = report else {
                    unreachable!()
                };
                sender.note_reception(reception, now);
            }
        }
    }
    if mode == Mode::McFgs {
        let usable = usable_share(&fragments);
        assert!(usable > 0.9, "{usable}");
    }
    (
        f64::from(receiver.tallies()[0].intact_frames) / 1500.0,
        bits,
    )
}

fn mean(bits: &[f64]) -> f64 {
    bits.iter().sum::<f64>() / bits.len() as f64
}

#[test]
fn the_base_layer_gets_through_burst_loss_and_a_cap_and_the_rest_fills_what_is_left() {
    for (seed, mode) in (0..4).flat_map(|seed| [(seed, Mode::Fgs), (seed, Mode::McFgs)]) {
        let (intact, bits) = play(seed, mode, 0.05, 0, |_| 1.5e6);
        assert!(
            intact >= 0.995 && mean(&bits[10..60]) > 0.7e6,
            "{mode:?}, seed {seed}: {intact}, {bits:?}"
        );
    }
}

#[test]
fn a_sender_that_was_held_up_catches_up_without_flooding_the_network() {
    for stall in [400, 700, 950, 1500] {
        let intact = [Mode::Fgs, Mode::McFgs].map(|mode| play(1, mode, 0.0, stall, |_| 1.5e6).0);
        assert_eq!(intact, [1.0; 2], "{stall} ms");
    }
}

#[test]
fn a_sender_that_was_held_up_on_a_lossy_network_loses_no_frames() {
    for (seed, stall) in [(4, 700), (1, 950)] {
        let (intact, _) = play(seed, Mode::Fgs, 0.05, stall, |_| 1.5e6);
        assert_eq!(intact, 1.0, "{stall} ms");
    }
}

#[test]
fn the_rate_falls_with_the_network_and_climbs_back_step_by_step() {
    for mode in [Mode::Fgs, Mode::McFgs, Mode::Spatial] {
        let (intact, bits) = play(1, mode, 0.0, 0, |second| {
            if (15..25).contains(&second) {
                1e6
            } else {
                20e6
            }
        });
        assert!(
            mean(&bits[10..15]) > 2.9e6
                && (0.5e6..1e6).contains(&mean(&bits[20..25]))
                && mean(&bits[55..60]) > 2.9e6,
            "{mode:?}: {bits:?}"
        );
        assert!(
            mean(&bits[26..30]) < 1.8e6 && intact > 0.95,
            "{mode:?}: {intact}, {bits:?}"
        );
    }
}
