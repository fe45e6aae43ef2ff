//! Walks through an MP4 file's samples in time, whether `moov` or fragments list them.

use std::collections::VecDeque;
use std::sync::Arc;

use super::cues::{self, Cue};
use super::index::{Boxes, Index, unplayable};
use crate::media::mp4::SeekPoint;
use crate::viewing::Denial;

/// A stream is taken to have a pause once another is so many seconds or cues ahead of it.
const LONGEST_LEAD: f64 = 30.0;
const MAX_QUEUE: usize = 100_000;

/// How long before a place its audio may lie in the file, or start to matter to the decoder.
const AUDIO_LEAD: f64 = 0.03;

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
    streams: Vec<Strand>,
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
            .seek_points
            .partition_point(|seek_point| seek_point.seconds <= from);
        // One fragment earlier at least, since the audio of a moment may lie in that.
        let mut back = 2;
        loop {
            let seek_point = nearest
                .checked_sub(back)
                .filter(|at| *at > 0)
                .map(|at| index.seek_points[at]);
            let (spool, start) =
                Self::seek_from(seek_point, index.clone(), file, wanted, from).await?;
            // Not every fragment has a keyframe.
            let first = spool.streams[index.lead(|stream| wanted[stream])]
                .queue
                .front();
            if seek_point.is_none()
                || first.is_some_and(|cue| cue.stamp.is_key && cue.stamp.present <= from + 1e-3)
            {
                return Ok((spool, start));
            }
            (file, back) = (spool.file, 2 * back);
        }
    }

    async fn seek_from(
        seek_point: Option<SeekPoint>,
        index: Arc<Index>,
        file: Boxes,
        wanted: &[bool],
        from: f64,
    ) -> Result<(Self, f64), Denial> {
        let lead = index.lead(|stream| wanted[stream]);
        let is_start = |cue: &Cue| cue.stamp.is_key && cue.stamp.present <= from + 1e-3;
        let key = index.listed[lead]
            .0
            .iter()
            .rfind(|cue| is_start(cue))
            .map_or(f64::MIN, |cue| cue.stamp.decode);
        let streams = index.streams.iter().zip(&index.listed).zip(wanted).map(
            |((stream, (listed, ticks)), &is_wanted)| Strand {
                is_wanted,
                listed: if seek_point.is_some() {
                    listed.len()
                } else {
                    listed.partition_point(|cue| cue.stamp.decode < key - 1.0)
                },
                ticks: seek_point.map_or(*ticks, |seek_point| {
                    (seek_point.seconds * f64::from(stream.format.timescale)) as u64
                }),
                queue: VecDeque::new(),
            },
        );
        let offset = seek_point
            .map(|seek_point| seek_point.offset)
            .or(index.fragments.as_ref().map(|(_, first)| *first));
        let mut spool = Self {
            streams: streams.collect(),
            index,
            file,
            offset,
        };
        loop {
            let is_there = spool.fill(from + 1.0).await?;
            let queue = &mut spool.streams[lead].queue;
            queue.drain(..queue.iter().rposition(is_start).unwrap_or(0));
            let start = queue
                .front()
                .map_or(from, |cue| cue.stamp.present)
                .min(from)
                .max(0.0);
            for stream in spool
                .streams
                .iter_mut()
                .enumerate()
                .filter(|(stream, _)| *stream != lead)
                .map(|(_, stream)| stream)
            {
                let first = stream
                    .queue
                    .iter()
                    .rposition(|cue| cue.stamp.is_key && cue.stamp.present <= start - AUDIO_LEAD);
                stream.queue.drain(..first.unwrap_or(0));
            }
            if is_there {
                // What follows a keyframe but is shown before it needs the frames before that.
                let queue = &mut spool.streams[lead].queue;
                let shown = queue.front().map_or(0.0, |cue| cue.stamp.present);
                queue.retain(|cue| start == 0.0 || cue.stamp.present >= shown);
                return Ok((spool, start));
            } else if spool.streams[lead].queue.len() >= MAX_QUEUE {
                return Err(unplayable("its keyframes are too far apart"));
            }
        }
    }

    /// When the earliest queued cue is decoded.
    pub fn front(&self) -> Option<f64> {
        self.streams
            .iter()
            .filter_map(|stream| Some(stream.queue.front()?.stamp.decode))
            .reduce(f64::min)
    }

    /// The next `seconds` of cues, each with its stream. Empty at the end.
    pub async fn take(&mut self, seconds: f64) -> Result<Vec<(usize, Cue)>, Denial> {
        while !self.fill(f64::MIN).await? {}
        let until = self.front().unwrap_or(0.0) + seconds;
        while !self.fill(until).await? {}
        let taken = self
            .streams
            .iter_mut()
            .enumerate()
            .flat_map(|(number, stream)| {
                let count = stream
                    .queue
                    .iter()
                    .take_while(|cue| cue.stamp.decode <= until)
                    .count();
                stream.queue.drain(..count).map(move |cue| (number, cue))
            });
        Ok(taken.collect())
    }

    /// Queues what `moov` lists up to `until`, or the next fragment. Tells whether that is enough.
    async fn fill(&mut self, until: f64) -> Result<bool, Denial> {
        let reaches = |stream: &Strand, until: f64| {
            stream
                .queue
                .back()
                .is_some_and(|cue| cue.stamp.decode > until)
        };
        for (stream, (listed, _)) in self
            .streams
            .iter_mut()
            .zip(&self.index.listed)
            .filter(|(stream, _)| stream.is_wanted)
        {
            while let Some(cue) = listed
                .get(stream.listed)
                .filter(|_| !reaches(stream, until))
            {
                stream.queue.push_back(*cue);
                stream.listed += 1;
            }
        }
        let wanted = || self.streams.iter().filter(|stream| stream.is_wanted);
        let is_far_ahead = |stream: &Strand| {
            reaches(
                stream,
                until.max(self.front().unwrap_or(until)) + LONGEST_LEAD,
            ) || stream.queue.len() >= 2 * MAX_QUEUE
        };
        let is_enough = wanted().all(|stream| reaches(stream, until)) || wanted().any(is_far_ahead);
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
                    .filter(|number| self.streams[*number].is_wanted)
                {
                    let (stream, format) = (
                        &mut self.streams[number],
                        &self.index.streams[number].format,
                    );
                    let start = (self.index.start * f64::from(format.timescale)) as u64;
                    stream.ticks = run
                        .ticks
                        .map_or(stream.ticks, |ticks| ticks.saturating_sub(start));
                    stream
                        .queue
                        .extend(cues::of_samples(format, &run.samples, &mut stream.ticks));
                }
            }
        }
        Ok(false)
    }
}
