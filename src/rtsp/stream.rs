//! One track's RTP stream: its numbering, its repair blocks, and what its receiver has reported.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::scheduler::{PacketClass, Protection};
use crate::media::frames::AccessUnit;
use crate::media::rtp::control::{Reception, SenderReport};
use crate::media::rtp::{
    Codec, FIRST_PAYLOAD_TYPE, HEADER_SIZE, MAX_PAYLOAD, RtpHeader, native, repair,
};
use crate::time::Time;

/// A longer block needs fewer repairs for each packet, but its receiver has to wait for its end.
const BLOCK_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketKind {
    Media,
    Repair,
    Control,
}

pub struct Packet {
    pub track: usize,
    pub kind: PacketKind,
    pub bytes: Bytes,
}

struct RepairBlock {
    class: PacketClass,
    opened: Time,
    first: u16,
    packets: Vec<Bytes>,
}

pub struct RtpStream {
    track: usize,
    /// `None` for the native format.
    codec: Option<Codec>,
    pub source: u32,
    pub sequence: u16,
    /// The timestamp at [`Time`] zero.
    origin: u32,
    /// The timestamp of the frame at which this play started.
    pub start: u32,
    frames: u32,
    packets: u32,
    bytes: u32,
    /// `None` unless the receiver has asked for repairs.
    blocks: Option<Vec<RepairBlock>>,
    repair_sequence: u16,
    /// The highest sequence number and the losses in the last report.
    reported: (u16, Option<i32>),
}

impl RtpStream {
    pub fn new(
        track: usize,
        codec: Option<Codec>,
        wants_repair: bool,
        random: &mut fastrand::Rng,
    ) -> Self {
        // Low enough that no receiver has to cope with a wrap at once.
        let sequence = random.u16(1..1 << 15);
        let (source, origin, blocks) =
            (random.u32(..), random.u32(..), wants_repair.then(Vec::new));
        Self {
            track,
            codec,
            source,
            sequence,
            origin,
            start: 0,
            frames: 0,
            packets: 0,
            bytes: 0,
            blocks,
            repair_sequence: sequence,
            reported: (sequence - 1, None),
        }
    }

    fn ticks(&self, seconds: f64) -> u32 {
        (seconds * f64::from(self.codec.as_ref().map_or(90_000, Codec::clock_rate))).round() as i64
            as u32
    }

    /// Timestamps follow the real clock across seeks and pauses (RFC 2326, appendix B).
    pub fn begin(&mut self, now: Time) {
        self.start = self.origin.wrapping_add(self.ticks(now.0 as f64 / 1e6));
    }

    /// `seconds` is when the sample is presented, from the start of this play.
    pub fn send(
        &mut self,
        sample: &AccessUnit,
        seconds: f64,
        class: PacketClass,
        protection: Protection,
        now: Time,
        out: &mut VecDeque<Packet>,
    ) {
        let mut payloads = Vec::with_capacity(sample.bytes.len() / MAX_PAYLOAD + 2);
        let mut prefixes = Vec::new();
        let emit = &mut |prefix: &[u8], data| {
            payloads.push((prefixes.len()..prefixes.len() + prefix.len(), data));
            prefixes.extend_from_slice(prefix);
        };
        match &self.codec {
            Some(codec) => codec.split(&sample.bytes, sample.stamp.is_key, self.frames, emit),
            None => native::split(sample, self.frames, emit),
        }
        let mut buffer = BytesMut::with_capacity(
            prefixes.len()
                + payloads
                    .iter()
                    .map(|(_, data)| HEADER_SIZE + data.len())
                    .sum::<usize>(),
        );
        let codec = self.codec.as_ref();
        let marks_frames = codec.is_none_or(Codec::marks_frames);
        let (payload_type, timestamp) = (
            codec
                .and_then(Codec::static_payload_type)
                .unwrap_or(FIRST_PAYLOAD_TYPE + self.track as u8),
            self.start.wrapping_add(self.ticks(seconds)),
        );
        let packets = payloads.iter().enumerate().map(|(index, (prefix, data))| {
            let header = RtpHeader {
                marker: marks_frames && index + 1 == payloads.len(),
                payload_type,
                sequence: self.sequence.wrapping_add(index as u16),
                timestamp,
                source: self.source,
            };
            header.packet(&mut buffer, [&prefixes[prefix.clone()], data])
        });
        for bytes in packets.collect::<Vec<_>>() {
            self.protect(&bytes, class, protection, now, out);
            (self.sequence, self.packets) =
                (self.sequence.wrapping_add(1), self.packets.wrapping_add(1));
            self.bytes = self.bytes.wrapping_add((bytes.len() - HEADER_SIZE) as u32);
            out.push_back(Packet {
                track: self.track,
                kind: PacketKind::Media,
                bytes,
            });
        }
        self.frames = self.frames.wrapping_add(1);
    }

    fn protect(
        &mut self,
        packet: &Bytes,
        class: PacketClass,
        protection: Protection,
        now: Time,
        out: &mut VecDeque<Packet>,
    ) {
        self.close_blocks(protection, now, out);
        let Some(blocks) = &mut self.blocks else {
            return;
        };
        match blocks.iter_mut().find(|block| block.class == class) {
            Some(block) => block.packets.push(packet.clone()),
            None => blocks.push(RepairBlock {
                class,
                opened: now,
                first: self.sequence,
                packets: vec![packet.clone()],
            }),
        }
    }

    /// Sends the repairs of the blocks that are full or old.
    pub fn close_blocks(&mut self, protection: Protection, now: Time, out: &mut VecDeque<Packet>) {
        let is_due = |block: &mut RepairBlock| {
            now - block.opened >= BLOCK_TIME
                || self.sequence.wrapping_sub(block.first) >= repair::SPAN
        };
        for block in self
            .blocks
            .iter_mut()
            .flat_map(|blocks| blocks.extract_if(.., is_due))
        {
            for payload in repair::protect(
                &block.packets,
                protection.repairs(block.class, block.packets.len()),
            ) {
                let header = RtpHeader {
                    marker: false,
                    payload_type: repair::PAYLOAD_TYPE,
                    sequence: self.repair_sequence,
                    timestamp: self.start,
                    source: !self.source,
                };
                self.repair_sequence = self.repair_sequence.wrapping_add(1);
                out.push_back(Packet {
                    track: self.track,
                    kind: PacketKind::Repair,
                    bytes: header.packet(&mut BytesMut::new(), [&[], &payload]),
                });
            }
        }
    }

    /// `seconds` have been played `now`.
    pub fn report(&self, name: u32, seconds: f64, is_last: bool, now: Time) -> Packet {
        let report = SenderReport {
            source: self.source,
            name,
            time: now,
            timestamp: self.start.wrapping_add(self.ticks(seconds)),
            packets: self.packets,
            bytes: self.bytes,
            is_last,
        };
        Packet {
            track: self.track,
            kind: PacketKind::Control,
            bytes: report.encode(),
        }
    }

    /// How many packets the receiver has expected and lost since its last report. `None` for a
    /// report that is old, or speaks of packets that were never sent.
    pub fn note_reception(&mut self, reception: Reception) -> Option<(u32, u32)> {
        let (highest, (before, lost_before)) = (reception.highest_sequence as u16, self.reported);
        let expected = highest.wrapping_sub(before);
        if expected >= self.sequence.wrapping_sub(before) {
            return None;
        }
        self.reported = (highest, Some(reception.lost));
        // Receivers disagree by a packet or two on where their count starts.
        let lost = reception.lost
            - lost_before.unwrap_or(if reception.lost <= 2 {
                reception.lost
            } else {
                0
            });
        Some((expected.into(), lost.clamp(0, expected.into()) as u32))
    }
}
