//! Walks through an MP4 file's samples in time, whether `moov` or fragments list them.

use std::collections::VecDeque;
use std::sync::Arc;

use super::fragments::{SeekPoint, TrackRun};
use super::index::{Mp4Index, StreamedFile, Unplayable};
use super::sample_refs::{self, SampleRef};
use super::walk::BoxWalker;

/// A stream is taken to have a pause once another is so many seconds or samples ahead of it.
const LONGEST_LEAD: f64 = 30.0;
const MAX_QUEUE: usize = 100_000;

/// Audio starts so many seconds before the first picture, for the sake of its decoder.
const AUDIO_LEAD: f64 = 0.03;

struct StreamQueue {
    is_wanted: bool,
    /// How many of the samples in `moov` have been queued.
    listed: usize,
    /// When the next sample in a fragment is decoded, if the fragment does not say.
    ticks: u64,
    samples: VecDeque<SampleRef>,
}

impl StreamQueue {
    fn reaches(&self, time: f64) -> bool {
        self.samples
            .back()
            .is_some_and(|last| last.stamp.decode > time)
    }
}

pub struct SampleCursor {
    index: Arc<Mp4Index>,
    queues: Vec<StreamQueue>,
    /// At the next box that may be a fragment. `None` if there are no more.
    fragments: Option<BoxWalker>,
}

fn is_keyframe_by(sample: &SampleRef, time: f64) -> bool {
    sample.stamp.is_key && sample.stamp.present <= time + 1e-3
}

impl SampleCursor {
    /// A cursor over the `wanted` streams, at the last keyframe that is no later than `from`, and
    /// that keyframe's time.
    pub async fn seek<F: StreamedFile>(
        index: &Arc<Mp4Index>,
        file: &mut F,
        wanted: &[bool],
        from: f64,
    ) -> Result<(Self, f64), F::Error> {
        let lead = index.lead(|stream| wanted[stream]);
        let nearest = index
            .seek_points
            .partition_point(|point| point.seconds <= from);
        // One fragment earlier at least, since the audio of a moment may lie in that.
        let mut back = 2;
        loop {
            let seek_point = (nearest > back).then(|| index.seek_points[nearest - back]);
            let mut cursor = Self::before(index, wanted, lead, from, seek_point);
            let start = cursor.skip_to(file, lead, from).await?;
            // Not every fragment has a keyframe.
            let first = cursor.queues[lead].samples.front();
            if seek_point.is_none() || first.is_some_and(|first| is_keyframe_by(first, from)) {
                return Ok((cursor, start));
            }
            back *= 2;
        }
    }

    /// When the earliest queued sample is decoded.
    pub fn next_time(&self) -> Option<f64> {
        self.queues
            .iter()
            .filter_map(|queue| Some(queue.samples.front()?.stamp.decode))
            .reduce(f64::min)
    }

    /// The next `seconds` of samples, each with the number of its stream. Empty at the end.
    pub async fn take<F: StreamedFile>(
        &mut self,
        file: &mut F,
        seconds: f64,
    ) -> Result<Vec<(usize, SampleRef)>, F::Error> {
        while !self.fill(file, f64::MIN).await? {}
        let until = self.next_time().unwrap_or(0.0) + seconds;
        while !self.fill(file, until).await? {}
        let mut taken = Vec::new();
        for (stream, queue) in self.queues.iter_mut().enumerate() {
            while let Some(sample) = queue
                .samples
                .pop_front_if(|next| next.stamp.decode <= until)
            {
                taken.push((stream, sample));
            }
        }
        Ok(taken)
    }

    /// A cursor at `seek_point`, or else a second before the last keyframe that `moov` has by `from`.
    fn before(
        index: &Arc<Mp4Index>,
        wanted: &[bool],
        lead: usize,
        from: f64,
        seek_point: Option<SeekPoint>,
    ) -> Self {
        let keyframe = index.tracks[lead]
            .samples
            .iter()
            .rfind(|sample| is_keyframe_by(sample, from))
            .map_or(f64::MIN, |sample| sample.stamp.decode);
        let queues = index.tracks.iter().enumerate().map(|(stream, track)| {
            let (listed, ticks) = match seek_point {
                Some(point) => (
                    track.samples.len(),
                    (point.seconds * index.timescale(stream)) as u64,
                ),
                None => {
                    let is_earlier = |sample: &SampleRef| sample.stamp.decode < keyframe - 1.0;
                    (track.samples.partition_point(is_earlier), track.end_ticks)
                }
            };
            StreamQueue {
                is_wanted: wanted[stream],
                listed,
                ticks,
                samples: VecDeque::new(),
            }
        });
        let offset = seek_point.map_or(index.moov_end, |point| point.offset);
        Self {
            index: index.clone(),
            queues: queues.collect(),
            fragments: index.is_fragmented().then(|| BoxWalker::at(offset)),
        }
    }

    /// Drops what precedes the `lead` stream's last keyframe by `from`, and returns when play starts.
    async fn skip_to<F: StreamedFile>(
        &mut self,
        file: &mut F,
        lead: usize,
        from: f64,
    ) -> Result<f64, F::Error> {
        loop {
            let is_there = self.fill(file, from + 1.0).await?;
            let samples = &mut self.queues[lead].samples;
            let keyframe = samples
                .iter()
                .rposition(|sample| is_keyframe_by(sample, from));
            samples.drain(..keyframe.unwrap_or(0));
            let shown = samples.front().map(|first| first.stamp.present);
            let start = shown.unwrap_or(from).min(from).max(0.0);
            for (stream, queue) in self.queues.iter_mut().enumerate() {
                if stream != lead {
                    let is_start = |sample: &SampleRef| {
                        sample.stamp.is_key && sample.stamp.present <= start - AUDIO_LEAD
                    };
                    let first = queue.samples.iter().rposition(is_start);
                    queue.samples.drain(..first.unwrap_or(0));
                }
            }
            let samples = &mut self.queues[lead].samples;
            if is_there {
                // What follows a keyframe but is shown before it depends on the frames before that.
                samples.retain(|sample| start == 0.0 || Some(sample.stamp.present) >= shown);
                return Ok(start);
            }
            if samples.len() >= MAX_QUEUE {
                return Err(Unplayable::because("its keyframes are too far apart").into());
            }
        }
    }

    /// Queues what `moov` lists up to `until`, and then the next fragment if that is not enough.
    /// Tells whether there is no need to call again.
    async fn fill<F: StreamedFile>(&mut self, file: &mut F, until: f64) -> Result<bool, F::Error> {
        for (queue, track) in self.queues.iter_mut().zip(&self.index.tracks) {
            while queue.is_wanted
                && !queue.reaches(until)
                && let Some(sample) = track.samples.get(queue.listed)
            {
                queue.samples.push_back(*sample);
                queue.listed += 1;
            }
        }
        if self.has_enough(until) {
            return Ok(true);
        }
        let Some(walker) = &mut self.fragments else {
            return Ok(true);
        };
        match walker.next(file).await? {
            Some(moof) if &moof.kind == b"moof" => {
                let runs = self.index.read_fragment(file, moof).await?;
                for run in runs.ok_or(Unplayable::because("a fragment is malformed"))? {
                    self.queue_run(&run);
                }
            }
            Some(_) => {}
            None => self.fragments = None,
        }
        Ok(false)
    }

    fn has_enough(&self, until: f64) -> bool {
        let wanted = || self.queues.iter().filter(|queue| queue.is_wanted);
        let far_ahead = until.max(self.next_time().unwrap_or(until)) + LONGEST_LEAD;
        wanted().all(|queue| queue.reaches(until))
            || wanted()
                .any(|queue| queue.reaches(far_ahead) || queue.samples.len() >= 2 * MAX_QUEUE)
    }

    fn queue_run(&mut self, run: &TrackRun) {
        let index = &self.index;
        let Some(stream) = index
            .stream_of(run)
            .filter(|stream| self.queues[*stream].is_wanted)
        else {
            return;
        };
        let queue = &mut self.queues[stream];
        if let Some(ticks) = run.ticks {
            queue.ticks = ticks.saturating_sub((index.start * index.timescale(stream)) as u64);
        }
        let format = &index.streams()[stream].format;
        queue.samples.extend(sample_refs::of_samples(
            format,
            &run.samples,
            &mut queue.ticks,
        ));
    }
}
