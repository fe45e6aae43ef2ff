//! Decodes an MC-FGS stream into raw pictures, several groups at a time.
//!
//! Each group's base is decoded by an ffmpeg of its own. So groups are independent, and a loss in one
//! cannot shift the pictures of the next.

use std::io::{Read, Seek, Write};
use std::iter;

use anyhow::{Context, ensure};
use strata_codec::{Codec, VERSION};

use super::groups::{Group, Grouper};
use super::receiver::{Arrival, Delivery};
use super::remux::Remux;
use crate::heap;
use crate::media::frames::{ElementaryStream, Stamp, StreamRole};
use crate::pack::{FfmpegCommand, codec_for, threads_for};
use crate::parallel::map_in_order;

/// A fragment of the output has so many pictures, which keeps its audio close to them.
const FRAGMENT_PICTURES: usize = 5;

/// The groups that had bitplanes, and how many of them were shown without, for a damaged base.
#[derive(Default)]
pub struct Shortfall {
    pub groups: usize,
    pub bare_groups: usize,
}

struct DecodedGroup {
    pictures: Vec<u8>,
    /// When each is presented.
    times: Vec<f64>,
    audio: Vec<Arrival>,
    /// Whether its bitplanes could be added, if it had any.
    is_enhanced: Option<bool>,
}

/// Writes a fragmented MP4 of the pictures and the audio to `out`.
pub fn write_pictures(
    streams: &[ElementaryStream],
    mut deliveries: impl Iterator<Item = anyhow::Result<Delivery>> + Send,
    mut out: impl Write,
) -> anyhow::Result<Shortfall> {
    for version in streams
        .iter()
        .filter_map(|stream| stream.format.group_version())
    {
        ensure!(
            version == u32::from(VERSION),
            "its bitplanes have version {version}, and this strata reads version {VERSION}; upgrade strata"
        );
    }
    let of_role = |role| streams.iter().find(|stream| stream.role == role);
    let video = of_role(StreamRole::Video).context("it has bitplanes, but no video")?;
    let codec = codec_for((video.format.width, video.format.height));
    ensure!(codec.longest_group() > 0, "its resolution is invalid");
    // The entry keeps its size and its colours.
    let mut raw = video.clone();
    raw.format
        .entry
        .get_mut(4..8)
        .context("its video is damaged")?
        .copy_from_slice(b"I420");
    let mut remux = Remux::new(
        [raw]
            .into_iter()
            .chain(of_role(StreamRole::Audio).cloned())
            .collect(),
    );
    out.write_all(&remux.initialization())?;

    let mut grouper = Grouper::new(streams, codec.longest_group());
    let groups = iter::from_fn(|| {
        loop {
            if let Some(group) = grouper.take() {
                return Some(Ok(group));
            }
            match deliveries.next()? {
                Ok(delivery) => grouper.add(delivery),
                Err(error) => return Some(Err(error)),
            }
        }
    });
    heap::keep_freed_memory();
    let mut shortfall = Shortfall::default();
    let decode = |group| decode(codec, video, group);
    map_in_order(threads_for(codec), groups, decode, |group| {
        shortfall.groups += usize::from(group.is_enhanced.is_some());
        shortfall.bare_groups += usize::from(group.is_enhanced == Some(false));
        write_group(group, codec.size.picture_length(), &mut remux, &mut out)
    })?;
    Ok(shortfall)
}

fn decode(
    codec: Codec,
    video: &ElementaryStream,
    mut group: Group,
) -> anyhow::Result<DecodedGroup> {
    let is_intact = group.is_intact();
    group.frames.retain(|frame| frame.is_whole);
    group.frames.iter_mut().for_each(|frame| frame.stream = 0);
    let mut times: Vec<f64> = group
        .frames
        .iter()
        .map(|frame| frame.stamp.present)
        .collect();
    times.sort_by(f64::total_cmp);

    let (mut remux, mut pictures) = (Remux::new(vec![video.clone()]), Vec::new());
    if let Some(fragment) = remux.fragment(group.frames, f64::MAX) {
        let mut file = tempfile::tempfile()?;
        file.write_all(&[remux.initialization(), fragment].concat())?;
        file.rewind()?;
        let mut ffmpeg = FfmpegCommand::ffmpeg()
            .words(
                "-threads 1 -probesize 32 -f mp4 -i pipe:0 -vsync passthrough -f rawvideo pipe:1",
            )
            .stdin(file)
            .spawn()?;
        pictures.reserve_exact(times.len() * codec.size.picture_length());
        let most = pictures.capacity() as u64;
        (&mut ffmpeg.output).take(most).read_to_end(&mut pictures)?;
        // What the network has damaged is shown as far as it goes.
        if is_intact && (pictures.len() as u64) < most {
            ffmpeg.finish().context("cannot decode the base layer")?;
        }
    }
    let has_bitplanes = !group.bitplanes.is_empty();
    Ok(DecodedGroup {
        is_enhanced: has_bitplanes.then(|| codec.decode(&mut pictures, &group.bitplanes).is_ok()),
        pictures,
        times,
        audio: group.audio,
    })
}

fn write_group(
    group: DecodedGroup,
    picture_length: usize,
    remux: &mut Remux,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let audio = group.audio.into_iter();
    let mut arrivals: Vec<Arrival> = audio.map(|audio| Arrival { stream: 1, ..audio }).collect();
    let pictures = group.pictures.chunks_exact(picture_length);
    for (number, (picture, time)) in pictures.zip(group.times).enumerate() {
        if number > 0 && number % FRAGMENT_PICTURES == 0 {
            out.write_all(
                &remux
                    .fragment(std::mem::take(&mut arrivals), time)
                    .unwrap_or_default(),
            )?;
        }
        arrivals.push(Arrival {
            stream: 0,
            number: number as u32,
            stamp: Stamp {
                decode: time,
                present: time,
                is_key: true,
            },
            bytes: picture.to_vec(),
            is_whole: true,
        });
    }
    Ok(out.write_all(&remux.fragment(arrivals, f64::MAX).unwrap_or_default())?)
}
