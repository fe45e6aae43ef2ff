//! Which complete layers to cache (Kangasharju, Hartanto, Reisslein and Ross, 2002, section 3).

use super::{Allocation, DemandCatalog, Resources, Score, TitleDemand, score};

/// `best` searches exhaustively where there are no more plans than this.
const MAX_PLANS: usize = 3000;

/// The prices that `best` tries, as powers of two of the mean revenue for a bit.
const PRICES: [f64; 9] = [-20.0, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 5.0];

/// The utilities of Table 1.
#[derive(Clone, Copy)]
pub enum Heuristic {
    Popularity,
    Revenue,
    RevenueDensity,
}

pub const HEURISTICS: [Heuristic; 3] = [
    Heuristic::Popularity,
    Heuristic::Revenue,
    Heuristic::RevenueDensity,
];

/// Taking a title from `from` layers to `to`.
struct LayerStep {
    utility: f64,
    title: usize,
    from: usize,
    to: usize,
}

/// Takes the steps by falling utility. One that does not fit ends those of its title.
fn take(
    catalog: &DemandCatalog,
    resources: Resources,
    mut steps: Vec<LayerStep>,
) -> Vec<Allocation> {
    steps.sort_unstable_by(|a, b| {
        b.utility
            .total_cmp(&a.utility)
            .then((a.from, a.title).cmp(&(b.from, b.title)))
    });
    let (mut cached, mut room) = (vec![0; catalog.titles.len()], resources.cache_bits());
    for LayerStep {
        title, from, to, ..
    } in steps
    {
        let own = &catalog.titles[title];
        let bits = (own.rate(to) - own.rate(from)) * own.seconds;
        if cached[title] == from && bits <= room {
            (cached[title], room) = (to, room - bits);
        }
    }
    cached.into_iter().map(Allocation::Layers).collect()
}

pub fn pack(
    catalog: &DemandCatalog,
    resources: Resources,
    heuristic: Heuristic,
) -> Vec<Allocation> {
    let mut steps = Vec::new();
    for (index, title) in catalog.titles.iter().enumerate() {
        let mut utility = 0.0;
        for (from, layer) in title.layers.iter().enumerate().rev() {
            utility += layer.requests_per_hour
                * match heuristic {
                    Heuristic::Popularity => 1.0,
                    Heuristic::Revenue => layer.revenue,
                    Heuristic::RevenueDensity => layer.revenue / (layer.rate * title.seconds),
                };
            steps.extend((utility > 0.0).then_some(LayerStep {
                utility,
                title: index,
                from,
                to: from + 1,
            }));
        }
    }
    take(catalog, resources, steps)
}

/// What a title earns with so many layers cached, if each bit over the link costs `price`, and a
/// request that would cost more than it earns is refused.
fn profit(title: &TitleDemand, cached: usize, price: f64) -> f64 {
    let mut missing = 0.0;
    let profits = title.layers.iter().enumerate().map(|(index, layer)| {
        missing += if index < cached {
            0.0
        } else {
            layer.rate * title.seconds
        };
        layer.requests_per_hour * (layer.revenue - price * missing).max(0.0)
    });
    profits.sum()
}

/// Packs by profit for each bit. A layer that pays only with the next is one step with it.
fn pack_at_price(catalog: &DemandCatalog, resources: Resources, price: f64) -> Vec<Allocation> {
    let (mut steps, mut profits) = (Vec::new(), Vec::new());
    for (index, title) in catalog.titles.iter().enumerate() {
        profits.clear();
        profits.extend((0..=title.layers.len()).map(|cached| {
            (
                profit(title, cached, price),
                title.rate(cached) * title.seconds,
            )
        }));
        let (mut from, mut ceiling) = (0, f64::INFINITY);
        let gain = |from: usize, to: usize| {
            (profits[to].0 - profits[from].0) / (profits[to].1 - profits[from].1)
        };
        while let Some(to) = (from + 1..profits.len())
            .rev()
            .max_by(|a, b| gain(from, *a).total_cmp(&gain(from, *b)))
            .filter(|to| gain(from, *to) > 0.0)
        {
            // Rounding must not put a step before the one that it rests on.
            ceiling = gain(from, to).min(ceiling);
            steps.push(LayerStep {
                utility: ceiling,
                title: index,
                from,
                to,
            });
            from = to;
        }
    }
    take(catalog, resources, steps)
}

/// The best of the heuristics, of several prices on the link, and for a small catalog of all plans.
pub fn best(catalog: &DemandCatalog, resources: Resources) -> Vec<Allocation> {
    let layers = || {
        catalog.titles.iter().flat_map(|title| {
            title
                .layers
                .iter()
                .enumerate()
                .map(move |(index, layer)| (title, index, layer))
        })
    };
    let revenue: f64 = layers()
        .map(|(.., layer)| layer.requests_per_hour * layer.revenue)
        .sum();
    let bits: f64 = layers()
        .map(|(title, index, layer)| {
            layer.requests_per_hour * title.rate(index + 1) * title.seconds
        })
        .sum();
    let at_price =
        |power: f64| pack_at_price(catalog, resources, power.exp2() * revenue / bits.max(1.0));
    if resources.link.is_none() {
        return at_price(PRICES[0]);
    }

    let mut leader = Leader {
        catalog,
        resources,
        best: None,
    };
    let mut power = PRICES
        .into_iter()
        .filter(|power| leader.consider(at_price(*power)))
        .last()
        .unwrap_or(0.0);
    for step in [0.5, 0.25] {
        power = [power - step, power + step]
            .into_iter()
            .filter(|power| leader.consider(at_price(*power)))
            .last()
            .unwrap_or(power);
    }
    let heuristics = HEURISTICS
        .into_iter()
        .map(|heuristic| pack(catalog, resources, heuristic));
    heuristics
        .chain(exhaustive(catalog, resources, MAX_PLANS))
        .for_each(|plan| _ = leader.consider(plan));
    leader.best.unwrap_or_default().0
}

struct Leader<'a> {
    catalog: &'a DemandCatalog,
    resources: Resources,
    best: Option<(Vec<Allocation>, Score)>,
}

impl Leader<'_> {
    /// Tells whether `plan` is the best so far.
    fn consider(&mut self, plan: Vec<Allocation>) -> bool {
        let score = score(self.catalog, &plan, self.resources.link);
        let leads = self.best.as_ref().is_none_or(|(_, best)| score.beats(best));
        if leads {
            self.best = Some((plan, score));
        }
        leads
    }
}

/// The best of all plans, if there are at most `limit`. Failing that, of those that leave room for
/// no further layer, as in the paper.
pub fn exhaustive(
    catalog: &DemandCatalog,
    resources: Resources,
    limit: usize,
) -> Option<Vec<Allocation>> {
    const MAX_TITLES: usize = 32;
    let titles = Some(&catalog.titles).filter(|titles| titles.len() <= MAX_TITLES)?;
    let mut plans = vec![(Vec::new(), resources.cache_bits())];
    for title in titles {
        let extend = |(cached, room): (Vec<usize>, f64)| {
            let rooms = (0..=title.layers.len())
                .map(move |layers| (layers, room - title.rate(layers) * title.seconds));
            rooms
                .filter(|(_, room)| *room >= 0.0)
                .map(move |(layers, room)| ([&cached[..], &[layers]].concat(), room))
        };
        plans = plans
            .into_iter()
            .flat_map(extend)
            .take(20 * limit + 1)
            .collect();
        if plans.len() > 20 * limit {
            return None;
        }
    }
    if plans.len() > limit {
        let is_closed = |title: &TitleDemand, cached: usize, room| {
            title
                .layers
                .get(cached)
                .is_none_or(|next| next.rate * title.seconds > room)
        };
        plans.retain(|(cached, room)| {
            titles
                .iter()
                .zip(cached)
                .all(|(title, cached)| is_closed(title, *cached, *room))
        });
    }
    let mut leader = Leader {
        catalog,
        resources,
        best: None,
    };
    for (cached, _) in (plans.len() <= limit).then_some(plans)? {
        leader.consider(cached.into_iter().map(Allocation::Layers).collect());
    }
    leader.best.map(|(plan, _)| plan)
}
