//! The duration of an MPEG transport stream (ISO/IEC 13818-1), from samples of its timestamps.

use super::mean::{MIN_SECONDS, Mean, read_up_to};
use crate::media::{ProbeStop, ProbedFile};

const SYNC_BYTE: u8 = 0x47;
const PACKET_SIZE: usize = 188;

/// Packets follow each other directly, or with a timecode (M2TS), or with error correction.
const STRIDES: [usize; 3] = [PACKET_SIZE, 192, 204];

const TICKS_PER_SECOND: f64 = 90_000.0;

/// Timestamps have 33 bits, and so wrap around every 26.5 hours.
const TICK_MASK: u64 = (1 << 33) - 1;

/// How much is read for one sample. The second is for high bitrates, where timestamps lie far apart.
const SAMPLE_SIZES: [u64; 2] = [16 * 1024, 128 * 1024];

/// Where the timestamps are checked for jumps, as shares of the length. They are uneven, so that
/// equal recordings that were joined do not pass for one.
const CHECKPOINTS: [f64; 2] = [0.41, 0.73];

/// A stretch between checkpoints whose bitrate is this many times off the mean has a jump in it.
const MAX_UNEVENNESS: f64 = 2.5;

/// How far the head is taken to reach when it has to stand for the file. The furthest is the best.
const HEAD_LENGTHS: [u64; 4] = [8 << 20, 2 << 20, 384 << 10, 64 << 10];

/// Less than this is mostly one keyframe.
const MIN_HEAD_SECONDS: f64 = 0.5;

/// A part whose opening is quiet looks longer than it is.
const MIN_GUESSED_SECONDS: f64 = 2.0 * MIN_SECONDS;

/// In bit/s. Above it, the samples may just have missed the start of every picture.
const MAX_AUDIO_BITRATE: f64 = 1e6;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Clock {
    /// The program clock reference (PCR).
    Program,
    /// The decoding or presentation times (DTS, PTS) of an elementary stream.
    Video,
    OtherStream,
}

#[derive(Clone, Copy)]
struct Timestamp {
    /// Only timestamps of one packet identifier (PID) and one clock can be compared.
    series: (u16, Clock),
    ticks: u64,
    /// That of its packet in the file.
    offset: u64,
}

/// The offset of the first packet in `bytes`, and the distance between packets.
pub fn packet_grid(bytes: &[u8]) -> Option<(usize, usize)> {
    STRIDES.into_iter().find_map(|stride| {
        let is_packet =
            |start: &usize| (0..4).all(|nth| bytes.get(start + nth * stride) == Some(&SYNC_BYTE));
        let first = (0..stride).find(is_packet)?;
        // A timecode's first byte changes slowly, and may equal the sync byte for a while.
        let after_timecode = first + stride - PACKET_SIZE;
        if is_packet(&after_timecode) {
            Some((after_timecode, stride))
        } else {
            Some((first, stride))
        }
    })
}

pub fn has_packets(bytes: &[u8]) -> bool {
    packet_grid(bytes).is_some()
}

/// Section 2.4.3.4.
fn program_clock(adaptation: &[u8]) -> Option<u64> {
    let &[flags, a, b, c, d, e] = adaptation.first_chunk()?;
    (flags & 0x10 != 0).then(|| u64::from_be_bytes([0, 0, 0, a, b, c, d, e]) >> 7)
}

/// Section 2.4.3.6. The decoding time is preferred, since pictures are presented out of order.
fn stream_clock(payload: &[u8]) -> Option<(Clock, u64)> {
    let &[0, 0, 1, stream, _, _, 0x80..=0xbf, flags, _] = payload.first_chunk()? else {
        return None;
    };
    let field = match flags >> 6 {
        0b10 => payload.get(9..)?,
        0b11 => payload.get(14..)?,
        _ => return None,
    };
    let [a, b, c, d, e] = field.first_chunk::<5>()?.map(u64::from);
    let ticks = (a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1;
    match stream {
        0xe0..=0xef => Some((Clock::Video, ticks)),
        _ => Some((Clock::OtherStream, ticks)),
    }
}

/// Section 2.4.3.2.
fn clocks(packet: &[u8]) -> [Option<(Clock, u64)>; 2] {
    let is_damaged = packet[0] != SYNC_BYTE || packet[1] & 0x80 != 0;
    let (adaptation, payload) = if is_damaged {
        Default::default()
    } else if packet[3] & 0x20 != 0 {
        (packet[5..].split_at_checked(packet[4].into())).unwrap_or_default()
    } else {
        (&[][..], &packet[4..])
    };
    let starts_unit = packet[1] & 0x40 != 0;
    [
        program_clock(adaptation).map(|ticks| (Clock::Program, ticks)),
        stream_clock(if starts_unit { payload } else { &[] }),
    ]
}

/// A reading of one program's clock.
#[derive(Clone, Copy)]
pub struct PacketClock(Timestamp);

impl PacketClock {
    /// The last reading in `bytes`, and of the same program as `earlier`.
    pub fn find(bytes: &[u8], earlier: Option<Self>) -> Option<Self> {
        let is_comparable = |stamp: &Timestamp| match earlier {
            Some(Self(earlier)) => stamp.series == earlier.series,
            None => stamp.series.1 == Clock::Program,
        };
        timestamps(bytes, 0)
            .into_iter()
            .rfind(is_comparable)
            .map(Self)
    }

    pub fn seconds_since(self, earlier: Self) -> f64 {
        (self.0.ticks.wrapping_sub(earlier.0.ticks) & TICK_MASK) as f64 / TICKS_PER_SECOND
    }
}

/// The timestamps in `bytes`, which lie at `offset` in their file.
fn timestamps(bytes: &[u8], offset: u64) -> Vec<Timestamp> {
    let Some((first, stride)) = packet_grid(bytes) else {
        return Vec::new();
    };
    let mut found = Vec::new();
    for start in (first..=bytes.len() - PACKET_SIZE).step_by(stride) {
        let packet = &bytes[start..start + PACKET_SIZE];
        let pid = u16::from_be_bytes([packet[1] & 0x1f, packet[2]]);
        for (clock, ticks) in clocks(packet).into_iter().flatten() {
            found.push(Timestamp {
                series: (pid, clock),
                ticks,
                offset: offset + start as u64,
            });
        }
    }
    found
}

/// What lies between two samples, by the series in which that is the most bytes.
fn between(earlier: &[Timestamp], later: &[Timestamp]) -> Option<Mean> {
    let spans = earlier.iter().filter_map(|from| {
        let to = later.iter().rfind(|to| to.series == from.series)?;
        Some(Mean {
            bytes: to.offset.checked_sub(from.offset)?,
            seconds: (to.ticks.wrapping_sub(from.ticks) & TICK_MASK) as f64 / TICKS_PER_SECOND,
        })
    });
    spans.max_by_key(|span| span.bytes)
}

/// The timestamps just before `end`, with some that can be compared to the `head`'s if possible.
async fn sample_before(
    file: &mut impl ProbedFile,
    end: u64,
    head: &[Timestamp],
) -> Result<Vec<Timestamp>, ProbeStop> {
    let mut sample = Vec::new();
    for size in SAMPLE_SIZES {
        let start = end.saturating_sub(size);
        sample = timestamps(&file.read(start..end).await?, start);
        if between(head, &sample).is_some() {
            break;
        }
    }
    Ok(sample)
}

/// The mean from the head to the tail. `None` if the timestamps jump on the way.
async fn mean_of_whole(
    file: &mut impl ProbedFile,
    head: &[Timestamp],
) -> Result<Option<Mean>, ProbeStop> {
    let length = file.length();
    let tail = sample_before(file, length, head).await?;
    let Some(whole) = between(head, &tail).filter(|whole| whole.is_plausible()) else {
        return Ok(None);
    };
    // The many parts of a film are spared the further requests.
    if whole.seconds < MIN_SECONDS {
        return Ok(Some(whole));
    }
    let mut samples = vec![head.to_vec()];
    for share in CHECKPOINTS {
        samples.push(sample_before(file, (length as f64 * share) as u64, head).await?);
    }
    samples.push(tail);
    let is_even = samples
        .windows(2)
        .filter_map(|pair| between(&pair[0], &pair[1]))
        .map(|stretch| stretch.bitrate() / whole.bitrate())
        .all(|ratio| (1.0 / MAX_UNEVENNESS..=MAX_UNEVENNESS).contains(&ratio));
    Ok(is_even.then_some(whole))
}

/// The mean of as much of the file's beginning as can be had.
async fn mean_of_head(
    file: &mut impl ProbedFile,
    head: &[Timestamp],
) -> Result<Option<Mean>, ProbeStop> {
    for length in HEAD_LENGTHS {
        // The further it reaches, the more likely it is to take in a jump.
        if length > file.length() / 4 {
            continue;
        }
        let sample = match sample_before(file, length, head).await {
            Err(ProbeStop::Unreachable) => continue,
            sample => sample?,
        };
        if let Some(mean) = between(head, &sample)
            && mean.is_plausible()
            && mean.seconds >= MIN_HEAD_SECONDS
        {
            return Ok(Some(mean));
        }
    }
    Ok(None)
}

pub async fn probe(file: &mut impl ProbedFile) -> Result<(), ProbeStop> {
    let mut head = Vec::new();
    for size in SAMPLE_SIZES {
        head = timestamps(&read_up_to(file, 0, size).await?, 0);
        // Other streams may be as sparse as subtitles, and missing from the other samples.
        if head
            .iter()
            .any(|stamp| stamp.series.1 != Clock::OtherStream)
        {
            break;
        }
    }
    if head.is_empty() {
        return Err(ProbeStop::GiveUp);
    }
    let has = |clock| head.iter().any(|stamp| stamp.series.1 == clock);
    let is_audio_only = |mean: Mean| {
        has(Clock::OtherStream) && !has(Clock::Video) && mean.bitrate() <= MAX_AUDIO_BITRATE
    };
    let length = file.length();
    let stop = match mean_of_whole(file, &head).await {
        Ok(Some(mean)) => return (mean.scaled_to(length)).report(file, is_audio_only(mean), true),
        Ok(None) => ProbeStop::GiveUp,
        Err(ProbeStop::Unreachable) => ProbeStop::Unreachable,
        Err(stop) => return Err(stop),
    };
    if let Some(mean) = mean_of_head(file, &head).await?
        && mean.scaled_to(length).seconds >= MIN_GUESSED_SECONDS
    {
        let is_final = stop == ProbeStop::GiveUp;
        (mean.scaled_to(length)).report(file, is_audio_only(mean), is_final)?;
    }
    Err(stop)
}
