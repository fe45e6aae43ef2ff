//! The payload formats of Opus, MP3 and AC-3, whose frames carry all that their decoders need.

use super::MAX_PAYLOAD;
use crate::media::mp4::TrackFormat;

/// 120 ms in 48 frames of the largest size, with their lengths (RFC 6716, section 3.2.5).
const MAX_OPUS_PACKET: usize = 2 + 48 * (2 + 1275);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AudioCodec {
    /// RFC 7587, which has no more than two channels.
    Opus { is_stereo: bool },
    /// RFC 2250, for MP3 and the other layers of MPEG audio.
    Mpeg,
    /// RFC 4184.
    Ac3 { rate: u32, channels: u8 },
}

impl AudioCodec {
    pub(super) fn of(format: &TrackFormat) -> Option<Self> {
        match format.entry.get(4..8)? {
            b"Opus" => match *format.audio_box(b"dOps")?.first_chunk::<11>()? {
                // The last is the channel mapping family. Others than 0 pack several streams.
                [_, channels @ (1 | 2), .., 0] => Some(Self::Opus {
                    is_stereo: channels == 2,
                }),
                _ => None,
            },
            b".mp3" => Some(Self::Mpeg),
            b"mp4a" => matches!(format.object_type()?, 0x69 | 0x6b).then_some(Self::Mpeg),
            b"ac-3" => {
                // ETSI TS 102 366, annex F.4.
                let [rates, modes] = format.audio_box(b"dac3")?.first_chunk()?.map(usize::from);
                Some(Self::Ac3 {
                    rate: *[48_000, 44_100, 32_000].get(rates >> 6)?,
                    channels: [2, 1, 2, 3, 3, 4, 4, 5][modes >> 3 & 7] + (modes >> 2 & 1) as u8,
                })
            }
            _ => None,
        }
    }

    pub(super) fn clock_rate(self) -> u32 {
        match self {
            Self::Opus { .. } => 48_000,
            Self::Mpeg => 90_000,
            Self::Ac3 { rate, .. } => rate,
        }
    }

    pub(super) fn describe(self) -> (String, String) {
        match self {
            Self::Opus { is_stereo } => (
                "opus/48000/2".into(),
                format!("sprop-stereo={}", u8::from(is_stereo)),
            ),
            Self::Mpeg => ("MPA/90000".into(), String::new()),
            Self::Ac3 { rate, channels } => (format!("ac3/{rate}/{channels}"), String::new()),
        }
    }

    pub(super) fn split<'a>(self, frame: &'a [u8], emit: &mut impl FnMut(&[u8], &'a [u8])) {
        match self {
            // The format has no fragments, so a large packet is left to IP's.
            Self::Opus { .. } if (1..=MAX_OPUS_PACKET).contains(&frame.len()) => emit(&[], frame),
            Self::Opus { .. } => {}
            Self::Mpeg => {
                let size = MAX_PAYLOAD - 4;
                for (index, data) in frame.chunks(size).enumerate() {
                    let [high, low] = ((index * size) as u16).to_be_bytes();
                    emit(&[0, 0, high, low], data);
                }
            }
            Self::Ac3 { .. } => {
                let pieces = frame.chunks(MAX_PAYLOAD - 2);
                let count = pieces.len();
                for (index, data) in pieces.enumerate() {
                    // Section 4.1.1. Five eighths of a frame can be decoded without the rest.
                    let kind = match index {
                        0 if count == 1 => 0,
                        0 if data.len() * 8 >= frame.len() * 5 => 1,
                        0 => 2,
                        _ => 3,
                    };
                    emit(&[kind, count as u8], data);
                }
            }
        }
    }
}
