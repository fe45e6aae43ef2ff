//! The simpler schemes that the `fgs` planner is measured against (Liu, Chu and Xu, sections V and VI).

use serde::Serialize;

use super::TitleDemand;
use super::fgs::{self, CachedPortion, classes};

/// The link's mean use, in bit/s, to serve every class in full from the same cache space.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct LinkUse {
    pub uncached: f64,
    pub optimal: f64,
    /// One rate for the longest stretch.
    pub max_len: f64,
    /// The highest rate, for as long as that fits.
    pub max_rate: f64,
    /// A stream of its own for each class.
    pub replicated: f64,
}

impl LinkUse {
    /// Each title comes with its share of the cache, in bits.
    pub fn of<'a>(titles: impl IntoIterator<Item = (&'a TitleDemand, f64)>) -> Self {
        titles
            .into_iter()
            .fold(Self::default(), |sum, (title, bits)| {
                let top = title.top_rate();
                let flat = |rate: f64| {
                    CachedPortion {
                        prefix_rate: rate,
                        suffix_rate: rate,
                        cached_seconds: (bits / rate).min(title.seconds),
                        cap: top,
                    }
                    .link_use(title)
                };
                Self {
                    uncached: sum.uncached + uncached(title),
                    optimal: sum.optimal
                        + fgs::plan(std::slice::from_ref(title), bits, None)[0].link_use(title),
                    max_len: sum.max_len + flat((bits / title.seconds).max(title.layers[0].rate)),
                    max_rate: sum.max_rate + flat(top),
                    replicated: sum.replicated + replicated(title, bits),
                }
            })
    }
}

fn uncached(title: &TitleDemand) -> f64 {
    classes(title)
        .map(|(rate, requests)| rate * requests * title.watched_seconds())
        .sum()
}

/// Caches the prefixes and suffixes of the streams, the most watched first.
fn replicated(title: &TitleDemand, mut room: f64) -> f64 {
    let pieces = classes(title).flat_map(|(rate, requests)| {
        [
            (requests, rate * title.prefix_seconds),
            (
                requests * (1.0 - title.early_leaving),
                rate * title.suffix_seconds(),
            ),
        ]
    });
    let mut pieces: Vec<(f64, f64)> = pieces.collect();
    pieces.sort_by(|a, b| b.0.total_cmp(&a.0));
    let missing = pieces.into_iter().map(|(requests, bits)| {
        let cached = bits.min(room);
        room -= cached;
        requests * (bits - cached)
    });
    missing.sum()
}

/// The portions when the cache is split evenly among titles, and the link by their demand.
pub fn split_evenly(titles: &[TitleDemand], cache: f64, link: f64) -> Vec<CachedPortion> {
    let demand = titles
        .iter()
        .map(uncached)
        .sum::<f64>()
        .max(f64::MIN_POSITIVE);
    let alone = |title: &TitleDemand| {
        fgs::plan(
            std::slice::from_ref(title),
            cache / titles.len() as f64,
            Some(link * (uncached(title) / demand)),
        )
    };
    titles.iter().flat_map(alone).collect()
}
