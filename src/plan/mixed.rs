//! Layers or versions, for known demand (Hartanto, Kangasharju, Reisslein and Ross, 2006, section 3).

use super::{Allocation, DemandCatalog, Resources, TitleDemand};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    Versions,
    Layers,
    /// A version for a title's most wanted quality, and layers once a second one is wanted.
    Mixed,
}

/// Makes room for the qualities in the order of their demand, and skips those that do not fit.
pub fn pack(catalog: &DemandCatalog, resources: Resources, strategy: Strategy) -> Vec<Allocation> {
    let titles = &catalog.titles;
    let mut wanted: Vec<(usize, usize)> = titles
        .iter()
        .enumerate()
        .flat_map(|(title, own)| (0..own.layers.len()).map(move |index| (title, index)))
        .collect();
    let demand = |&(title, index): &(usize, usize)| titles[title].layers[index].requests_per_hour;
    wanted.retain(|quality| demand(quality) > 0.0);
    wanted.sort_by(|a, b| demand(b).total_cmp(&demand(a)));

    let nothing = |title: &TitleDemand| {
        if title
            .layers
            .iter()
            .any(|layer| layer.version_rate.is_some())
        {
            Allocation::Versions(0)
        } else {
            Allocation::Layers(0)
        }
    };
    let (mut allocations, mut room) = (
        titles.iter().map(nothing).collect::<Vec<_>>(),
        resources.cache_bits(),
    );
    for (title, index) in wanted {
        let (own, before) = (&titles[title], allocations[title]);
        let after = add(own, before, index, strategy);
        let more = after.bits(own) - before.bits(own);
        if more <= room {
            (allocations[title], room) = (after, room - more);
        }
    }
    allocations
}

/// The holding that also serves the quality at `index`.
fn add(title: &TitleDemand, before: Allocation, index: usize, strategy: Strategy) -> Allocation {
    let Allocation::Versions(cached) = before else {
        return Allocation::Layers((index + 1).max(if let Allocation::Layers(cached) = before {
            cached
        } else {
            0
        }));
    };
    let as_versions = Allocation::Versions(cached | 1 << index);
    let as_layers =
        Allocation::Layers((index + 1).max((u64::BITS - cached.leading_zeros()) as usize));
    // The paper assumes that layers are smaller than two versions, and no smaller than one.
    let is_smaller = as_versions.bits(title) < as_layers.bits(title);
    let has_version = title.layers[index].version_rate.is_some();
    if has_version && (strategy == Strategy::Versions || strategy == Strategy::Mixed && is_smaller)
    {
        as_versions
    } else {
        as_layers
    }
}
