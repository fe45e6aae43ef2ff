//! The samples in a fragmented file's `moof` boxes, and the indexes that tell where those lie.

use std::time::Duration;

use bytes::Buf;

use super::boxes::{Fields, children, find};
use super::{Movie, Sample, indexed_intervals};

/// Samples may take no bytes of a `trun`, so their number needs a limit of its own.
const MAX_SAMPLES: usize = 1_000_000;

const IS_NOT_KEY: u32 = 0x1_0000;

/// A sample's duration, size and flags, where its own row lacks them.
type Defaults = [u32; 3];

/// What `moov` says of the fragments to come: the defaults of each track, by its id.
pub struct Fragments(Vec<(u32, Defaults)>);

/// One track's part of a fragment.
pub struct TrackRun {
    pub track: u32,
    /// The decoding time of its first sample, if it is stated.
    pub ticks: Option<u64>,
    /// Each with its offset in the file.
    pub samples: Vec<(Sample, u64)>,
}

/// A fragment that an index points to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SeekPoint {
    pub seconds: f64,
    pub offset: u64,
}

fn flags(body: &[u8]) -> Option<u32> {
    Some(body.get(..4)?.get_u32() & 0xff_ffff)
}

/// The next field if `flags` has its `bit`, and else `default`.
fn optional(fields: &mut Fields<'_>, flags: u32, bit: u32, default: u32) -> Option<u32> {
    if flags & bit == 0 {
        Some(default)
    } else {
        fields.u32()
    }
}

impl Fragments {
    pub fn of(movie: &Movie<'_>) -> Option<Self> {
        let extensions = children(find(movie.0, &[b"mvex"])?).filter(|(kind, _)| kind == b"trex");
        let defaults = extensions.filter_map(|(_, body)| {
            let mut fields = Fields::new(body)?;
            let (id, _entry) = (fields.u32()?, fields.u32()?);
            Some((id, [fields.u32()?, fields.u32()?, fields.u32()?]))
        });
        Some(Self(defaults.take(64).collect()))
    }

    /// Reads the `body` of a `moof` that starts at `offset` (ISO/IEC 14496-12, section 8.8).
    pub fn read(&self, body: &[u8], offset: u64) -> Option<Vec<TrackRun>> {
        let (mut position, mut budget) = (offset, MAX_SAMPLES);
        let runs = children(body)
            .filter(|(kind, _)| kind == b"traf")
            .map(|(_, track)| {
                let header = find(track, &[b"tfhd"])?;
                let (flags, mut fields) = (flags(header)?, Fields::new(header)?);
                let id = fields.u32()?;
                let [duration, size, sample_flags] = self
                    .0
                    .iter()
                    .find(|(own, _)| *own == id)
                    .map_or([0; 3], |(_, defaults)| *defaults);
                let base = match (flags & 1 != 0, flags & 0x2_0000 != 0) {
                    (true, _) => fields.rest.try_get_u64().ok()?,
                    (_, true) => offset,
                    _ => position,
                };
                let mut next = |bit, default| optional(&mut fields, flags, bit, default);
                let (_entry, defaults) = (
                    next(2, 0)?,
                    [
                        next(8, duration)?,
                        next(0x10, size)?,
                        next(0x20, sample_flags)?,
                    ],
                );
                let ticks = find(track, &[b"tfdt"]).and_then(|body| Fields::new(body)?.wide());
                let mut run = TrackRun {
                    track: id,
                    ticks,
                    samples: Vec::new(),
                };
                position = base;
                for (_, body) in children(track).filter(|(kind, _)| kind == b"trun") {
                    position = run.extend(body, defaults, base, position, &mut budget)?;
                }
                Some(run)
            });
        runs.collect()
    }
}

impl TrackRun {
    /// Adds the samples of a `trun`, and returns where they end.
    fn extend(
        &mut self,
        body: &[u8],
        [duration, size, sample_flags]: Defaults,
        base: u64,
        mut position: u64,
        budget: &mut usize,
    ) -> Option<u64> {
        let (flags, mut fields) = (flags(body)?, Fields::new(body)?);
        let count = fields.u32()?;
        *budget = budget.checked_sub(count as usize)?;
        if flags & 1 != 0 {
            position = base.checked_add_signed((fields.u32()? as i32).into())?;
        }
        let mut next = |bit, default| optional(&mut fields, flags, bit, default);
        let mut own_flags = next(4, sample_flags)?;
        for _ in 0..count {
            let sample = Sample {
                duration: next(0x100, duration)?,
                size: next(0x200, size)?,
                is_key: next(0x400, own_flags)? & IS_NOT_KEY == 0,
                offset: next(0x800, 0)? as i32,
            };
            self.samples.push((sample, position));
            (position, own_flags) = (position.checked_add(sample.size.into())?, sample_flags);
        }
        Some(position)
    }
}

/// From the body of a `sidx` that ends at `end`. The last is where the indexed fragments end.
pub fn indexed_seek_points(sidx: &[u8], end: u64) -> Option<Vec<SeekPoint>> {
    let mut fields = Fields::new(sidx)?;
    let (_track, timescale) = (
        fields.u32()?,
        fields.u32().filter(|timescale| *timescale > 0)?,
    );
    let mut next = SeekPoint {
        seconds: fields.wide()? as f64 / f64::from(timescale),
        offset: end.checked_add(fields.wide()?)?,
    };
    let intervals = indexed_intervals(sidx)?
        .into_iter()
        .chain([(0, Duration::ZERO)]);
    let seek_points = intervals.map(|(size, duration)| {
        let after = SeekPoint {
            seconds: next.seconds + duration.as_secs_f64(),
            offset: next.offset.saturating_add(size),
        };
        std::mem::replace(&mut next, after)
    });
    Some(seek_points.collect())
}

/// From the body of an `mfra`, for the track with this `id` and `timescale`.
pub fn listed_seek_points(mfra: &[u8], id: u32, timescale: u32) -> Option<Vec<SeekPoint>> {
    let mut tables = children(mfra)
        .filter(|(kind, _)| kind == b"tfra")
        .filter_map(|(_, body)| Fields::new(body));
    let mut fields = tables.find_map(|mut fields| (fields.u32()? == id).then_some(fields))?;
    let (lengths, width) = (
        fields.u32()? as usize,
        if fields.version == 0 { 4 } else { 8 },
    );
    let rows =
        fields.table(2 * width + 3 + (lengths & 3) + (lengths >> 2 & 3) + (lengths >> 4 & 3))?;
    Some(
        rows.map(|mut row| SeekPoint {
            seconds: row.get_uint(width) as f64 / f64::from(timescale),
            offset: row.get_uint(width),
        })
        .collect(),
    )
}
