//! What `moov` and `sidx` say of a file's duration and rate.

use std::time::Duration;

use bytes::Buf;

use super::boxes::{Fields, children, find};
use super::sizes::sizes;

/// Beyond these a file is not believed, which bounds the work that its tables can cause.
pub(super) const MAX_SAMPLES: u64 = 20_000_000;
const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 3600);

/// The body of a `moov` box, or its beginning.
pub struct Movie<'a>(pub &'a [u8]);

fn duration(ticks: u64, timescale: u32) -> Option<Duration> {
    let duration = Duration::try_from_secs_f64(ticks as f64 / f64::from(timescale)).ok()?;
    (!duration.is_zero() && duration <= MAX_DURATION).then_some(duration)
}

/// The timescale and the duration in an `mvhd` or `mdhd`.
pub(super) fn clock(body: &[u8]) -> Option<(u32, u64)> {
    let mut fields = Fields::new(body)?;
    let _created_and_modified = (fields.wide()?, fields.wide()?);
    Some((
        fields.u32().filter(|timescale| *timescale > 0)?,
        fields.wide()?,
    ))
}

impl Movie<'_> {
    pub fn is_fragmented(&self) -> bool {
        find(self.0, &[b"mvex"]).is_some()
    }

    /// A fragmented file's `mvhd` covers only the samples that are not in fragments.
    pub fn duration(&self) -> Option<Duration> {
        let (timescale, mut ticks) = clock(find(self.0, &[b"mvhd"])?)?;
        if self.is_fragmented() {
            ticks = Fields::new(find(self.0, &[b"mvex", b"mehd"])?)?.wide()?;
        }
        duration(ticks, timescale)
    }

    fn media(&self) -> impl Iterator<Item = &[u8]> {
        let tracks = children(self.0).filter(|(kind, _)| kind == b"trak");
        tracks.filter_map(|(_, track)| find(track, &[b"mdia"]))
    }

    pub fn is_audio_only(&self) -> bool {
        let has = |handler: &[u8]| {
            self.media().any(|media| {
                find(media, &[b"hdlr"]).and_then(|body| body.get(8..12)) == Some(handler)
            })
        };
        has(b"soun") && !has(b"vide")
    }

    /// The bytes of all tracks in each second of play.
    pub fn intervals(&self) -> Option<Vec<(u64, Duration)>> {
        if self.is_fragmented() {
            return None;
        }
        let total = self.duration()?;
        let mut seconds = vec![0; total.as_secs().max(1) as usize];
        let (last, mut budget) = (seconds.len() - 1, MAX_SAMPLES);
        for media in self.media() {
            let (timescale, _) = clock(find(media, &[b"mdhd"])?)?;
            let table = find(media, &[b"minf", b"stbl"])?;
            let mut ticks = 0;
            for (size, delta) in sizes(table)?.zip(deltas(table)?) {
                budget = budget.checked_sub(1)?;
                seconds[last.min((ticks / u64::from(timescale)) as usize)] += u64::from(size);
                ticks += u64::from(delta);
            }
        }
        // The last interval takes the fraction of a second that is left.
        let length = |index| {
            if index == last {
                total - Duration::from_secs(last as u64)
            } else {
                Duration::from_secs(1)
            }
        };
        Some(
            seconds
                .into_iter()
                .enumerate()
                .map(|(index, bytes)| (bytes, length(index)))
                .collect(),
        )
    }
}

/// The duration of each sample.
pub(super) fn deltas(table: &[u8]) -> Option<impl Iterator<Item = u32>> {
    let runs = Fields::new(find(table, &[b"stts"])?)?.table(8)?;
    Some(runs.flat_map(|mut run| {
        let count = run.get_u32();
        std::iter::repeat_n(run.get_u32(), count as usize)
    }))
}

/// The sizes and durations of the fragments that a `sidx` lists.
pub fn indexed_intervals(sidx: &[u8]) -> Option<Vec<(u64, Duration)>> {
    let mut fields = Fields::new(sidx)?;
    let (_track, timescale) = (fields.u32()?, fields.u32()?);
    let _start_and_offset = (fields.wide()?, fields.wide()?);
    let interval = |mut row: &[u8]| {
        let size = row.get_u32() & 0x7fff_ffff;
        Some((u64::from(size), duration(row.get_u32().into(), timescale)?))
    };
    fields.table(12)?.map(interval).collect()
}
