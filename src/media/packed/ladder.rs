//! An HLS ladder (RFC 8216) whose rungs are fragments assembled from the same layers.

use std::fmt::Write;
use std::ops::Range;
use std::time::Duration;

use super::assembly::TrackSet;
use super::layout::size_of;
use super::renditions::RenditionGroups;
use super::subtitles::web_vtt;
use super::{Cut, HlsRendition, PackedResource, PackedTitle};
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
        if self.manifest.mode.has_bitplanes() {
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
            let frame = self.starts[chunk].sample;
            let is_key = self.index.chunks[chunk] > 0
                && self.index.frames[frame].is_key
                && self.index.pieces[0][frame] > 0;
            if is_key && self.time(chunk) >= self.time(starts[starts.len() - 1]) + PART_DURATION {
                starts.push(chunk);
            }
        }
        starts.push(self.chunks());
        starts
    }

    pub(super) fn part_chunks(&self, part: usize) -> Range<usize> {
        self.parts[part]..self.parts[part + 1]
    }

    pub fn has_rendition(&self, rendition: HlsRendition) -> bool {
        match rendition {
            HlsRendition::Rung(layers) => (1..=self.rungs()).contains(&layers),
            HlsRendition::Audio(track) => {
                self.has_audio_renditions() && track < self.index.audio.len()
            }
            HlsRendition::Subtitles(track) => track < self.subtitles.len(),
        }
    }

    /// Players cannot switch from audio that is in the video's fragments to audio that is not.
    fn has_audio_renditions(&self) -> bool {
        self.index.audio.len() > 1
    }

    /// Subtitles are one part, and audio has none where it has no samples.
    pub fn has_part(&self, rendition: HlsRendition, part: usize) -> bool {
        self.has_rendition(rendition)
            && part < self.parts()
            && match rendition {
                HlsRendition::Rung(_) => true,
                HlsRendition::Audio(track) => {
                    !self.audio_in(track, self.part_chunks(part)).is_empty()
                }
                HlsRendition::Subtitles(_) => part == 0,
            }
    }

    /// The layers that a rendition's fragments are read from, and the tracks that they have.
    pub(super) fn contents(&self, rendition: HlsRendition) -> (Cut, TrackSet) {
        let (layers, has_video, audio) = match rendition {
            HlsRendition::Rung(layers) if self.has_audio_renditions() => (layers, true, 0..0),
            HlsRendition::Rung(layers) => (layers, true, 0..self.index.audio.len()),
            HlsRendition::Audio(track) => (1, false, track..track + 1),
            HlsRendition::Subtitles(_) => (1, false, 0..0),
        };
        (
            Cut::whole(layers),
            TrackSet {
                has_video,
                audio,
                subtitles: 0,
            },
        )
    }

    /// A player takes one audio track, at worst the largest. These are the samples of that one in
    /// `chunks`, and the bytes of the others.
    fn played_audio(&self, chunks: &Range<usize>) -> (usize, u64) {
        let tracks = (0..self.index.audio.len()).map(|track| self.audio_in(track, chunks.clone()));
        let sizes = tracks.map(|samples| (size_of(samples), samples.len()));
        let (largest, samples) = sizes.clone().max().unwrap_or_default();
        (samples, sizes.map(|(size, _)| size).sum::<u64>() - largest)
    }

    /// Of a rung with one audio track.
    fn average_rate(&self, layers: usize) -> Rate {
        let (_, unplayed) = self.played_audio(&(0..self.chunks()));
        self.rate(layers) - Rate::of(unplayed, self.duration())
    }

    fn part_duration(&self, part: usize) -> Duration {
        self.time(self.parts[part + 1])
            .saturating_sub(self.time(self.parts[part]))
    }

    /// The highest rate of any part. A short last one counts as a full one, as in section 4.1.
    pub fn peak_rate(&self, layers: usize) -> Rate {
        let rate = |part: usize| {
            let (first, end) = (self.parts[part], self.parts[part + 1]);
            let (audio_samples, unplayed) = self.played_audio(&(first..end));
            let bytes: u64 = (0..layers)
                .map(|layer| self.offset(layer, end) - self.offset(layer, first))
                .sum();
            let boxes = SAMPLE_OVERHEAD * (self.frames_in(first..end).len() + audio_samples) as u64
                + CHUNK_OVERHEAD * (end - first) as u64;
            Rate::of(
                bytes - unplayed + boxes,
                self.part_duration(part)
                    .max(PART_DURATION.min(self.duration()) / 2),
            )
        };
        (0..self.parts())
            .map(rate)
            .max()
            .unwrap_or_default()
            .max(self.average_rate(layers))
    }

    /// The master playlist of the rungs that `is_shown` picks by their layers. `query` is added to
    /// each URL.
    pub fn master_playlist(&self, is_shown: impl Fn(usize) -> bool, query: &str) -> String {
        let RenditionGroups { lines, attributes } = RenditionGroups::of(&self.manifest, query);
        let mut text = format!("#EXTM3U\n#EXT-X-VERSION:7\n{lines}");
        let mut audio: Vec<_> = self
            .manifest
            .audio_tracks()
            .map(|audio| format!(",{}", audio.codec))
            .collect();
        audio.sort();
        audio.dedup();
        let audio = audio.concat();
        for layers in (1..=self.rungs()).filter(|layers| is_shown(*layers)) {
            let format = &self.manifest.layers[layers - 1].format;
            let codecs = format.video_codec().filter(|codec| {
                codec
                    .bytes()
                    .all(|b| b.is_ascii_alphanumeric() || b == b'.')
            });
            let codecs =
                codecs.map_or(String::new(), |video| format!(",CODECS=\"{video}{audio}\""));
            let _infallible = writeln!(
                text,
                "#EXT-X-STREAM-INF:BANDWIDTH={},AVERAGE-BANDWIDTH={},RESOLUTION={}x{}{codecs}{attributes}\n{}{query}",
                self.peak_rate(layers).0,
                self.average_rate(layers).0,
                format.width,
                format.height,
                PackedResource::Playlist(HlsRendition::Rung(layers)),
            );
        }
        text
    }

    /// The parts that a rendition has, each with its seconds.
    fn listed_parts(&self, rendition: HlsRendition) -> Vec<(usize, f64)> {
        if let HlsRendition::Subtitles(_) = rendition {
            return vec![(0, self.duration().as_secs_f64())];
        }
        let (mut listed, mut duration) = (Vec::new(), Duration::ZERO);
        for part in 0..self.parts() {
            // The time of a missing part goes to the next, so that later ones keep their places.
            duration += self.part_duration(part);
            if self.has_part(rendition, part) {
                listed.push((part, std::mem::take(&mut duration).as_secs_f64()));
            }
        }
        listed
    }

    pub fn media_playlist(&self, rendition: HlsRendition, query: &str) -> String {
        let parts = self.listed_parts(rendition);
        let longest = parts
            .iter()
            .map(|(_, seconds)| *seconds)
            .fold(1.0, f64::max)
            .round();
        let mut text = format!(
            "#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-TARGETDURATION:{longest}\n#EXT-X-PLAYLIST-TYPE:VOD\n"
        );
        if !matches!(rendition, HlsRendition::Subtitles(_)) {
            let initialization = PackedResource::Initialization(rendition);
            let _infallible = writeln!(text, "#EXT-X-MAP:URI=\"{initialization}{query}\"");
        }
        for (part, seconds) in parts {
            let part = PackedResource::Part(rendition, part);
            let _infallible = writeln!(text, "#EXTINF:{seconds:.6},\n{part}{query}");
        }
        text + "#EXT-X-ENDLIST\n"
    }

    /// Of a rung or an audio rendition.
    pub fn initialization(&self, rendition: HlsRendition) -> Vec<u8> {
        let (cut, tracks) = self.contents(rendition);
        mp4::initialization(&self.formats(cut, &tracks))
    }

    /// The one part of a subtitle rendition, on the clock of the fragments.
    pub fn subtitle_part(&self, track: usize) -> String {
        let lead = (self.fragment_lead() * 1000.0).round() as u64;
        web_vtt(&self.index.subtitles[track], lead)
    }
}
