//! Rewrites VP9 frames so that any number of layers can be put together without touching them again.
//!
//! libvpx marks every layer as shown, so some decoders put out three pictures for each frame. Packed
//! layers are all hidden, and assembly adds one byte that shows the top one.

/// The frames in a superframe (annex B).
pub fn frames(superframe: &[u8]) -> Option<Vec<&[u8]>> {
    let marker = *superframe.last().filter(|marker| *marker >> 5 == 0b110)?;
    let (count, width) = (
        usize::from(marker & 7) + 1,
        usize::from(marker >> 3 & 3) + 1,
    );
    let (mut data, index) =
        superframe.split_at_checked(superframe.len().checked_sub(2 + count * width)?)?;
    let size = |bytes: &[u8]| {
        bytes
            .iter()
            .rev()
            .fold(0, |size, byte| size << 8 | usize::from(*byte))
    };
    index[1..]
        .chunks_exact(width)
        .take(count)
        .map(|bytes| data.split_off(..size(bytes)))
        .collect()
}

struct Bits<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl Bits<'_> {
    fn flag(&mut self) -> Option<bool> {
        self.position += 1;
        Some(self.bytes.get((self.position - 1) / 8)? << ((self.position - 1) % 8) & 0x80 != 0)
    }

    fn skip(&mut self, count: usize) {
        self.position += count;
    }

    /// Skips fields of these `widths`, each of which is there only if a flag before it says so.
    fn skip_optional(&mut self, widths: impl IntoIterator<Item = usize>) -> Option<()> {
        widths.into_iter().try_for_each(|width| {
            self.flag()
                .map(|is_there| self.skip(if is_there { width } else { 0 }))
        })
    }
}

/// Clears `show_frame` in an error-resilient frame of profile 0 that is `width` pixels wide. An
/// inter frame then has one more bit, `intra_only`, which shifts the rest of its header.
pub fn hide(frame: &[u8], width: u16) -> Option<Vec<u8>> {
    const SHOW_FRAME: u8 = 0b10;
    let first = *frame
        .first()
        .filter(|first| *first & 0b1111_1001 == 0b1000_0001)?;
    let mut hidden = vec![first & !SHOW_FRAME];
    let is_key = first & 0b100 == 0;
    if is_key || first & SHOW_FRAME == 0 {
        hidden.extend_from_slice(&frame[1..]);
        return Some(hidden);
    }
    let length = inter_header_length(frame, width)?;
    let mut old = Bits {
        bytes: frame,
        position: 8,
    };
    let bits: Vec<bool> = [Some(false)]
        .into_iter()
        .chain((8..length).map(|_| old.flag()))
        .collect::<Option<_>>()?;
    hidden.extend(bits.chunks(8).map(|bits| {
        bits.iter()
            .zip(0..)
            .fold(0, |byte, (bit, index)| byte | u8::from(*bit) << (7 - index))
    }));
    hidden.extend_from_slice(frame.get(length.div_ceil(8)..)?);
    Some(hidden)
}

/// The bits in the uncompressed header of a shown inter frame (section 6.2).
fn inter_header_length(frame: &[u8], width: u16) -> Option<usize> {
    let mut bits = Bits {
        bytes: frame,
        position: 8,
    };
    // Slots to refresh, and three references.
    bits.skip(8 + 3 * 4);
    if !(bits.flag()? || bits.flag()? || bits.flag()?) {
        bits.skip(32);
    }
    // Render size, motion vector precision, and the filter unless it is switchable.
    bits.skip_optional([32, 0])?;
    if !bits.flag()? {
        bits.skip(2);
    }
    // Frame context, loop filter and its deltas.
    bits.skip(2 + 6 + 3);
    if bits.flag()? && bits.flag()? {
        bits.skip_optional([7; 6])?;
    }
    // Quantizer.
    bits.skip(8);
    bits.skip_optional([5; 3])?;
    if bits.flag()? {
        skip_segmentation(&mut bits)?;
    }
    // Tile columns, counted up from the fewest that the width allows, then tile rows.
    let superblocks = usize::from(width).div_ceil(64);
    let fewest = (0..).find(|log2| 64 << log2 >= superblocks)?;
    let most = (1..).find(|log2| superblocks >> log2 < 4)? - 1;
    for _ in fewest..most {
        if !bits.flag()? {
            break;
        }
    }
    bits.skip_optional([1])?;
    Some(bits.position + 16)
}

fn skip_segmentation(bits: &mut Bits<'_>) -> Option<()> {
    if bits.flag()? {
        bits.skip_optional([8; 7])?;
        if bits.flag()? {
            bits.skip_optional([8; 3])?;
        }
    }
    if bits.flag()? {
        bits.skip(1);
        bits.skip_optional([9, 7, 2, 0].repeat(8))?;
    }
    Some(())
}
