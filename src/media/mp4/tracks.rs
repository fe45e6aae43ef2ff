//! A movie's tracks, sample by sample.

use bytes::Buf;
use serde::{Deserialize, Serialize};

use super::boxes::{Fields, children, find};
use super::movie::{MAX_SAMPLES, Movie, clock, deltas};
use super::sizes::sizes;
use crate::media::Medium;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sample {
    /// In the track's ticks, as is `offset`.
    pub duration: u32,
    /// From decoding to presentation.
    pub offset: i32,
    pub size: u32,
    pub is_key: bool,
}

/// Which part of a track is presented, and when. In the track's ticks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edit {
    /// How long nothing is presented at the start.
    pub delay: u64,
    /// The time in the track at which presentation begins.
    pub skip: u64,
    /// For how long it goes on; zero for to the end.
    pub length: u64,
}

/// All that a player needs to know of a track but its samples.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrackFormat {
    /// Ticks in a second.
    pub timescale: u32,
    pub edit: Edit,
    /// The size on screen; zero for audio and subtitles.
    pub width: u16,
    pub height: u16,
    /// How the picture is turned, as in `tkhd`.
    pub matrix: [i32; 9],
    /// The sample entry, as a whole box.
    #[serde(with = "base64_text")]
    pub entry: Vec<u8>,
}

pub struct Mp4Track {
    pub id: u32,
    pub medium: Medium,
    pub format: TrackFormat,
    /// Those after the format's own, each delayed by all before it.
    pub later_edits: Vec<Edit>,
    /// Each with its offset in the file.
    pub samples: Vec<(Sample, u64)>,
}

impl TrackFormat {
    pub const UPRIGHT: [i32; 9] = [0x1_0000, 0, 0, 0, 0x1_0000, 0, 0, 0, 0x4000_0000];

    /// The body of a box in a visual sample entry.
    pub fn visual_box(&self, kind: &[u8; 4]) -> Option<&[u8]> {
        find(self.entry.get(86..)?, &[kind])
    }

    /// The body of a box in an audio sample entry, and all that follows it. QuickTime has longer
    /// entries, and may put the box inside another.
    pub fn audio_box(&self, kind: &[u8; 4]) -> Option<&[u8]> {
        let at = self.entry.windows(4).position(|own| own == kind)?;
        self.entry.get(at + 4..)
    }

    /// The `AudioSpecificConfig` of an AAC track.
    pub fn aac_configuration(&self) -> Option<&[u8]> {
        self.object_type()
            .filter(|own| matches!(own, 0x40 | 0x66..=0x68))?;
        descriptor(self.decoder_descriptor()?.get(13..)?, 5)
    }

    /// The version of its bitstream, if it is a track of MC-FGS bitplanes.
    pub fn group_version(&self) -> Option<u32> {
        let (kind, version) = (self.entry.get(4..8)?, self.entry.get(16..)?.first_chunk()?);
        (kind == super::GROUP_ENTRY).then(|| u32::from_be_bytes(*version))
    }

    /// How many channels an AAC track has, if they are in a standard layout (ISO/IEC 14496-3,
    /// section 1.6.2.1).
    pub fn aac_channels(&self) -> Option<u8> {
        let bits = u16::from_be_bytes(*self.aac_configuration()?.first_chunk()?);
        match (bits >> 11, bits >> 7 & 0xf, bits >> 3 & 0xf) {
            // An escaped object type or sampling rate moves the layout's bits.
            (31, _, _) | (_, 15, _) => None,
            // Parametric stereo is coded as mono.
            (29, _, 1) => Some(2),
            (_, _, layout @ 1..=6) => Some(layout as u8),
            (_, _, 7) => Some(8),
            _ => None,
        }
    }

    /// Which codec an `mp4a` or `mp4v` entry holds.
    pub fn object_type(&self) -> Option<u8> {
        self.decoder_descriptor()?.first().copied()
    }

    /// The `DecoderConfigDescriptor` in `esds` (ISO/IEC 14496-1, section 7.2.6).
    fn decoder_descriptor(&self) -> Option<&[u8]> {
        let stream = descriptor(self.audio_box(b"esds")?.get(4..)?, 3)?;
        let skipped = stream
            .get(2)
            .filter(|flags| *flags & 0x40 == 0)
            .map(|flags| {
                3 + 2 * usize::from(flags & 0x80 != 0) + 2 * usize::from(flags & 0x20 != 0)
            })?;
        descriptor(stream.get(skipped..)?, 4)
    }

    /// The name of a video codec and its profile, as HLS wants it (RFC 6381).
    pub fn video_codec(&self) -> Option<String> {
        let name = str::from_utf8(self.entry.get(4..8)?).ok()?;
        if let Some([_, profile, constraints, level, ..]) = self.visual_box(b"avcC") {
            Some(format!("{name}.{profile:02x}{constraints:02x}{level:02x}"))
        } else if let Some([_, _, _, _, profile, level, ..]) = self.visual_box(b"vpcC") {
            Some(format!("{name}.{profile:02}.{level:02}.08"))
        } else {
            let record = self.visual_box(b"hvcC")?.get(..13)?;
            let (profile, tier) = (
                record[1] & 0x1f,
                if record[1] & 0x20 == 0 { 'L' } else { 'H' },
            );
            let compatible = (&record[2..]).get_u32().reverse_bits();
            Some(format!(
                "{name}.{profile}.{compatible:X}.{tier}{}.{:02X}",
                record[12], record[6]
            ))
        }
    }
}

/// The body of the descriptor that `bytes` begin with, if it has this `tag`.
fn descriptor(mut bytes: &[u8], tag: u8) -> Option<&[u8]> {
    bytes.try_get_u8().ok().filter(|own| *own == tag)?;
    let digits = bytes.split_off(..bytes.iter().take(4).position(|byte| byte & 0x80 == 0)? + 1)?;
    bytes.get(
        ..digits
            .iter()
            .fold(0, |length, digit| length << 7 | usize::from(digit & 0x7f)),
    )
}

impl Movie<'_> {
    pub(super) fn timescale(&self) -> u32 {
        find(self.0, &[b"mvhd"])
            .and_then(clock)
            .map_or(1, |(timescale, _)| timescale)
    }

    /// How many samples its tables claim to list.
    pub fn sample_count(&self) -> u64 {
        let tables =
            children(self.0).filter_map(|(_, track)| find(track, &[b"mdia", b"minf", b"stbl"]));
        tables.filter_map(sizes).map(|own| own.len() as u64).sum()
    }

    /// The tracks whose tables are valid. Samples in fragments are not among them.
    pub fn tracks(&self) -> impl Iterator<Item = Mp4Track> {
        let timescale = self.timescale();
        children(self.0)
            .filter(|(kind, _)| kind == b"trak")
            .filter_map(move |(_, track)| read_track(track, timescale))
    }
}

pub(super) fn medium(track: &[u8]) -> Option<Medium> {
    Some(match find(track, &[b"mdia", b"hdlr"])?.get(8..12)? {
        b"vide" => Medium::Video,
        b"soun" => Medium::Audio,
        _ => Medium::Other,
    })
}

pub(super) fn read_track(track: &[u8], movie_timescale: u32) -> Option<Mp4Track> {
    let (media, header) = (find(track, &[b"mdia"])?, find(track, &[b"tkhd"])?);
    let (table, (timescale, _)) = (
        find(media, &[b"minf", b"stbl"])?,
        clock(find(media, &[b"mdhd"])?)?,
    );
    let mut geometry = header.get(header.len().checked_sub(44)?..)?;
    let matrix = [(); 9].map(|()| geometry.get_i32());
    let [width, height] = [(); 2].map(|()| (geometry.get_u32() >> 16) as u16);
    let mut entries = Fields::new(find(table, &[b"stsd"])?)?;
    entries.u32().filter(|count| *count == 1)?;
    let mut edits = find(track, &[b"edts", b"elst"])
        .map_or(Some(Vec::new()), |list| {
            read_edits(list, movie_timescale, timescale)
        })?
        .into_iter();
    let mut fields = Fields::new(header)?;
    let _created_and_modified = (fields.wide()?, fields.wide()?);
    Some(Mp4Track {
        id: fields.u32()?,
        medium: medium(track)?,
        format: TrackFormat {
            timescale,
            edit: edits.next().unwrap_or_default(),
            width,
            height,
            matrix,
            entry: entries.rest.to_vec(),
        },
        later_edits: edits.collect(),
        samples: read_samples(table)?,
    })
}

/// The edits that are not empty.
fn read_edits(list: &[u8], movie_timescale: u32, timescale: u32) -> Option<Vec<Edit>> {
    let (mut fields, mut edits, mut delay) = (Fields::new(list)?, Vec::new(), 0);
    let empty = if fields.version == 0 {
        u32::MAX.into()
    } else {
        u64::MAX
    };
    for _ in 0..fields.u32()? {
        let (length, start, _speed) = (fields.wide()?, fields.wide()?, fields.u32()?);
        let length =
            u64::try_from(u128::from(length) * u128::from(timescale) / u128::from(movie_timescale))
                .ok()?;
        if start != empty {
            edits.push(Edit {
                delay,
                skip: start,
                length,
            });
        }
        delay = delay.checked_add(length)?;
    }
    if edits.is_empty() {
        edits.push(Edit {
            delay,
            ..Edit::default()
        });
    }
    Some(edits)
}

fn read_samples(table: &[u8]) -> Option<Vec<(Sample, u64)>> {
    let rows = |kind, width| Fields::new(find(table, &[kind])?)?.table(width);
    let offsets = rows(b"ctts", 8).into_iter().flatten().flat_map(|mut run| {
        let count = run.get_u32();
        std::iter::repeat_n(run.get_i32(), count as usize)
    });
    let keys = rows(b"stss", 4);
    let described = sizes(table)?
        .zip(deltas(table)?)
        .zip(offsets.chain(std::iter::repeat(0)));
    let sample = |((size, duration), offset)| {
        (
            Sample {
                duration,
                offset,
                size,
                is_key: keys.is_none(),
            },
            0,
        )
    };
    let mut samples: Vec<_> = described.take(MAX_SAMPLES as usize).map(sample).collect();
    for mut number in keys.into_iter().flatten() {
        samples
            .get_mut((number.get_u32() as usize).checked_sub(1)?)?
            .0
            .is_key = true;
    }

    let chunks = rows(b"stco", 4)
        .or_else(|| rows(b"co64", 8))?
        .map(|mut row| row.get_uint(row.len()));
    let mut runs = rows(b"stsc", 12)?
        .map(|mut run| (run.get_u32(), run.get_u32()))
        .peekable();
    let (mut unplaced, mut per_chunk) = (samples.iter_mut(), 0);
    for (mut position, number) in chunks.zip(1..) {
        per_chunk = runs
            .next_if(|(first, _)| *first <= number)
            .map_or(per_chunk, |(_, count)| count);
        for (sample, offset) in unplaced.by_ref().take(per_chunk as usize) {
            *offset = position;
            position = position.checked_add(sample.size.into())?;
        }
    }
    (unplaced.len() == 0).then_some(samples)
}

mod base64_text {
    use base64::Engine;
    use base64::prelude::BASE64_STANDARD;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        BASE64_STANDARD
            .decode(String::deserialize(deserializer)?)
            .map_err(D::Error::custom)
    }
}
