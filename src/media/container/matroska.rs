//! The duration of a Matroska or WebM file (RFC 9559), which is written in EBML (RFC 8794).

use super::mean::{Mean, read_up_to};
use crate::media::{ProbeStop, ProbedFile};

pub const SIGNATURE: [u8; 4] = [0x1a, 0x45, 0xdf, 0xa3];

const SEGMENT: u64 = 0x1853_8067;
const INFO: u64 = 0x1549_a966;
const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const DURATION: u64 = 0x4489;
const TRACKS: u64 = 0x1654_ae6b;
const TRACK_ENTRY: u64 = 0xae;
const TRACK_TYPE: u64 = 0x83;
const CLUSTER: u64 = 0x1f43_b675;

const VIDEO_TRACK: u64 = 1;
const AUDIO_TRACK: u64 = 2;

/// In nanoseconds.
const DEFAULT_TIMESTAMP_SCALE: u64 = 1_000_000;

/// `Info` and `Tracks` are among the first few elements, and take a few kilobytes.
const MAX_ELEMENTS: usize = 12;
const MAX_READ_SIZE: u64 = 32 * 1024;

struct ElementHeader {
    id: u64,
    length: u64,
    /// That of its body. A muxer that cannot seek leaves it unknown.
    size: Option<u64>,
}

impl ElementHeader {
    const MAX_LENGTH: u64 = 12;

    fn parse(bytes: &[u8]) -> Option<Self> {
        let id = variable_integer(bytes).filter(|id| id.len() <= 4)?;
        let size = variable_integer(&bytes[id.len()..])?;
        let all_ones = (1 << (7 * size.len())) - 1;
        Some(Self {
            id: unsigned(id),
            length: (id.len() + size.len()) as u64,
            size: Some(unsigned(size) & all_ones).filter(|size| *size != all_ones),
        })
    }
}

/// The bytes of the integer that `bytes` begin with (RFC 8794, section 4).
fn variable_integer(bytes: &[u8]) -> Option<&[u8]> {
    let first = bytes.first().filter(|first| **first != 0)?;
    bytes.get(..=first.leading_zeros() as usize)
}

fn unsigned(bytes: &[u8]) -> u64 {
    (bytes.iter()).fold(0, |value, byte| value << 8 | u64::from(*byte))
}

/// The bodies of the elements in `bytes` that have this `id`, up to the first that is malformed.
fn children(mut bytes: &[u8], id: u64) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        loop {
            let header = ElementHeader::parse(bytes)?;
            let size = usize::try_from(header.size?).ok()?;
            let (body, rest) = bytes[header.length as usize..].split_at_checked(size)?;
            bytes = rest;
            if header.id == id {
                return Some(body);
            }
        }
    })
}

fn stated_seconds(info: &[u8]) -> Option<f64> {
    let duration = children(info, DURATION).next()?;
    let ticks = match duration.try_into() {
        Ok(single) => f32::from_be_bytes(single).into(),
        Err(_) => f64::from_be_bytes(duration.try_into().ok()?),
    };
    let scale = children(info, TIMESTAMP_SCALE).next();
    Some(ticks * scale.map_or(DEFAULT_TIMESTAMP_SCALE, unsigned) as f64 / 1e9)
}

fn has_only_audio(tracks: &[u8]) -> bool {
    let has = |wanted| {
        children(tracks, TRACK_ENTRY)
            .flat_map(|entry| children(entry, TRACK_TYPE))
            .any(|kind| unsigned(kind) == wanted)
    };
    has(AUDIO_TRACK) && !has(VIDEO_TRACK)
}

pub async fn probe(file: &mut impl ProbedFile) -> Result<(), ProbeStop> {
    let (mut offset, mut stated_length) = (0, file.length());
    let (mut seconds, mut is_audio_only) = (None, None);
    for _ in 0..MAX_ELEMENTS {
        let bytes = read_up_to(file, offset, ElementHeader::MAX_LENGTH).await?;
        let Some(header) = ElementHeader::parse(&bytes) else {
            break;
        };
        offset += header.length;
        if header.id == SEGMENT {
            stated_length = header.size.map_or(stated_length, |size| offset + size);
            continue;
        }
        let Some(size) = header.size.filter(|_| header.id != CLUSTER) else {
            break;
        };
        if header.id == INFO {
            seconds = stated_seconds(&read_up_to(file, offset, size.min(MAX_READ_SIZE)).await?);
        } else if header.id == TRACKS {
            is_audio_only = Some(
                size <= MAX_READ_SIZE && has_only_audio(&read_up_to(file, offset, size).await?),
            );
        }
        if seconds.is_some() && is_audio_only.is_some() {
            break;
        }
        offset += size;
    }
    // A file that is cut off, or that has others appended, still plays at the stated bitrate.
    let stated = Mean {
        bytes: stated_length,
        seconds: seconds.ok_or(ProbeStop::GiveUp)?,
    };
    let whole = stated.scaled_to(file.length());
    whole.report(file, is_audio_only.unwrap_or(false), true)
}
