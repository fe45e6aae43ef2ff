//! Writes boxes, whatever they hold.

use std::ops::{Deref, DerefMut};

use bytes::BufMut;

/// A buffer that boxes are appended to.
#[derive(Default)]
pub struct BoxWriter {
    pub bytes: Vec<u8>,
    /// If set, the bytes of tables' rows are counted here and not written.
    pub omitted: Option<usize>,
}

impl Deref for BoxWriter {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.bytes
    }
}

impl DerefMut for BoxWriter {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }
}

impl BoxWriter {
    pub fn plain(&mut self, kind: &[u8; 4], body: impl FnOnce(&mut Self)) {
        let start = self.len();
        self.put_u32(0);
        self.put_slice(kind);
        body(self);
        let size = (self.len() - start) as u32;
        self[start..start + 4].copy_from_slice(&size.to_be_bytes());
    }

    /// A box that starts with a version and flags.
    pub fn full(&mut self, kind: &[u8; 4], version: u8, flags: u32, body: impl FnOnce(&mut Self)) {
        self.plain(kind, |out| {
            out.put_u32(u32::from(version) << 24 | flags);
            body(out);
        });
    }

    /// A full box with nothing but rows.
    pub fn table<const N: usize>(
        &mut self,
        kind: &[u8; 4],
        version: u8,
        rows: impl Iterator<Item = [u32; N]>,
    ) {
        self.full(kind, version, 0, |out| out.rows(rows));
    }

    /// A count, and that many rows.
    pub fn rows<const N: usize>(&mut self, rows: impl Iterator<Item = [u32; N]>) {
        let start = self.len();
        self.put_u32(0);
        if let Some(omitted) = &mut self.omitted {
            *omitted += 4 * N * rows.count();
            return;
        }
        rows.for_each(|row| self.extend_from_slice(row.map(u32::to_be_bytes).as_flattened()));
        let count = ((self.len() - start - 4) / (4 * N)) as u32;
        self[start..start + 4].copy_from_slice(&count.to_be_bytes());
    }
}

pub fn put_words(out: &mut Vec<u8>, words: &[u32]) {
    words.iter().for_each(|word| out.put_u32(*word));
}
