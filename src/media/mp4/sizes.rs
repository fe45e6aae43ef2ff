//! The sizes of a track's samples, from `stsz` or `stz2` (ISO/IEC 14496-12, section 8.7.3).

use bytes::Buf;

use super::boxes::{Fields, find};

#[derive(Clone, Copy)]
enum Sizes<'a> {
    Same(u32),
    /// A field of so many bits for each sample.
    Listed(usize, &'a [u8]),
}

/// The size of each sample in an `stbl`. `None` unless the box holds as many as it claims.
pub(super) fn sizes(table: &[u8]) -> Option<impl ExactSizeIterator<Item = u32>> {
    let full = find(table, &[b"stsz"]);
    let mut fields = Fields::new(full.or_else(|| find(table, &[b"stz2"]))?)?;
    let (first, count) = (fields.u32()?, fields.u32()? as usize);
    let listed = |bits: usize| {
        let length = count.checked_mul(bits)?.div_ceil(8);
        Some(Sizes::Listed(bits, fields.rest.get(..length)?))
    };
    let sizes = match (full, first) {
        (Some(_), 0) => listed(32)?,
        (Some(_), size) => Sizes::Same(size),
        // The field size follows 24 reserved bits.
        (None, word) => match word as u8 {
            bits @ (4 | 8 | 16) => listed(bits.into())?,
            _ => return None,
        },
    };
    Some((0..count).map(move |sample| match sizes {
        Sizes::Same(size) => size,
        Sizes::Listed(4, bytes) if sample % 2 == 0 => u32::from(bytes[sample / 2] >> 4),
        Sizes::Listed(4, bytes) => u32::from(bytes[sample / 2] & 15),
        Sizes::Listed(bits, bytes) => (&bytes[sample * (bits / 8)..]).get_uint(bits / 8) as u32,
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(kind: &[u8; 4], first: u32, count: u32, rest: &[u8]) -> Option<Vec<u32>> {
        let [length, first, count] = [20 + rest.len() as u32, first, count].map(u32::to_be_bytes);
        let table = [&length, kind, &[0; 4], &first, &count, rest].concat();
        sizes(&table).map(Iterator::collect)
    }

    #[test]
    fn every_field_size_is_read() {
        let bytes = [0x12, 0x34, 0x56, 0x78];
        assert_eq!(read(b"stz2", 4, 3, &bytes[..2]).unwrap(), [1, 2, 3]);
        assert_eq!(read(b"stz2", 8, 2, &bytes).unwrap(), [0x12, 0x34]);
        assert_eq!(read(b"stz2", 16, 2, &bytes).unwrap(), [0x1234, 0x5678]);
        assert_eq!(read(b"stsz", 0, 1, &bytes).unwrap(), [0x1234_5678]);
        assert_eq!(read(b"stsz", 16, 2, &[]).unwrap(), [16, 16]);
    }

    #[test]
    fn a_short_table_or_another_field_size_is_refused() {
        for (bits, count) in [
            (4, 9),
            (8, 5),
            (16, 3),
            (16, u32::MAX),
            (0, 1),
            (12, 1),
            (32, 1),
        ] {
            assert_eq!(
                read(b"stz2", bits, count, &[1; 4]),
                None,
                "{count} of {bits}"
            );
        }
        assert_eq!(read(b"stsz", 0, 2, &[1; 4]), None);
    }
}
