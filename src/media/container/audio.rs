//! The duration of a bare audio file: MPEG audio such as MP3, AAC in ADTS frames, FLAC or WAV.

use std::ops::RangeInclusive;

use super::mean::{Mean, read_up_to};
use crate::media::{ProbeStop, ProbedFile};

const TAG_SIGNATURE: &[u8] = b"ID3";
const TAG_HEADER_LENGTH: u64 = 10;

/// Some taggers put a new ID3v2 tag before the old one.
const MAX_TAGS: usize = 3;

/// How much is read for one run of frames, and how far into that the first may begin.
const SAMPLE_SIZE: u64 = 8 * 1024;
const MAX_LEAD_IN: usize = 2 * 1024;
const MIN_FRAMES: usize = 3;
const FRAME_HEADER_LENGTH: usize = 6;

/// In kbit/s, from index 1 on (ISO/IEC 11172-3 and 13818-3, section 2.4.2.3).
const MPEG1_LAYER2: [usize; 14] = [
    32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384,
];
const MPEG1_LAYER3: [usize; 14] = [
    32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320,
];
const MPEG2: [usize; 14] = [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];

/// In bit/s: what those tables allow, and a little for rounding.
const MPEG_BITRATES: RangeInclusive<f64> = 7e3..=400e3;

const ADTS_SAMPLE_RATES: [usize; 12] = [
    96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000,
];

#[derive(Clone, Copy)]
struct Frame {
    size: usize,
    samples: usize,
    sample_rate: usize,
    /// Where in it an encoder would put a Xing or Info header.
    xing_offset: Option<usize>,
}

impl Frame {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let header = bytes.first_chunk::<FRAME_HEADER_LENGTH>()?.map(usize::from);
        match header {
            [0xff, 0xf0 | 0xf1 | 0xf8 | 0xf9, ..] => Self::adts(header),
            [0xff, 0xe0..=0xff, ..] => Self::mpeg(header),
            _ => None,
        }
    }

    /// Layers II and III.
    fn mpeg([_, format, rates, mode, ..]: [usize; FRAME_HEADER_LENGTH]) -> Option<Self> {
        let divisor = [Some(4), None, Some(2), Some(1)][format >> 3 & 3]?;
        let is_mpeg1 = divisor == 1;
        let (bitrates, samples) = match (is_mpeg1, format >> 1 & 3) {
            (true, 0b01) => (MPEG1_LAYER3, 1152),
            (true, 0b10) => (MPEG1_LAYER2, 1152),
            (false, 0b01) => (MPEG2, 576),
            (false, 0b10) => (MPEG2, 1152),
            _ => return None,
        };
        let bitrate = bitrates.get((rates >> 4).checked_sub(1)?)? * 1000;
        let sample_rate = [44100, 48000, 32000].get(rates >> 2 & 3)? / divisor;
        let side_information = match (is_mpeg1, mode >> 6 == 0b11) {
            (true, false) => 32,
            (true, true) | (false, false) => 17,
            (false, true) => 9,
        };
        Some(Self {
            size: samples / 8 * bitrate / sample_rate + (rates >> 1 & 1),
            samples,
            sample_rate,
            xing_offset: Some(4 + side_information),
        })
    }

    /// ISO/IEC 13818-7, section 6.2.
    fn adts([_, _, rates, high, middle, low]: [usize; FRAME_HEADER_LENGTH]) -> Option<Self> {
        let size = (high & 3) << 11 | middle << 3 | low >> 5;
        (size > FRAME_HEADER_LENGTH).then_some(Self {
            size,
            samples: 1024,
            sample_rate: *ADTS_SAMPLE_RATES.get(rates >> 2 & 15)?,
            xing_offset: None,
        })
    }

    fn seconds(self) -> f64 {
        self.samples as f64 / self.sample_rate as f64
    }
}

pub fn has_signature(start: &[u8]) -> bool {
    start.starts_with(TAG_SIGNATURE)
        || start.starts_with(b"fLaC")
        || start.get(8..12) == Some(b"WAVE")
}

/// Whether a frame begins in `start`, and is followed by another as far as can be seen.
pub fn may_have_frames(start: &[u8]) -> bool {
    (0..start.len()).any(|at| {
        Frame::parse(&start[at..]).is_some_and(|frame| {
            let rest = start.get(at + frame.size..).unwrap_or_default();
            rest.len() < FRAME_HEADER_LENGTH || Frame::parse(rest).is_some()
        })
    })
}

/// The mean of the frames that fill `bytes`. Those within another container do not go on unbroken.
fn mean_of_run(bytes: &[u8]) -> Option<Mean> {
    let first = Frame::parse(bytes)?;
    let (mut end, mut count) = (0, 0);
    while end + FRAME_HEADER_LENGTH <= bytes.len() {
        let frame = Frame::parse(&bytes[end..])?;
        if frame.sample_rate != first.sample_rate {
            return None;
        }
        (end, count) = (end + frame.size, count + 1);
    }
    (count >= MIN_FRAMES).then(|| Mean {
        bytes: end as u64,
        seconds: count as f64 * first.seconds(),
    })
}

/// The frames in a sample that may begin with padding or in the middle of one, and their mean.
fn find_frames(sample: &[u8]) -> Option<(&[u8], Mean)> {
    (0..sample.len().min(MAX_LEAD_IN))
        .find_map(|start| Some((&sample[start..], mean_of_run(&sample[start..])?)))
}

/// What a Xing, Info or VBRI header in the first of `frames` says. They take `length` bytes in all.
fn stated_mean(frames: &[u8], length: u64) -> Option<Mean> {
    const VBRI_OFFSET: usize = 36;
    let frame = Frame::parse(frames)?;
    let word = |at: usize| Some(u32::from_be_bytes(*frames.get(at..)?.first_chunk()?));
    let xing = frame.xing_offset?;
    let (count, bytes) = if matches!(frames.get(xing..xing + 4)?, b"Xing" | b"Info") {
        match word(xing + 4)? & 0b11 {
            0b01 => (word(xing + 8)?, length),
            0b11 => (word(xing + 8)?, word(xing + 12)?.into()),
            _ => return None,
        }
    } else if frames.get(VBRI_OFFSET..)?.starts_with(b"VBRI") {
        (word(VBRI_OFFSET + 14)?, word(VBRI_OFFSET + 10)?.into())
    } else {
        return None;
    };
    let mean = Mean {
        bytes,
        seconds: f64::from(count) * frame.seconds(),
    };
    MPEG_BITRATES.contains(&mean.bitrate()).then_some(mean)
}

/// From `STREAMINFO` (RFC 9639, section 8.2).
fn flac_mean(head: &[u8], length: u64) -> Option<Mean> {
    let fields = u64::from_be_bytes(*head.strip_prefix(b"fLaC")?.get(14..)?.first_chunk()?);
    Some(Mean {
        bytes: length,
        seconds: (fields & ((1 << 36) - 1)) as f64 / (fields >> 44) as f64,
    })
}

/// From the bytes per second in the format chunk.
fn wav_mean(head: &[u8]) -> Option<Mean> {
    let chunks = head.get(8..)?.strip_prefix(b"WAVE")?;
    let format = chunks.windows(4).position(|name| name == b"fmt ")?;
    Some(Mean {
        bytes: u32::from_le_bytes(*chunks.get(format + 16..)?.first_chunk()?).into(),
        seconds: 1.0,
    })
}

/// The length of the ID3v2 tag that has this `header` (ID3v2.4.0, section 3.1).
fn tag_length(header: &[u8]) -> Option<u64> {
    let &[_, _, flags, ref size @ ..] = header.strip_prefix(TAG_SIGNATURE)?.first_chunk::<7>()?;
    let size = (size.iter()).fold(0, |size, byte| size << 7 | u64::from(byte & 0x7f));
    let has_footer = flags & 0x10 != 0;
    Some(size + TAG_HEADER_LENGTH * (1 + u64::from(has_footer)))
}

pub async fn probe(file: &mut impl ProbedFile) -> Result<(), ProbeStop> {
    let mut start = 0;
    for _ in 0..MAX_TAGS {
        match tag_length(&read_up_to(file, start, TAG_HEADER_LENGTH).await?) {
            Some(length) => start += length,
            None => break,
        }
    }
    let length = file.length().saturating_sub(start);
    let head = read_up_to(file, start, SAMPLE_SIZE).await?;
    if let Some(mean) = flac_mean(&head, length).or_else(|| wav_mean(&head)) {
        return mean.scaled_to(length).report(file, true, true);
    }
    let (frames, opening) = find_frames(&head).ok_or(ProbeStop::GiveUp)?;
    if let Some(mean) = stated_mean(frames, length) {
        return mean.scaled_to(length).report(file, true, true);
    }
    // Nothing says that the bitrate is constant, and if it is not, the opening is often silence.
    let (mean, is_final) = match read_up_to(file, start + length / 2, SAMPLE_SIZE).await {
        Ok(middle) => (find_frames(&middle).map_or(opening, |(_, mean)| mean), true),
        Err(ProbeStop::Unreachable) => (opening, false),
        Err(stop) => return Err(stop),
    };
    mean.scaled_to(length).report(file, true, is_final)?;
    if is_final {
        Ok(())
    } else {
        Err(ProbeStop::Unreachable)
    }
}
