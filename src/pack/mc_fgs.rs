//! Motion-compensated fine-grained scalability: an H.264 base, and what it misses as one string of
//! bytes for each keyframe interval.
//!
//! Where the slices end depends on all groups, so they go through a scratch file first.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use strata_codec::{Codec, Size, VERSION};

use super::JobContext;
use super::ffmpeg::{FfmpegCommand, FfmpegProcess};
use super::local::{self, LocalTrack};
use super::slicing::{self, PassEnds};
use super::writer::TitleWriter;
use crate::heap;
use crate::media::Medium;
use crate::media::mp4::{TrackFormat, group_entry};
use crate::media::packed::{Cut, PackedTitle, Slice};
use crate::parallel::map_in_order;
use crate::units::Rate;

/// x264's quality for the base, unless its bitrate is given. It comes to 33 to 38 dB.
const BASE_CRF: u32 = 38;

/// Without `--base-rate`, the base gets at most this share of `--max-rate`.
const BASE_SHARE: f64 = 0.25;

/// Without `--max-rate`, the slices have so many times the bytes of the base. That adds about 10 dB.
const SLICES_OVER_BASE: u64 = 11;

/// A group may take so many times its share of the slices.
const LEEWAY: f64 = 1.5;

const GROUP_SECONDS: f64 = 2.0;

/// Threads are added only while their groups together stay within so many luma samples, each of
/// which takes up to ten bytes.
const SAMPLES_AT_ONCE: usize = 400_000_000;

pub fn codec_for((width, height): (u16, u16)) -> Codec {
    Codec::new(Size {
        width: width.into(),
        height: height.into(),
    })
}

/// How many groups to work on at once.
pub fn threads_for(codec: Codec) -> usize {
    let samples = codec.longest_group() * codec.size.width * codec.size.height;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    (SAMPLES_AT_ONCE / samples.max(1)).clamp(1, cores.min(16))
}

pub fn pack(work: &JobContext<'_>) -> anyhow::Result<PackedTitle> {
    heap::keep_freed_memory();
    let (input, job) = (&work.input, work.job);
    let mut base = Base::encode(work, job.base_rate)?;
    let seconds = base.video.track.samples.len() as f64 / input.frames_per_second();
    if let (None, Some(most)) = (job.base_rate, job.max_rate)
        && base.size() as f64 > BASE_SHARE * bytes_in(most, seconds)
    {
        base = Base::encode(work, Some(most.scaled(BASE_SHARE)))?;
    }
    let most = match job.max_rate {
        Some(most) => {
            (bytes_in(most, seconds) as u64).saturating_sub(base.size() + base.audio_size()?)
        }
        None => SLICES_OVER_BASE * base.size(),
    };
    let mut bitplanes = tempfile::tempfile_in(work.scratch)?;
    let groups = encode_groups(work, &base, most, &mut bitplanes)?;
    bitplanes.rewind()?;

    work.step("slicing");
    let (points, format) = (
        slicing::cut_points(&groups, base.size(), most),
        &base.video.track.format,
    );
    let slice_format = TrackFormat {
        entry: group_entry(VERSION),
        ..format.clone()
    };
    let formats = [vec![format.clone()], vec![slice_format; points.len()]].concat();
    let mut writer = TitleWriter::new(work, formats, &base.path)?;
    for (frames, ends) in base.groups.iter().zip(&groups) {
        let mut bytes = vec![0; ends[ends.len() - 1]];
        bitplanes.read_exact(&mut bytes)?;
        for number in frames.clone() {
            let (sample, frame) = base.video.sample(number)?;
            let (mut pieces, mut start) = (vec![&frame[..]], 0);
            for point in &points {
                let end = if sample.is_key { point.within(ends) } else { 0 };
                pieces.push(&bytes[std::mem::replace(&mut start, end)..end]);
            }
            writer.add(sample, &pieces)?;
        }
    }
    writer.finish()
}

fn bytes_in(rate: Rate, seconds: f64) -> f64 {
    rate.0 as f64 / 8.0 * seconds
}

/// Writes the groups to `out`, end to end, with enough bytes for slices of `most` together.
fn encode_groups(
    work: &JobContext<'_>,
    base: &Base,
    most: u64,
    out: &mut File,
) -> anyhow::Result<Vec<PassEnds>> {
    let (codec, mut groups) = (codec_for(work.input.size), Vec::new());
    let (frames, size) = (base.video.track.samples.len() as f64, base.size() as f64);
    let encode = |group: GroupPictures| {
        let by_time = group.frames.len() as f64 / frames;
        let by_difficulty = base.size_of(group.frames.clone()) as f64 / size;
        let limit = LEEWAY * by_time.max(by_difficulty) * most as f64;
        let encoded = codec.encode(&group.source, &group.base, limit as usize)?;
        Ok((group.frames.end, encoded))
    };
    work.step("encoding bitplanes");
    map_in_order(
        threads_for(codec),
        base.pictures(work)?,
        encode,
        |(done, encoded)| {
            show_progress(work, done);
            groups.push(encoded.pass_ends);
            Ok(out.write_all(&encoded.bytes)?)
        },
    )?;
    Ok(groups)
}

/// Of all planes and frames together, for a `cut` of the `title` that has just been packed.
pub fn mean_squared_error(
    work: &JobContext<'_>,
    title: &PackedTitle,
    cut: Cut,
) -> anyhow::Result<f64> {
    let (codec, base) = (codec_for(work.input.size), Base::open(work)?);
    let assembly = title.assemble(cut);
    let squared_error = |(chunk, mut group): (usize, GroupPictures)| {
        let mut bitplanes = Vec::new();
        for slice in assembly.slices(title, chunk) {
            if let Slice::Layer(layer @ 1.., range) = slice {
                bitplanes.extend(&local::read_chunk(title, &work.folder, layer, chunk)?[range]);
            }
        }
        codec.decode(&mut group.base, &bitplanes)?;
        let pairs = group.base.iter().zip(&group.source);
        let error: u64 = pairs.map(|(a, b)| u64::from(a.abs_diff(*b)).pow(2)).sum();
        Ok((group.frames.end, error))
    };
    let groups = (0..)
        .zip(base.pictures(work)?)
        .map(|(chunk, group)| Ok((chunk, group?)));
    let mut sum = 0.0;
    work.step("measuring");
    map_in_order(
        threads_for(codec),
        groups,
        squared_error,
        |(done, error)| {
            show_progress(work, done);
            sum += error as f64;
            Ok(())
        },
    )?;
    Ok(sum / (title.frames() * work.input.frame_length()) as f64)
}

fn show_progress(work: &JobContext<'_>, frames: usize) {
    let seconds = frames as f64 / work.input.frames_per_second();
    work.progress.set_position((seconds * 1000.0) as u64);
}

/// The base layer with the audio, as an MP4 in the scratch folder.
struct Base {
    path: PathBuf,
    video: LocalTrack,
    /// The frames of each. They are closed, so they are the same in decoding and presentation order.
    groups: Vec<Range<usize>>,
}

struct GroupPictures {
    frames: Range<usize>,
    source: Vec<u8>,
    base: Vec<u8>,
}

impl Base {
    fn path(scratch: &Path) -> PathBuf {
        scratch.join("base.mp4")
    }

    /// A `rate` takes two passes, since one spends it badly.
    fn encode(work: &JobContext<'_>, rate: Option<Rate>) -> anyhow::Result<Self> {
        let input = &work.input;
        let longest = ((GROUP_SECONDS * input.frames_per_second()).round() as usize)
            .clamp(1, codec_for(input.size).longest_group());
        // The bitplanes win back what the base loses in PSNR, so it spends no bits on looks.
        let x264 = || {
            let settings = format!("-c:v libx264 -preset slow -tune psnr -g {longest}");
            input.pictures(input.size).words(&settings)
        };
        let (path, log) = (Self::path(work.scratch), work.scratch.join("x264"));
        let last_pass = match rate {
            Some(Rate(rate)) => {
                let limits = format!("-b:v {rate} -maxrate {} -bufsize {}", 2 * rate, 4 * rate);
                let pass = |number| {
                    x264()
                        .words(&limits)
                        .words(number)
                        .arg("-passlogfile")
                        .arg(&log)
                };
                pass("-pass 1").write(&path, work.step("analysing"))?;
                pass("-pass 2")
            }
            None => x264().words(&format!("-crf {BASE_CRF}")),
        };
        last_pass
            .words(input.audio_arguments())
            .write(&path, work.step("encoding base layer"))?;
        Self::open(work)
    }

    fn open(work: &JobContext<'_>) -> anyhow::Result<Self> {
        let path = Self::path(work.scratch);
        let (video, mut groups, mut start) = (LocalTrack::video(&path)?, Vec::new(), 0);
        for group in video.track.samples.chunk_by(|_, (next, _)| !next.is_key) {
            groups.push(start..start + group.len());
            start += group.len();
        }
        Ok(Self {
            path,
            video,
            groups,
        })
    }

    /// In bytes, without the audio.
    fn size(&self) -> u64 {
        self.size_of(0..self.video.track.samples.len())
    }

    fn size_of(&self, frames: Range<usize>) -> u64 {
        let samples = self.video.track.samples[frames].iter();
        samples.map(|(sample, _)| u64::from(sample.size)).sum()
    }

    fn audio_size(&self) -> anyhow::Result<u64> {
        let tracks = LocalTrack::all(&self.path, Medium::Audio)?;
        let samples = tracks.iter().flat_map(|audio| &audio.track.samples);
        Ok(samples.map(|(sample, _)| u64::from(sample.size)).sum())
    }

    /// Decodes the input and the base, a group at a time.
    fn pictures(
        &self,
        work: &JobContext<'_>,
    ) -> anyhow::Result<impl Iterator<Item = anyhow::Result<GroupPictures>> + Send> {
        let decoder = FfmpegCommand::ffmpeg()
            .words("-ignore_editlist 1")
            .input(&self.path)
            .words("-map 0:v:0 -vsync passthrough -f rawvideo pipe:1");
        let (mut source, mut base) = (work.input.raw_pictures()?, decoder.spawn()?);
        let length = work.input.frame_length();
        Ok(self.groups.iter().map(move |frames| {
            let read = |decoder: &mut FfmpegProcess| {
                let mut pictures = vec![0; frames.len() * length];
                ensure!(
                    decoder.read_frame(&mut pictures)?,
                    "the input had fewer frames on the second pass"
                );
                Ok(pictures)
            };
            Ok(GroupPictures {
                frames: frames.clone(),
                source: read(&mut source)?,
                base: read(&mut base)?,
            })
        }))
    }
}
