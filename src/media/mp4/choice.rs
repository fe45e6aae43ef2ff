//! What a file says of a track so that a player, or its viewer, can choose it.

use bytes::BufMut;

use super::box_writer::BoxWriter;
use crate::media::Language;

#[derive(Clone, Copy)]
pub struct TrackChoice<'a> {
    /// Whether players pick it by themselves.
    pub is_default: bool,
    /// Of subtitles that are shown even when subtitles are off.
    pub is_forced: bool,
    /// Players play one track of each group. Zero is no group.
    pub alternate_group: u16,
    pub language: Option<&'a Language>,
    pub name: Option<&'a str>,
}

impl TrackChoice<'_> {
    /// Of a track that is simply played.
    pub const ALWAYS: Self = Self {
        is_default: true,
        is_forced: false,
        alternate_group: 0,
        language: None,
        name: None,
    };

    /// As `mdhd` has it: three letters of five bits.
    pub(super) fn packed_language(&self) -> u16 {
        let letters = self.language.map_or("und", Language::code).bytes();
        letters.fold(0, |packed, letter| packed << 5 | u16::from(letter & 0x1f))
    }

    /// The `hdlr` of this `kind`, and an `elng` if three letters do not say all of the language.
    pub(super) fn write_handler(&self, out: &mut BoxWriter, kind: &[u8; 4]) {
        out.full(b"hdlr", 0, 0, |out| {
            out.put_u32(0);
            out.put_slice(kind);
            out.put_bytes(0, 12);
            out.put_slice(self.name.unwrap_or_default().as_bytes());
            out.put_u8(0);
        });
        if let Some(language) = self.language.filter(|own| own.tag().contains('-')) {
            out.full(b"elng", 0, 0, |out| {
                out.put_slice(language.tag().as_bytes());
                out.put_u8(0);
            });
        }
    }

    /// Some players take the name from here, and others from the handler.
    pub(super) fn write_user_data(&self, out: &mut BoxWriter) {
        if self.name.is_none() && !self.is_forced {
            return;
        }
        out.plain(b"udta", |out| {
            if let Some(name) = self.name {
                out.plain(b"name", |out| out.put_slice(name.as_bytes()));
            }
            if self.is_forced {
                out.full(b"kind", 0, 0, |out| {
                    out.put_slice(b"urn:mpeg:dash:role:2011\0forced-subtitle\0")
                });
            }
        });
    }
}
