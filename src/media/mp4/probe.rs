//! Finds out an MP4 or MOV file's duration, its bitrate, and the place of its `moov`.

use std::ops::Range;
use std::time::Duration;

use super::movie::{Movie, indexed_intervals};
use super::walk::BoxWalker;
use crate::media::{Finding, ProbeStop, ProbedFile, Timing};
use crate::units::Rate;

const MAX_BOXES: usize = 32;
const MAX_MOOV_SIZE: u64 = 64 << 20;

/// The largest box that is fetched just to decide on a viewer. Beyond it, the mean bitrate times
/// [`GUESSED_BURSTINESS`] stands in until the player has brought the box into the cache.
const MAX_FETCHED_SIZE: u64 = 128 * 1024;
const GUESSED_BURSTINESS: f64 = 1.25;

/// What `moov` says of where the samples are listed.
enum Layout {
    /// In `moov` itself, so the timing has been reported.
    Plain,
    /// In fragments. The duration is there if `moov` states one.
    Fragmented(Option<Duration>),
}

pub async fn probe(file: &mut impl ProbedFile) -> Result<(), ProbeStop> {
    let (length, mut walker) = (file.length(), BoxWalker::at(0));
    let (mut is_fragmented, mut stated_duration) = (false, None);
    for _ in 0..MAX_BOXES {
        let Some(next) = walker.next(file).await? else {
            break;
        };
        match &next.kind {
            b"mdat" | b"moof" if is_fragmented => break,
            b"moof" => return Err(ProbeStop::GiveUp),
            b"mdat" if (1..=MAX_MOOV_SIZE).contains(&(length - next.body.end)) => {
                file.report(Finding::TrailingIndex(next.body.end));
            }
            b"moov" if next.size() <= MAX_MOOV_SIZE => match read_moov(file, next.body).await? {
                Layout::Plain => return Ok(()),
                Layout::Fragmented(duration) => (is_fragmented, stated_duration) = (true, duration),
            },
            b"sidx" if is_fragmented && next.size() <= MAX_FETCHED_SIZE => {
                let intervals = indexed_intervals(&file.read(next.body).await?).unwrap_or_default();
                // An index of just the first fragment says nothing of the whole.
                if intervals.iter().map(|(bytes, _)| bytes).sum::<u64>() >= length / 2 {
                    let timing = measured_timing(file, &intervals, 0).ok_or(ProbeStop::GiveUp)?;
                    file.report(Finding::Timing(timing));
                    return Ok(());
                }
            }
            _ => {}
        }
    }
    let duration = stated_duration.ok_or(ProbeStop::GiveUp)?;
    file.report(Finding::Timing(mean_timing(length, duration)));
    Ok(())
}

async fn read_moov(file: &mut impl ProbedFile, body: Range<u64>) -> Result<Layout, ProbeStop> {
    let size = body.end - body.start;
    if size > MAX_FETCHED_SIZE && !file.is_available(&body) {
        let beginning = file.read(body.start..body.start + 1024).await?;
        if let Some(duration) = Movie(&beginning).duration() {
            file.report(Finding::Timing(Timing {
                duration,
                rate: Rate::of(file.length(), duration).scaled(GUESSED_BURSTINESS),
                is_exact: false,
            }));
        }
        return Err(ProbeStop::RetryLater);
    }
    let moov = file.read(body).await?;
    let parsing = file.compute(move || {
        let movie = Movie(&moov);
        (
            movie.is_audio_only(),
            movie.is_fragmented(),
            movie.duration(),
            movie.intervals(),
        )
    });
    let (is_audio_only, is_fragmented, duration, intervals) =
        parsing.await.ok_or(ProbeStop::GiveUp)?;
    if is_audio_only {
        file.report(Finding::AudioOnly);
    }
    if is_fragmented {
        return Ok(Layout::Fragmented(duration));
    }
    let timing = measured_timing(file, &intervals.unwrap_or_default(), size)
        .or_else(|| Some(mean_timing(file.length(), duration?)));
    file.report(Finding::Timing(timing.ok_or(ProbeStop::GiveUp)?));
    Ok(Layout::Plain)
}

/// What the file holds beyond the `intervals` and its index crosses the link along with them.
fn measured_timing(
    file: &impl ProbedFile,
    intervals: &[(u64, Duration)],
    index_size: u64,
) -> Option<Timing> {
    let listed: u64 = intervals.iter().map(|(bytes, _)| bytes).sum();
    let overhead = (file.length() - index_size) as f64 / listed as f64;
    Some(Timing {
        rate: file.effective_rate(intervals)?.scaled(overhead),
        duration: intervals.iter().map(|(_, duration)| *duration).sum(),
        is_exact: true,
    })
}

/// For a file whose sample sizes will never be known.
fn mean_timing(length: u64, duration: Duration) -> Timing {
    Timing {
        duration,
        rate: Rate::of(length, duration),
        is_exact: true,
    }
}
