//! Walks through an MP4 file's samples in time, whether `moov` or fragments list them.

use std::collections::VecDeque;
use std::sync::Arc;

use super::cues::{self, Cue};
use super::index::{Boxes, Index, unplayable};
use crate::media::mp4::Landmark;
use crate::viewing::Denial;

/// A strand is taken to have a pause once another is so many seconds or cues ahead of it.
const LONGEST_LEAD: f64 = 30.0;
const MAX_QUEUE: usize = 100_000;

/// How long before a place its sound may lie in the file, or start to matter to the decoder.
const SOUND_LEAD: f64 = 0.03;

struct Strand {
    is_wanted: bool,
    /// How many of the cues in `moov` have been queued.
    listed: usize,
    /// When the next sample in a fragment is decoded, if that does not say.
    ticks: u64,
    queue: VecDeque<Cue>,
}

pub struct Spool {
    index: Arc<Index>,
    file: Boxes,
    strands: Vec<Strand>,
    /// The next box that may be a fragment.
    offset: Option<u64>,
}

impl Spool {
    /// A spool at the last keyframe that is no later than `from`, and that keyframe's time.
    pub async fn seek(
        index: Arc<Index>,
        mut file: Boxes,
        wanted: &[bool],
        from: f64,
    ) -> Result<(Self, f64), Denial> {
        let nearest = index
            .landmarks
            .partition_point(|landmark| landmark.seconds <= from);
        // One fragment earlier at least, since the sound of a moment may lie in that.
        let mut back = 2;
        loop {
            let landmark = nearest
                .checked_sub(back)
                .filter(|at| *at > 0)
                .map(|at| index.landmarks[at]);
            let (spool, start) =
                Self::seek_from(landmark, index.clone(), file, wanted, from).await?;
            // Not every fragment has a keyframe.
            let first = spool.strands[index.lead(|strand| wanted[strand])]
                .queue
                .front();
            if landmark.is_none()
                || first.is_some_and(|cue| cue.stamp.is_key && cue.stamp.present <= from + 1e-3)
            {
                return Ok((spool, start));
            }
            (file, back) = (spool.file, 2 * back);
        }
    }

    async fn seek_from(
        landmark: Option<Landmark>,
        index: Arc<Index>,
        file: Boxes,
        wanted: &[bool],
        from: f64,
    ) -> Result<(Self, f64), Denial> {
        let lead = index.lead(|strand| wanted[strand]);
        let is_start = |cue: &Cue| cue.stamp.is_key && cue.stamp.present <= from + 1e-3;
        let key = index.listed[lead]
            .0
            .iter()
            .rfind(|cue| is_start(cue))
            .map_or(f64::MIN, |cue| cue.stamp.decode);
        let strands = index.strands.iter().zip(&index.listed).zip(wanted).map(
            |((strand, (listed, ticks)), &is_wanted)| Strand {
                is_wanted,
                listed: if landmark.is_some() {
                    listed.len()
                } else {
                    listed.partition_point(|cue| cue.stamp.decode < key - 1.0)
                },
                ticks: landmark.map_or(*ticks, |landmark| {
                    (landmark.seconds * f64::from(strand.format.timescale)) as u64
                }),
                queue: VecDeque::new(),
            },
        );
        let offset = landmark
            .map(|landmark| landmark.offset)
            .or(index.fragments.as_ref().map(|(_, first)| *first));
        let mut spool = Self {
            strands: strands.collect(),
            index,
            file,
            offset,
        };
        loop {
            let is_there = spool.fill(from + 1.0).await?;
            let queue = &mut spool.strands[lead].queue;
            queue.drain(..queue.iter().rposition(is_start).unwrap_or(0));
            let start = queue
                .front()
                .map_or(from, |cue| cue.stamp.present)
                .min(from)
                .max(0.0);
            for strand in spool
                .strands
                .iter_mut()
                .enumerate()
                .filter(|(strand, _)| *strand != lead)
                .map(|(_, strand)| strand)
            {
                let first = strand
                    .queue
                    .iter()
                    .rposition(|cue| cue.stamp.is_key && cue.stamp.present <= start - SOUND_LEAD);
                strand.queue.drain(..first.unwrap_or(0));
            }
            if is_there {
                // What follows a keyframe but is shown before it needs the frames before that.
                let queue = &mut spool.strands[lead].queue;
                let shown = queue.front().map_or(0.0, |cue| cue.stamp.present);
                queue.retain(|cue| start == 0.0 || cue.stamp.present >= shown);
                return Ok((spool, start));
            } else if spool.strands[lead].queue.len() >= MAX_QUEUE {
                return Err(unplayable("its keyframes are too far apart"));
            }
        }
    }

    /// When the earliest queued cue is decoded.
    pub fn front(&self) -> Option<f64> {
        self.strands
            .iter()
            .filter_map(|strand| Some(strand.queue.front()?.stamp.decode))
            .reduce(f64::min)
    }

    /// The next `seconds` of cues, each with its strand. Empty at the end.
    pub async fn take(&mut self, seconds: f64) -> Result<Vec<(usize, Cue)>, Denial> {
        while !self.fill(f64::MIN).await? {}
        let until = self.front().unwrap_or(0.0) + seconds;
        while !self.fill(until).await? {}
        let taken = self
            .strands
            .iter_mut()
            .enumerate()
            .flat_map(|(number, strand)| {
                let count = strand
                    .queue
                    .iter()
                    .take_while(|cue| cue.stamp.decode <= until)
                    .count();
                strand.queue.drain(..count).map(move |cue| (number, cue))
            });
        Ok(taken.collect())
    }

    /// Queues what `moov` lists up to `until`, or the next fragment. Tells whether that is enough.
    async fn fill(&mut self, until: f64) -> Result<bool, Denial> {
        let reaches = |strand: &Strand, until: f64| {
            strand
                .queue
                .back()
                .is_some_and(|cue| cue.stamp.decode > until)
        };
        for (strand, (listed, _)) in self
            .strands
            .iter_mut()
            .zip(&self.index.listed)
            .filter(|(strand, _)| strand.is_wanted)
        {
            while let Some(cue) = listed
                .get(strand.listed)
                .filter(|_| !reaches(strand, until))
            {
                strand.queue.push_back(*cue);
                strand.listed += 1;
            }
        }
        let wanted = || self.strands.iter().filter(|strand| strand.is_wanted);
        let is_far_ahead = |strand: &Strand| {
            reaches(
                strand,
                until.max(self.front().unwrap_or(until)) + LONGEST_LEAD,
            ) || strand.queue.len() >= 2 * MAX_QUEUE
        };
        let is_enough = wanted().all(|strand| reaches(strand, until)) || wanted().any(is_far_ahead);
        let Some((offset, (fragments, _))) = self
            .offset
            .zip(self.index.fragments.as_ref())
            .filter(|_| !is_enough)
        else {
            return Ok(true);
        };

        let header = self.file.header(offset).await?;
        self.offset = header.map(|header| offset + header.size);
        if let Some(header) = header.filter(|header| &header.kind == b"moof") {
            for run in fragments
                .read(&self.file.body(offset, header).await?, offset)
                .ok_or_else(|| unplayable("a fragment is malformed"))?
            {
                if let Some(number) = self
                    .index
                    .ids
                    .iter()
                    .position(|id| *id == run.track)
                    .filter(|number| self.strands[*number].is_wanted)
                {
                    let (strand, format) = (
                        &mut self.strands[number],
                        &self.index.strands[number].format,
                    );
                    let start = (self.index.start * f64::from(format.timescale)) as u64;
                    strand.ticks = run
                        .ticks
                        .map_or(strand.ticks, |ticks| ticks.saturating_sub(start));
                    strand
                        .queue
                        .extend(cues::of_samples(format, &run.samples, &mut strand.ticks));
                }
            }
        }
        Ok(false)
    }
}
