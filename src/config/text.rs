//! Text as people save and spell it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes a text file in UTF-8, UTF-16 or, failing those, Windows-1252. The result has no byte
/// order mark, and its lines end in `\n`.
pub fn decode_text(bytes: &[u8]) -> String {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess_encoding(bytes), 0));
    let (text, _) = encoding.decode_without_bom_handling(&bytes[mark..]);
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// Only UTF-16 text holds zero bytes: the upper halves of its ASCII characters.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let zeros = |parity| {
        bytes
            .iter()
            .skip(parity)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
    };
    match (zeros(0), zeros(1)) {
        (0, 0) if is_mostly_utf8(bytes) => UTF_8,
        (0, 0) => WINDOWS_1252,
        (even, odd) if even > odd => UTF_16BE,
        _ => UTF_16LE,
    }
}

/// A stray byte should not change the meaning of all the others.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let wide = bytes
        .utf8_chunks()
        .flat_map(|chunk| chunk.valid().chars())
        .filter(|c| !c.is_ascii());
    str::from_utf8(bytes).is_ok() || wide.count() > bytes.utf8_chunks().count()
}

/// A name without case or separators, so that `Block Size`, `block-size` and `BLOCK_SIZE` agree.
pub fn fold(name: &str) -> String {
    // East Asian keyboards type a full-width copy of ASCII.
    let narrow = |c| match c {
        '\u{ff01}'..='\u{ff5e}' => char::from((u32::from(c) - 0xfee0) as u8),
        _ => c,
    };
    name.chars()
        .map(narrow)
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

/// The candidate most like `name`. The part of a dotted candidate after its section counts too,
/// since a right name in the wrong section is a common slip.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> &'a str {
    let last_part = |name: &str| fold(name.rsplit('.').next().unwrap_or(name));
    let likeness = |candidate: &str| {
        let whole = strsim::normalized_damerau_levenshtein(&fold(name), &fold(candidate));
        let last = strsim::normalized_damerau_levenshtein(&last_part(name), &last_part(candidate));
        whole.max(last) + whole / 10.0
    };
    let best = candidates
        .into_iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    best.unwrap_or_default()
}
