//! How the sender adapts made-up frames to a network's rate and losses.

use bytes::Bytes;

use super::network::{Network, Title};
use crate::media::frames::{Batch, ElementaryStream, Frame, Stamp, StreamRole};
use crate::media::mp4::{Edit, TrackFormat};
use crate::media::packed::Mode;
use crate::play::Arrival;
use crate::units::Rate;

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

/// Plays a minute. Returns the share of frames that came whole, and the bits of media that came in
/// each second.
fn play(
    seed: u64,
    mode: Mode,
    loss: f64,
    stall: u64,
    capacity: impl Fn(usize) -> f64,
) -> (f64, Vec<f64>) {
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
    let title = Title {
        streams,
        mode,
        rates: [&[Rate(300_000)][..], &[Rate(270_000); 10]].concat(),
        batch: &|number, layers| match mode {
            Mode::McFgs => (4 * number < 125).then(|| group(number, layers)),
            _ => (number < 125).then(|| batch(mode, number, layers)),
        },
    };
    let network = Network {
        seed,
        loss,
        stall,
        capacity: &capacity,
    };
    let played = network.play(&title, true);
    if mode == Mode::McFgs {
        let arrivals = played.deliveries.into_iter().flat_map(|own| own.arrivals);
        let usable = usable_share(&Vec::from_iter(arrivals.filter(|own| own.stream == 1)));
        assert!(usable > 0.9, "{usable}");
    }
    (f64::from(played.intact_frames) / 1500.0, played.bits)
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
