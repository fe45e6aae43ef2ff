//! Names as people spell them.

use crate::text::excerpt;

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
    // The time to compare two names grows with the product of their lengths.
    let name = &excerpt(name);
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
