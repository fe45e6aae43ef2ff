//! Puts packets in order, repairs what it can, and joins them into samples. Pure: time is an argument.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;

use crate::media::frames::Stamp;
use crate::media::rtp::control::{self, Reception, RtcpMessage};
use crate::media::rtp::native::Piece;
use crate::media::rtp::repair::{self, Repair};
use crate::media::rtp::{HEADER_SIZE, RtpHeader};
use crate::time::Time;

/// How long a missing packet is waited for: with repairs to come, and without.
const REPAIR_TIMEOUT: Duration = Duration::from_millis(2500);
const REORDER_TIMEOUT: Duration = Duration::from_millis(200);

/// How far the streams' samples may be apart as they are sent, in seconds.
const SKEW: f64 = 0.7;

/// A sample, or as much of its beginning as has come.
pub struct Arrival {
    pub stream: usize,
    /// Counts the samples of its stream that were sent, so a gap is a loss.
    pub number: u32,
    pub stamp: Stamp,
    pub bytes: Vec<u8>,
    pub is_whole: bool,
}

/// The next samples of all streams.
pub struct Delivery {
    pub arrivals: Vec<Arrival>,
    /// Nothing more will come that is decoded before this second.
    pub settled: f64,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct ReceiveStats {
    /// Those that the server sent, as far as can be told, and those that came whole.
    pub frames: u32,
    pub intact_frames: u32,
    pub lost_packets: u64,
    pub repaired_packets: u64,
}

/// Sequence numbers here do not wrap.
#[derive(Default)]
struct ReceiverTrack {
    source: u32,
    first: u64,
    highest: u64,
    /// The next to be joined. Some before it are kept, for the repairs of their block.
    next: u64,
    packets: BTreeMap<u64, (Time, Bytes)>,
    repairs: BTreeMap<u64, Vec<Repair>>,
    received: u64,
    /// What was expected and received at the last report.
    reported: (u64, u64),
    sender_report: Option<(u32, Time)>,
    /// The sample under way.
    partial: Option<Arrival>,
    joined_until: f64,
    tally: ReceiveStats,
}

pub struct Receiver {
    tracks: Vec<ReceiverTrack>,
    time_limit: Duration,
    pub has_ended: bool,
    /// The latest decoding time that has been seen.
    pub newest: Option<f64>,
}

impl Receiver {
    /// For each stream, its source and its first sequence number.
    pub fn new(streams: impl Iterator<Item = (u32, u16)>, has_repairs: bool) -> Self {
        let tracks = streams
            .map(|(source, first)| (source, u64::from(first) + (1 << 16)))
            .map(|(source, first)| ReceiverTrack {
                source,
                first,
                highest: first - 1,
                next: first,
                ..ReceiverTrack::default()
            });
        Self {
            tracks: tracks.collect(),
            time_limit: if has_repairs {
                REPAIR_TIMEOUT
            } else {
                REORDER_TIMEOUT
            },
            has_ended: false,
            newest: None,
        }
    }

    pub fn take(&mut self, is_control: bool, packet: &Bytes, now: Time) {
        if is_control {
            self.take_rtcp(packet, now);
        } else {
            self.take_rtp(packet, now);
        }
    }

    fn take_rtcp(&mut self, packet: &Bytes, now: Time) {
        for message in control::parse(packet).unwrap_or_default() {
            match message {
                RtcpMessage::Sent(source, time) => self
                    .tracks
                    .iter_mut()
                    .filter(|track| track.source == source)
                    .for_each(|track| track.sender_report = Some((time, now))),
                RtcpMessage::Bye(source) => {
                    self.has_ended |= self.tracks.iter().any(|track| track.source == source)
                }
                RtcpMessage::Reception(_) => {}
            }
        }
    }

    fn take_rtp(&mut self, packet: &Bytes, now: Time) {
        let Some(header) = RtpHeader::parse(packet) else {
            return;
        };
        let (is_repair, payload) = (
            header.payload_type == repair::PAYLOAD_TYPE,
            packet.slice(HEADER_SIZE..),
        );
        let Some(track) = self.tracks.iter_mut().find(|track| {
            track.source
                == if is_repair {
                    !header.source
                } else {
                    header.source
                }
        }) else {
            return;
        };
        if is_repair {
            if let Some(repair) = Repair::parse(payload) {
                track.repair(repair, now);
            }
        } else if let Some(piece) = Piece::parse(payload) {
            let sequence = track.extend(header.sequence);
            track.received += u64::from(
                track
                    .packets
                    .insert(sequence, (now, packet.clone()))
                    .is_none(),
            );
            track.highest = track.highest.max(sequence);
            self.newest = Some(
                self.newest
                    .map_or(piece.stamp.decode, |newest| newest.max(piece.stamp.decode)),
            );
        }
    }

    /// Losses are those of the network, whatever has been repaired.
    pub fn receptions(&mut self, now: Time) -> Vec<(Reception, f64)> {
        let reception = |track: &mut ReceiverTrack| {
            let expected = track.highest + 1 - track.first;
            let (expected_before, received_before) =
                std::mem::replace(&mut track.reported, (expected, track.received));
            let (last_report, delay) = track.sender_report.map_or((0, 0), |(time, at)| {
                (time, ((now - at).as_secs_f64() * 65536.0) as u32)
            });
            let share = 1.0
                - (track.received - received_before).max(1) as f64
                    / (expected - expected_before).max(1) as f64;
            let lost = expected.saturating_sub(track.received) as i32;
            (
                Reception {
                    source: track.source,
                    lost,
                    highest_sequence: track.highest.wrapping_sub(1 << 16) as u32,
                    last_report,
                    delay,
                },
                share,
            )
        };
        self.tracks
            .iter_mut()
            .filter(|track| track.received > 0)
            .map(reception)
            .collect()
    }

    /// The samples for which nothing more is to be expected.
    pub fn release(&mut self, now: Time) -> Vec<Arrival> {
        let mut arrivals = Vec::new();
        for (stream, track) in self.tracks.iter_mut().enumerate() {
            while let Some((&sequence, (_, packet))) = track
                .packets
                .range(track.next..)
                .next()
                .filter(|(sequence, (at, _))| {
                    **sequence == track.next || now - *at >= self.time_limit
                })
            {
                let piece = Piece::parse(packet.slice(HEADER_SIZE..));
                track.next = sequence + 1;
                if let Some(piece) = piece {
                    track.join(stream, &piece, &mut arrivals);
                }
            }
            let oldest = track.next.saturating_sub(repair::SPAN.into());
            track.packets = track.packets.split_off(&oldest);
            track.repairs = track.repairs.split_off(&oldest);
        }
        arrivals
    }

    /// The decoding time before which all samples have been released.
    pub fn settled(&self) -> f64 {
        let waiting = self
            .tracks
            .iter()
            .filter(|track| track.next <= track.highest);
        waiting
            .map(|track| track.joined_until)
            .fold(self.newest.unwrap_or(0.0) - SKEW, f64::min)
    }

    pub fn tallies(&self) -> Vec<ReceiveStats> {
        self.tracks
            .iter()
            .map(|track| ReceiveStats {
                lost_packets: (track.highest + 1 - track.first).saturating_sub(track.received),
                ..track.tally
            })
            .collect()
    }
}

impl ReceiverTrack {
    fn extend(&self, sequence: u16) -> u64 {
        self.highest
            .saturating_add_signed((sequence.wrapping_sub(self.highest as u16) as i16).into())
    }

    fn repair(&mut self, repair: Repair, now: Time) {
        let first = self.extend(repair.first);
        let block = self.repairs.entry(first).or_default();
        block.extend((block.len() < 256).then_some(repair));
        for packet in repair::recover(block, |distance| {
            self.packets
                .get(&(first + u64::from(distance)))
                .map(|(_, packet)| packet)
        })
        .unwrap_or_default()
        {
            if let Some(sequence) =
                RtpHeader::parse(&packet).map(|header| self.extend(header.sequence))
            {
                self.tally.repaired_packets += u64::from(sequence >= self.next);
                self.highest = self.highest.max(sequence);
                self.packets.insert(sequence, (now, packet));
            }
        }
    }

    fn join(&mut self, stream: usize, piece: &Piece, out: &mut Vec<Arrival>) {
        out.extend(
            self.partial
                .take_if(|arrival| arrival.number != piece.number),
        );
        (self.tally.frames, self.joined_until) =
            (piece.number.saturating_add(1), piece.stamp.decode);
        let arrival = self.partial.get_or_insert_with(|| Arrival {
            stream,
            number: piece.number,
            stamp: piece.stamp,
            bytes: Vec::new(),
            is_whole: false,
        });
        if piece.offset == arrival.bytes.len() {
            arrival.bytes.extend_from_slice(&piece.bytes);
            arrival.is_whole = arrival.bytes.len() == piece.size;
        }
        self.tally.intact_frames += u32::from(arrival.is_whole);
        out.extend(self.partial.take_if(|arrival| arrival.is_whole));
    }
}
