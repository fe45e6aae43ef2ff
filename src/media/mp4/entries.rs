//! Writes sample entries, which tell a player how to decode a track.

use bytes::BufMut;

use super::box_writer::{BoxWriter, put_words};

/// A visual sample entry with one box of `configuration` that has a version and flags.
pub fn visual_entry(
    kind: &[u8; 4],
    (width, height): (u16, u16),
    configuration: (&[u8; 4], u8, &[u8]),
) -> Vec<u8> {
    let mut out = BoxWriter::default();
    out.plain(kind, |out| {
        put_words(
            out,
            &[
                0,
                1,
                0,
                0,
                0,
                0,
                u32::from(width) << 16 | u32::from(height),
                72 << 16,
                72 << 16,
                0,
            ],
        );
        out.put_u16(1);
        out.put_bytes(0, 32);
        out.put_u32(0x0018_ffff);
        out.full(configuration.0, configuration.1, 0, |out| {
            out.put_slice(configuration.2)
        });
    });
    out.bytes
}

/// The kind of entry of MC-FGS bitplanes.
pub const GROUP_ENTRY: &[u8; 4] = b"mcfg";

/// The entry of MC-FGS bitplanes: a plain sample entry, and the `version` of their bitstream.
pub fn group_entry(version: u8) -> Vec<u8> {
    let mut out = BoxWriter::default();
    out.plain(GROUP_ENTRY, |out| put_words(out, &[0, 1, version.into()]));
    out.bytes
}

/// The entry of timed text (3GPP TS 26.245, section 5.16): white, at the bottom, in the middle.
pub fn text_entry(is_forced: bool) -> Vec<u8> {
    /// QuickTime's display flags for a track whose samples are all forced.
    const ALL_FORCED: u32 = 0xc000_0000;
    let mut out = BoxWriter::default();
    out.plain(b"tx3g", |out| {
        put_words(out, &[0, 1, if is_forced { ALL_FORCED } else { 0 }]);
        out.put_slice(&[1, 0xff]);
        // No background, no text box, and font 1 at size 16.
        put_words(out, &[0, 0, 0, 0, 0x0001_0010, 0xffff_ffff]);
        out.plain(b"ftab", |out| out.put_slice(b"\0\x01\0\x01\x05Arial"));
    });
    out.bytes
}
