//! Subtitle cues, as the samples of an MP4 track (3GPP TS 26.245) and as WebVTT.

use std::fmt::Write;
use std::ops::Range;

use bytes::{BufMut, Bytes};

use super::{FormatError, ensure};
use crate::media::mp4::{Edit, Sample, TrackFormat, text_entry};

/// Of the samples of all tracks. Cues that overlap are repeated, so the index does not bound it.
pub const MAX_SUBTITLE_SIZE: usize = 16 << 20;

/// A text, and when it is shown. Times are milliseconds of presentation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cue {
    pub start: u32,
    pub end: u32,
    /// Plain lines, of which none is empty.
    pub text: String,
}

impl Cue {
    fn is_valid(&self) -> bool {
        let is_line = |line: &str| !line.is_empty() && !line.contains(char::is_control);
        self.start < self.end && self.text.split('\n').all(is_line)
    }
}

/// Cues as an MP4 track. Its samples follow each other without gaps or overlaps, so each has all
/// the cues of its time, or none.
pub struct TextTrack {
    pub(super) format: TrackFormat,
    pub(super) samples: Vec<Sample>,
    /// For each sample, its time and its offset in `data`.
    starts: Vec<(u32, u32)>,
    data: Bytes,
}

impl TextTrack {
    /// Its samples may take `room` bytes.
    pub fn new(cues: &[Cue], is_forced: bool, room: usize) -> Result<Self, FormatError> {
        ensure(
            cues.iter().all(Cue::is_valid) && cues.is_sorted_by_key(|cue| cue.start),
            "the index has an invalid cue",
        )?;
        let mut times: Vec<u32> = cues.iter().flat_map(|cue| [cue.start, cue.end]).collect();
        // Players drop a track without samples, so one without cues gets an empty one.
        times.extend([0].into_iter().chain(cues.is_empty().then_some(1)));
        times.sort_unstable();
        times.dedup();
        let (mut samples, mut starts, mut data) = (Vec::new(), Vec::new(), Vec::new());
        let (mut coming, mut shown) = (cues.iter().peekable(), Vec::<&Cue>::new());
        for (&start, &end) in times.iter().zip(&times[1..]) {
            shown.retain(|cue| cue.end > start);
            while let Some(cue) = coming.next_if(|cue| cue.start <= start) {
                shown.push(cue);
            }
            let texts: Vec<&str> = shown.iter().map(|cue| &cue.text[..]).collect();
            let text = texts.join("\n");
            ensure(
                text.len() <= u16::MAX.into() && data.len() + 2 + text.len() <= room,
                "the subtitles have too much text",
            )?;
            starts.push((start, data.len() as u32));
            data.put_u16(text.len() as u16);
            data.put_slice(text.as_bytes());
            samples.push(Sample {
                duration: end - start,
                offset: 0,
                size: 2 + text.len() as u32,
                is_key: true,
            });
        }
        let format = TrackFormat {
            timescale: 1000,
            edit: Edit::default(),
            width: 0,
            height: 0,
            matrix: TrackFormat::UPRIGHT,
            entry: text_entry(is_forced),
        };
        Ok(Self {
            format,
            samples,
            starts,
            data: data.into(),
        })
    }

    /// Of all its samples.
    pub fn size(&self) -> usize {
        self.data.len()
    }

    /// The samples that start within these `milliseconds`.
    pub(super) fn starting_in(&self, milliseconds: &Range<u64>) -> Range<usize> {
        let before = |time| {
            self.starts
                .partition_point(|(start, _)| u64::from(*start) < time)
        };
        before(milliseconds.start)..before(milliseconds.end)
    }

    pub(super) fn bytes(&self, samples: Range<usize>) -> Bytes {
        let offset = |sample| match self.starts.get(sample) {
            Some((_, offset)) => *offset as usize,
            None => self.data.len(),
        };
        self.data.slice(offset(samples.start)..offset(samples.end))
    }
}

/// A WebVTT segment (RFC 8216, section 3.5) whose cues come `delay` milliseconds later.
pub(super) fn web_vtt(cues: &[Cue], delay: u64) -> String {
    let clock = |time: u32| {
        let time = u64::from(time).saturating_add(delay);
        let (minutes, seconds) = (time / 60_000, time / 1000 % 60);
        format!(
            "{:02}:{:02}:{seconds:02}.{:03}",
            minutes / 60,
            minutes % 60,
            time % 1000
        )
    };
    // ffmpeg ignores this map, so the delay is in the cues' own times.
    let mut file = String::from("WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:0,LOCAL:00:00:00.000\n\n");
    for cue in cues {
        let text = cue
            .text
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;");
        let _infallible = write!(
            file,
            "{} --> {}\n{text}\n\n",
            clock(cue.start),
            clock(cue.end)
        );
    }
    file
}
