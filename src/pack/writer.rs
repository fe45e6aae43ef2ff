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
    self, AudioEntry, FORMAT, FrameIndex, IndexChunk, LayerEntry, Mode, PackedManifest, PackedTitle,
};

/// A chunk ends at a keyframe, or when it has this many seconds or bytes.
const CHUNK_SECONDS: f64 = 0.5;
const CHUNK_BYTES: usize = 2 << 20;

pub struct TitleWriter<'a> {
    work: &'a JobContext<'a>,
    formats: Vec<TrackFormat>,
    files: Vec<BufWriter<File>>,
    audio: Option<LocalTrack>,
    index: FrameIndex,
    digest: Xxh3,
    /// The open chunk's pieces of the base layer, which follow its audio.
    base: Vec<u8>,
    /// The frames, ticks and bytes of the open chunk.
    open: (u32, u64, usize),
    video_ticks: u64,
    audio_ticks: u64,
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
        Ok(Self {
            files: files.collect::<Result<_, _>>()?,
            audio: work
                .input
                .audio
                .map_or(Ok(None), |_| LocalTrack::open(with_audio, Medium::Audio))?,
            index: FrameIndex {
                pieces: vec![Vec::new(); formats.len()],
                ..FrameIndex::default()
            },
            digest: Xxh3::new(),
            base: Vec::new(),
            open: (0, 0, 0),
            video_ticks: 0,
            audio_ticks: 0,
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
        if frames > 0
            && (frame.is_key || self.seconds(ticks) >= CHUNK_SECONDS || bytes >= CHUNK_BYTES)
        {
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
        let shift = |format: &TrackFormat| {
            (format.edit.delay as f64 - format.edit.skip as f64) / f64::from(format.timescale)
        };
        let before = self.index.audio.len();
        while let Some(audio) = &self.audio
            && self.index.audio.len() < audio.track.samples.len()
            && self.audio_ticks as f64 / f64::from(audio.track.format.timescale)
                + shift(&audio.track.format)
                < end + shift(&self.formats[0]).max(0.0)
        {
            let (sample, bytes) = audio.sample(self.index.audio.len())?;
            self.files[0].write_all(&bytes)?;
            self.digest.update(&bytes);
            self.audio_ticks += u64::from(sample.duration);
            self.index.audio.push(sample);
        }
        self.files[0].write_all(&std::mem::take(&mut self.base))?;
        let chunk = IndexChunk {
            frames: std::mem::take(&mut self.open).0,
            audio: (self.index.audio.len() - before) as u32,
        };
        self.index
            .chunks
            .extend((chunk.frames + chunk.audio > 0).then_some(chunk));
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
        while self.open.0 > 0
            || self
                .audio
                .as_ref()
                .is_some_and(|audio| self.index.audio.len() < audio.track.samples.len())
        {
            end += CHUNK_SECONDS;
            self.close_chunk(end)?;
        }
        if let Some(audio) = &self.audio {
            length = length.max(self.audio_ticks as f64 / f64::from(audio.track.format.timescale));
        }
        ensure!(
            length >= 0.9 * stated - 0.5,
            "the input is cut off: it says {stated:.1} s, and has {length:.1} s"
        );
        self.files.iter_mut().try_for_each(Write::flush)?;
        if job.mode == Mode::Fgs {
            self.drop_slices_beyond_the_most(length);
        }

        let index = self.index.encode();
        self.digest.update(&index);
        self.digest
            .update(&serde_json::to_vec(&(&self.formats, job.max_rate))?);
        let id = format!("{:016x}", self.digest.digest());
        let mut layers = Vec::new();
        for (layer, format) in self.formats.into_iter().enumerate() {
            let (name, path) = (
                format!("layer-{}.{id}.bin", layer + 1),
                unnamed(self.work, layer),
            );
            layers.push(LayerEntry {
                file: packed::PackedFile {
                    size: fs::metadata(&path)?.len(),
                    name: name.clone(),
                },
                format,
            });
            fs::rename(path, self.work.folder.join(name))?;
        }
        let file = packed::PackedFile {
            name: format!("index.{id}.bin"),
            size: index.len() as u64,
        };
        fs::write(self.work.folder.join(&file.name), &index)?;
        let codec = self.work.input.audio.map(|(codec, _)| codec.to_owned());
        let audio = self.audio.zip(codec).map(|(audio, codec)| AudioEntry {
            codec,
            format: audio.track.format,
        });
        let (max_rate, index_crc32) = (
            job.max_rate.filter(|_| job.mode == Mode::Fgs),
            crc32fast::hash(&index),
        );
        let manifest = PackedManifest {
            format: FORMAT,
            id,
            mode: job.mode,
            max_rate,
            index: file,
            index_crc32,
            audio,
            layers,
            versions: Vec::new(),
        };
        // Read back as the proxy will, so that nothing is written which it would refuse.
        let checked = PackedManifest::parse(&serde_json::to_vec(&manifest)?)
            .and_then(|manifest| PackedTitle::open(manifest, &index));
        checked.context("the input is beyond what a packed title can hold")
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
