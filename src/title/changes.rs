//! Signs that the objects of a title have changed at the origin, though their names have not.

use std::time::Duration;

use super::parts::{ManifestReading, Part, PartList};
use crate::time::Time;

/// A live list may come this many parts later than the time that has passed would have it.
const PARTS_LATE: u32 = 3;

/// A copy of an object that is older than these has to be revalidated.
#[derive(Clone, Copy, Default)]
pub struct ChangeSigns {
    /// When a live manifest began to list it. A copy from before is of an earlier use of its name.
    pub listed_at: Time,
    /// When something else of its track was seen to change. This ends only a guessed lifetime.
    pub changed_at: Time,
}

/// Dates the `parts` of a list that is live or follows a live one, and tells whether it goes on from
/// the `earlier` list. It does not if the broadcast has restarted, or may have while nobody looked.
pub(super) fn date_live_parts(
    parts: &mut [Part],
    earlier: Option<&PartList>,
    reading: ManifestReading,
) -> bool {
    let known = earlier.filter(|earlier| earlier.is_live() && !reading.has_changed);
    let overlap = known.and_then(|earlier| overlap(earlier, parts, reading.asked_at));
    let (kept, added) = parts.split_at_mut(overlap.map_or(0, <[Part]>::len));
    for (part, old) in kept.iter_mut().zip(overlap.unwrap_or_default()) {
        // The last part of a list in byte ranges grows.
        let is_same = part.duration() == old.duration();
        part.listed_at = if is_same {
            old.listed_at
        } else {
            reading.asked_at
        };
    }
    for part in added {
        part.listed_at = reading.asked_at;
    }
    overlap.is_some()
}

/// The end of the `earlier` list, if `parts` begin with it and have grown as time has passed.
fn overlap<'a>(earlier: &'a PartList, parts: &[Part], now: Time) -> Option<&'a [Part]> {
    let is_same = |a: &Part, b: &Part| (a.id, a.number) == (b.id, b.number);
    let last = earlier.parts().last()?;
    let (kept, added) = parts.split_at(parts.iter().rposition(|part| is_same(part, last))? + 1);
    let old = &earlier.parts()[earlier.parts().len().checked_sub(kept.len())?..];
    let growth: Duration = added.iter().map(Part::duration).sum();
    // An event may pause, and a template lists parts that are yet to come.
    let keeps_time = now - earlier.asked_at() <= growth + last.duration() * PARTS_LATE
        || earlier.is_event()
        || earlier.lists_future_parts();
    (keeps_time && old.iter().zip(kept).all(|(a, b)| is_same(a, b))).then_some(old)
}
