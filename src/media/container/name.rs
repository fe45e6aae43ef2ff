//! Names a container by its first bytes, to tell a person why a file is not supported.

use super::{SIGNATURE_LENGTH, audio, matroska, ts};

/// How many of a file's first bytes [`name`] needs.
pub const NAMING_LENGTH: u64 = SIGNATURE_LENGTH;

/// Each with its offset in the file.
const SIGNATURES: [(usize, &[u8], &str); 19] = [
    (8, b"AVI ", "AVI"),
    (8, b"WAVE", "WAV"),
    (8, b"AIF", "AIFF"),
    (0, b"FLV\x01", "FLV"),
    (0, b"OggS", "Ogg"),
    (0, b"fLaC", "FLAC"),
    (0, b"caff", "CAF"),
    (0, b"DKIF", "IVF"),
    (0, b".RMF", "RealMedia"),
    (0, b"\x30\x26\xb2\x75", "ASF (WMV or WMA)"),
    (0, b"\x06\x0e\x2b\x34", "MXF"),
    (0, b"\0\0\x01\xba", "MPEG-PS"),
    (0, b"\x0b\x77", "raw AC-3"),
    (0, b"ID3", MPEG_AUDIO),
    (0, b"#EXTM3U", "an HLS playlist"),
    (0, b"\xef\xbb\xbf#EXTM3U", "an HLS playlist"),
    (4, b"styp", MEDIA_SEGMENT),
    (4, b"moof", MEDIA_SEGMENT),
    (4, b"sidx", MEDIA_SEGMENT),
];

const MPEG_AUDIO: &str = "raw MP3 or AAC";
const MEDIA_SEGMENT: &str = "an HLS or DASH media segment";

/// `None` for MP4, and for what is not known.
pub fn name(start: &[u8]) -> Option<&'static str> {
    let contains = |part: &[u8]| memchr::memmem::find(start, part).is_some();
    let signed = SIGNATURES.iter().find(|(offset, signature, _)| {
        start
            .get(*offset..)
            .is_some_and(|own| own.starts_with(signature))
    });
    if super::is_mp4(start, u64::MAX) {
        None
    } else if start.starts_with(&matroska::SIGNATURE) {
        // The `DocType` element (RFC 8794, section 11.2.6).
        Some(if contains(b"\x42\x82\x84webm") {
            "WebM"
        } else {
            "Matroska (MKV)"
        })
    } else if let Some((.., name)) = signed {
        Some(name)
    } else if ts::has_packets(start) {
        Some("MPEG-TS")
    } else if contains(b"<MPD") {
        Some("a DASH manifest")
    } else {
        (start.first() == Some(&0xff) && audio::may_have_frames(start)).then_some(MPEG_AUDIO)
    }
}
