//! Writes the layers and the index of a title, frame by frame.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use xxhash_rust::xxh3::Xxh3;

use super::JobContext;
use super::local::LocalTrack;
use crate::media::Medium;
use crate::media::mp4::{Sample, TrackFormat};
use crate::media::packed::{
    AudioEntry, AudioIndex, FrameIndex, LayerEntry, Mode, PackedFile, PackedManifest, PackedTitle,
};

/// A chunk ends at a keyframe, or when it has this many seconds or bytes. One of MC-FGS is a whole group.
const CHUNK_SECONDS: f64 = 0.5;
const CHUNK_BYTES: usize = 2 << 20;

/// An audio track, and how much of it has been written.
struct AudioSource {
    local: LocalTrack,
    written: AudioIndex,
    ticks: u64,
}

impl AudioSource {
    fn is_done(&self) -> bool {
        self.written.samples.len() == self.local.track.samples.len()
    }

    fn seconds(&self) -> f64 {
        self.ticks as f64 / f64::from(self.local.track.format.timescale)
    }
}

/// By how many seconds a track's edit moves it.
fn shift(format: &TrackFormat) -> f64 {
    (format.edit.delay as f64 - format.edit.skip as f64) / f64::from(format.timescale)
}

pub struct TitleWriter<'a> {
    work: &'a JobContext<'a>,
    formats: Vec<TrackFormat>,
    files: Vec<BufWriter<File>>,
    audio: Vec<AudioSource>,
    index: FrameIndex,
    digest: Xxh3,
    /// The open chunk's pieces of the base layer, which follow its audio.
    base: Vec<u8>,
    /// The frames, ticks and bytes of the open chunk.
    open: (u32, u64, usize),
    video_ticks: u64,
}

impl<'a> TitleWriter<'a> {
    /// There is one of `formats` for each layer. `with_audio` is an MP4 that has the audio, if any.
    pub fn new(
        work: &'a JobContext<'a>,
        formats: Vec<TrackFormat>,
        with_audio: &Path,
    ) -> anyhow::Result<Self> {
        let files =
            (0..formats.len()).map(|layer| File::create(unnamed(work, layer)).map(BufWriter::new));
        let audio = match work.input.audio {
            Some(_) => LocalTrack::all(with_audio, Medium::Audio)?,
            None => Vec::new(),
        };
        ensure!(
            audio.len() == work.input.audio_tracks().len(),
            "the input is truncated or damaged: one of its audio tracks has no samples"
        );
        let source = |local| AudioSource {
            local,
            written: AudioIndex::default(),
            ticks: 0,
        };
        Ok(Self {
            files: files.collect::<Result<_, _>>()?,
            audio: audio.into_iter().map(source).collect(),
            index: FrameIndex {
                pieces: vec![Vec::new(); formats.len()],
                subtitles: work
                    .subtitles
                    .iter()
                    .map(|track| track.cues.clone())
                    .collect(),
                ..FrameIndex::default()
            },
            digest: Xxh3::new(),
            base: Vec::new(),
            open: (0, 0, 0),
            video_ticks: 0,
            work,
            formats,
        })
    }

    fn seconds(&self, ticks: u64) -> f64 {
        ticks as f64 / f64::from(self.formats[0].timescale)
    }

    /// Adds the next frame in decoding order, with its piece for each layer.
    pub fn add(&mut self, frame: Sample, pieces: &[&[u8]]) -> anyhow::Result<()> {
        let (frames, ticks, bytes) = self.open;
        let is_full = self.seconds(ticks) >= CHUNK_SECONDS || bytes >= CHUNK_BYTES;
        if frames > 0 && (frame.is_key || is_full && self.work.job.mode != Mode::McFgs) {
            self.close_chunk(self.seconds(self.video_ticks))?;
        }
        for (layer, piece) in pieces.iter().enumerate() {
            self.index.pieces[layer].push(piece.len().try_into()?);
            self.digest.update(piece);
            self.open.2 += piece.len();
            if layer == 0 {
                self.base.extend_from_slice(piece)
            } else {
                self.files[layer].write_all(piece)?
            }
        }
        self.index.frames.push(Sample { size: 0, ..frame });
        (self.open.0, self.open.1) = (self.open.0 + 1, self.open.1 + u64::from(frame.duration));
        self.video_ticks += u64::from(frame.duration);
        self.work
            .progress
            .set_position((self.seconds(self.video_ticks) * 1000.0) as u64);
        Ok(())
    }

    /// Writes the audio up to `end` seconds of the video's own time, and then the frames.
    fn close_chunk(&mut self, end: f64) -> anyhow::Result<()> {
        let (end, mut counts) = (end + shift(&self.formats[0]).max(0.0), Vec::new());
        for audio in &mut self.audio {
            let before = audio.written.samples.len();
            while !audio.is_done() && audio.seconds() + shift(&audio.local.track.format) < end {
                let (sample, bytes) = audio.local.sample(audio.written.samples.len())?;
                self.files[0].write_all(&bytes)?;
                self.digest.update(&bytes);
                audio.ticks += u64::from(sample.duration);
                audio.written.samples.push(sample);
            }
            counts.push((audio.written.samples.len() - before) as u32);
        }
        self.files[0].write_all(&std::mem::take(&mut self.base))?;
        let frames = std::mem::take(&mut self.open).0;
        if frames > 0 || counts.iter().any(|count| *count > 0) {
            self.index.chunks.push(frames);
            for (audio, count) in self.audio.iter_mut().zip(counts) {
                audio.written.chunks.push(count);
            }
        }
        Ok(())
    }

    /// Writes the index, and gives the files their names.
    pub fn finish(mut self) -> anyhow::Result<PackedTitle> {
        let (job, mut end) = (self.work.job, self.seconds(self.video_ticks));
        ensure!(
            !self.index.frames.is_empty(),
            "the input has no frames that can be read"
        );
        let stated = self
            .work
            .input
            .duration
            .map(|duration| duration.as_secs_f64())
            // Some muxers write the largest number that fits for a duration that they do not know.
            .filter(|seconds| *seconds < 12.0 * 3600.0)
            .unwrap_or(0.0);
        let mut length = end;
        while self.open.0 > 0 || !self.audio.iter().all(AudioSource::is_done) {
            end += CHUNK_SECONDS;
            self.close_chunk(end)?;
        }
        let mut audio_entries = Vec::new();
        for (audio, input) in self.audio.drain(..).zip(self.work.input.audio_tracks()) {
            length = length.max(audio.seconds());
            self.index.audio.push(audio.written);
            audio_entries.push(AudioEntry {
                codec: input.codec.into(),
                format: audio.local.track.format,
                label: input.label.clone(),
            });
        }
        ensure!(
            length >= 0.9 * stated - 0.5,
            "the input is truncated: its header says {stated:.1} s, but it contains {length:.1} s"
        );
        self.files.iter_mut().try_for_each(Write::flush)?;
        if job.mode == Mode::Fgs {
            self.drop_slices_beyond_the_most(length);
        }

        let mut audio_entries = audio_entries.into_iter();
        let mut manifest = PackedManifest {
            format: 0,
            id: String::new(),
            mode: job.mode,
            max_rate: job.max_rate.filter(|_| job.mode.has_bitplanes()),
            index: PackedFile::default(),
            index_crc32: 0,
            audio: audio_entries.next(),
            alternate_audio: audio_entries.collect(),
            subtitles: self
                .work
                .subtitles
                .iter()
                .map(|track| track.entry.clone())
                .collect(),
            layers: Vec::new(),
            versions: Vec::new(),
        };
        manifest.format = manifest.oldest_format();
        let index = self.index.encode(manifest.format);
        self.digest.update(&index);
        self.digest
            .update(&serde_json::to_vec(&(&self.formats, job.max_rate))?);
        if manifest.has_track_choices() {
            // A stream's ETag has the id in it, and must change with a track's label.
            self.digest.update(&serde_json::to_vec(&manifest)?);
        }
        manifest.id = format!("{:016x}", self.digest.digest());
        for (layer, format) in self.formats.into_iter().enumerate() {
            let (name, path) = (
                format!("layer-{}.{}.bin", layer + 1, manifest.id),
                unnamed(self.work, layer),
            );
            let size = fs::metadata(&path)?.len();
            fs::rename(path, self.work.folder.join(&name))?;
            manifest.layers.push(LayerEntry {
                file: PackedFile { name, size },
                format,
            });
        }
        manifest.index = PackedFile {
            name: format!("index.{}.bin", manifest.id),
            size: index.len() as u64,
        };
        manifest.index_crc32 = crc32fast::hash(&index);
        fs::write(self.work.folder.join(&manifest.index.name), &index)?;
        // Read back as the proxy will, so that nothing is written which it would refuse.
        let checked = PackedManifest::parse(&serde_json::to_vec(&manifest)?)
            .and_then(|manifest| PackedTitle::open(manifest, &index));
        let title = checked.context("the input exceeds the limits of a packed title")?;
        if let Some(most) = title.manifest.max_rate {
            let lowest = title.rate(2);
            ensure!(
                most >= lowest,
                "--max-rate is below {lowest}, the lowest enhanced bitrate of this video with any audio"
            );
        }
        Ok(title)
    }

    /// Keeps the slices up to the first that reaches `--max-rate`.
    fn drop_slices_beyond_the_most(&mut self, seconds: f64) {
        let most = self
            .work
            .job
            .max_rate
            .map_or(f64::MAX, |rate| rate.0 as f64 / 8.0 * seconds);
        let mut total: f64 = self
            .index
            .audio
            .iter()
            .flat_map(|audio| &audio.samples)
            .map(|sample| f64::from(sample.size))
            .sum();
        let needed = self.index.pieces.iter().take_while(|pieces| {
            let before = total;
            total += pieces.iter().copied().map(f64::from).sum::<f64>();
            before < most
        });
        let layers = needed.count().max(2);
        self.index.pieces.truncate(layers);
        self.formats.truncate(layers);
    }
}

/// Where a layer is written until the title's id is known.
fn unnamed(work: &JobContext<'_>, layer: usize) -> PathBuf {
    work.scratch.join(format!("layer-{layer}"))
}
