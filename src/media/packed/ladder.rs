//! An HLS ladder (RFC 8216) whose rungs are fragments assembled from the same layers.

use std::fmt::Write;
use std::time::Duration;

use super::{Assembly, Cut, Mode, PackedResource, PackedTitle};
use crate::media::mp4;
use crate::units::Rate;

/// A part ends at the first keyframe after this.
const PART_DURATION: Duration = Duration::from_millis(1900);

/// What a fragment's boxes take for each sample, and for each chunk.
const SAMPLE_OVERHEAD: u64 = 16;
const CHUNK_OVERHEAD: u64 = 96;

impl PackedTitle {
    /// Stock players cannot add FGS bitplanes to a picture, so such a title has only its base.
    pub fn rungs(&self) -> usize {
        if self.manifest.mode == Mode::Fgs {
            1
        } else {
            self.layers()
        }
    }

    pub fn parts(&self) -> usize {
        self.parts.len() - 1
    }

    pub(super) fn part_starts(&self) -> Vec<usize> {
        let mut starts = vec![0];
        for chunk in 1..self.chunks() {
            let frame = self.starts[chunk].frame;
            let is_key = self.index.chunks[chunk].frames > 0
                && self.index.frames[frame].is_key
                && self.index.pieces[0][frame] > 0;
            if is_key && self.time(chunk) >= self.time(starts[starts.len() - 1]) + PART_DURATION {
                starts.push(chunk);
            }
        }
        starts.push(self.chunks());
        starts
    }

    fn part_duration(&self, part: usize) -> Duration {
        self.time(self.parts[part + 1])
            .saturating_sub(self.time(self.parts[part]))
    }

    /// The highest rate of any part. A short last one counts as a full one, as in section 4.1.
    pub fn peak_rate(&self, layers: usize) -> Rate {
        let rate = |part: usize| {
            let (first, end) = (self.parts[part], self.parts[part + 1]);
            let (from, to) = (self.starts[first], self.starts[end]);
            let bytes: u64 = (0..layers)
                .map(|layer| self.offset(layer, end) - self.offset(layer, first))
                .sum();
            let boxes = SAMPLE_OVERHEAD * (to.frame - from.frame + to.audio - from.audio) as u64
                + CHUNK_OVERHEAD * (end - first) as u64;
            Rate::of(
                bytes + boxes,
                self.part_duration(part)
                    .max(PART_DURATION.min(self.duration()) / 2),
            )
        };
        (0..self.parts())
            .map(rate)
            .max()
            .unwrap_or_default()
            .max(self.rate(layers))
    }

    /// The master playlist of the rungs that `is_shown` picks by their layers. `query` is added to
    /// each URL.
    pub fn master_playlist(&self, is_shown: impl Fn(usize) -> bool, query: &str) -> String {
        let mut text = String::from("#EXTM3U\n#EXT-X-VERSION:7\n");
        for layers in (1..=self.rungs()).filter(|layers| is_shown(*layers)) {
            let format = &self.manifest.layers[layers - 1].format;
            let audio = self
                .manifest
                .audio
                .as_ref()
                .map_or(String::new(), |audio| format!(",{}", audio.codec));
            let codecs = format.video_codec().filter(|codec| {
                codec
                    .bytes()
                    .all(|b| b.is_ascii_alphanumeric() || b == b'.')
            });
            let codecs =
                codecs.map_or(String::new(), |video| format!(",CODECS=\"{video}{audio}\""));
            let _infallible = writeln!(
                text,
                "#EXT-X-STREAM-INF:BANDWIDTH={},AVERAGE-BANDWIDTH={},RESOLUTION={}x{}{codecs}\n{}{query}",
                self.peak_rate(layers).0,
                self.rate(layers).0,
                format.width,
                format.height,
                PackedResource::Playlist(layers),
            );
        }
        text
    }

    pub fn media_playlist(&self, layers: usize, query: &str) -> String {
        let longest = (0..self.parts())
            .map(|part| self.part_duration(part).as_secs_f64())
            .fold(1.0, f64::max)
            .round();
        let mut text = format!(
            "#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-TARGETDURATION:{longest}\n#EXT-X-PLAYLIST-TYPE:VOD\n"
        );
        let _infallible = writeln!(
            text,
            "#EXT-X-MAP:URI=\"{}{query}\"",
            PackedResource::Initialization(layers)
        );
        for part in 0..self.parts() {
            let _infallible = writeln!(
                text,
                "#EXTINF:{:.6},\n{}{query}",
                self.part_duration(part).as_secs_f64(),
                PackedResource::Part(layers, part)
            );
        }
        text + "#EXT-X-ENDLIST\n"
    }

    pub fn initialization(&self, layers: usize) -> Vec<u8> {
        mp4::initialization(&self.formats(Cut::whole(layers)))
    }

    pub fn assemble_part(&self, layers: usize, part: usize) -> Assembly {
        self.assemble_fragment(
            layers,
            part as u32 + 1,
            self.parts[part]..self.parts[part + 1],
        )
    }
}
