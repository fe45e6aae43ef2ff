//! Which of a movie's tracks can be streamed, and why the others cannot.

use super::boxes::{Fields, children, find};
use super::movie::Movie;
use super::tracks::{Mp4Track, TrackFormat, medium, read_track};
use crate::media::frames::StreamRole;
use crate::media::rtp::Codec;

impl Movie<'_> {
    /// Each video and audio track with its number in the file, from 1, or why it cannot be streamed.
    pub(super) fn streamable_tracks(
        &self,
    ) -> impl Iterator<Item = (usize, StreamRole, Result<Mp4Track, String>)> {
        let (timescale, is_fragmented) = (self.timescale(), self.is_fragmented());
        let tracks = children(self.0).filter(|(kind, _)| kind == b"trak");
        tracks.zip(1..).filter_map(move |((_, body), number)| {
            let role = StreamRole::of(medium(body)?)?;
            let track = match read_track(body, timescale) {
                None => Err(why_unreadable(body)),
                Some(track) if Codec::of(&track.format).is_none() => {
                    Err(track.format.why_unsupported())
                }
                Some(track) if track.samples.is_empty() && !is_fragmented => {
                    Err("has no frames".into())
                }
                Some(track) => Ok(track),
            };
            Some((number, role, track))
        })
    }
}

fn why_unreadable(track: &[u8]) -> String {
    let descriptions = find(track, &[b"mdia", b"minf", b"stbl", b"stsd"]);
    match descriptions.and_then(|body| Fields::new(body)?.u32()) {
        Some(count @ 2..) => format!("has {count} sample descriptions, and only one is supported"),
        _ => "has damaged sample tables".into(),
    }
}

impl TrackFormat {
    /// Why there is no [`Codec`] for it, as the end of a sentence about the track.
    pub fn why_unsupported(&self) -> String {
        let kind = self.entry.get(4..8).unwrap_or_default();
        let code = kind.escape_ascii();
        let name = match (kind, self.object_type()) {
            (b"encv" | b"enca" | b"drms" | b"drmi" | b"aavd", _) => {
                return format!("is encrypted ({code})");
            }
            (b"avc1" | b"avc3" | b"hvc1" | b"hev1" | b"vp09" | b"ac-3", _)
            | (b"mp4a", None | Some(0x40 | 0x66..=0x68)) => {
                return format!("has a damaged decoder configuration ({code})");
            }
            (b"mp4a" | b"mp4v", Some(object_type)) => match object_type_name(object_type) {
                None => return format!("has the unsupported codec {code}.{object_type:02x}"),
                name => name,
            },
            _ => entry_name(kind),
        };
        match name {
            Some(name) => format!("has the unsupported codec {name} ({code})"),
            None => format!("has the unsupported codec {code}"),
        }
    }
}

/// By the type of a sample entry.
fn entry_name(kind: &[u8]) -> Option<&'static str> {
    Some(match kind {
        b"av01" => "AV1",
        b"vp08" => "VP8",
        b"vvc1" | b"vvi1" => "VVC",
        b"dvh1" | b"dvhe" | b"dva1" | b"dvav" | b"dav1" => "Dolby Vision",
        b"vc-1" => "VC-1",
        b"s263" | b"h263" => "H.263",
        b"jpeg" | b"mjpa" | b"mjpb" => "Motion JPEG",
        b"apch" | b"apcn" | b"apcs" | b"apco" | b"ap4h" | b"ap4x" => "ProRes",
        b"Opus" => "multistream Opus",
        b"ec-3" => "E-AC-3",
        b"ac-4" => "AC-4",
        b"mlpa" => "TrueHD",
        b"dtsc" | b"dtse" | b"dtsh" | b"dtsl" | b"dtsx" => "DTS",
        b"fLaC" => "FLAC",
        b"alac" => "ALAC",
        b"samr" | b"sawb" => "AMR",
        b"alaw" | b"ulaw" => "G.711",
        b"ipcm" | b"fpcm" | b"lpcm" | b"sowt" | b"twos" | b"in24" | b"in32" | b"fl32" => "PCM",
        _ => return None,
    })
}

/// By the `objectTypeIndication` of an `esds` (ISO/IEC 14496-1, section 7.2.6.6.2).
fn object_type_name(object_type: u8) -> Option<&'static str> {
    Some(match object_type {
        0x20 => "MPEG-4 Visual",
        0x60..=0x65 => "MPEG-2 video",
        0x6a => "MPEG-1 video",
        0x6c => "Motion JPEG",
        0x6d => "PNG",
        0xa5 => "AC-3",
        0xa6 => "E-AC-3",
        0xa9..=0xac => "DTS",
        0xad => "Opus",
        0xdd => "Vorbis",
        _ => return None,
    })
}
