//! What to cache of FGS titles, and at what rate to serve each class (Liu, Chu and Xu, 2004, section IV).
//!
//! The paper searches with a dynamic program over a grid. But the problem is linear: think of a title
//! as thin strips, each a slice of rate over its whole length. Given a price for the link and one for
//! the cache, each strip can decide alone whether to be served, and whether to be cached for the
//! prefix, in full or not at all. Bisection finds the prices at which both are just used up.

use serde::Serialize;

use super::TitleDemand;

/// Prices are searched between these powers of two, in so many steps.
const LINK_PRICES: (f64, f64) = (-80.0, 20.0);
const CACHE_PRICES: (f64, f64) = (-120.0, 40.0);
const STEPS: usize = 26;

/// What is cached of a title, as in Lemma 2. Rates are in bit/s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct CachedPortion {
    pub prefix_rate: f64,
    pub suffix_rate: f64,
    /// Where the cached part ends. Short of the title's end only at the rate of the base layer.
    pub cached_seconds: f64,
    /// Each class is served at its own rate, or at this if that is less.
    pub cap: f64,
}

impl CachedPortion {
    /// The cached stretches of the prefix and of the suffix: their rates and their seconds.
    fn stretches(self, title: &TitleDemand) -> [(f64, f64); 2] {
        let prefix = self.cached_seconds.min(title.prefix_seconds);
        [
            (self.prefix_rate, prefix),
            (self.suffix_rate, self.cached_seconds - prefix),
        ]
    }

    /// What a viewing at `rate` takes from the link on average (equation 1).
    pub fn missing_bits(self, title: &TitleDemand, rate: f64) -> f64 {
        let [prefix, suffix] = self
            .stretches(title)
            .map(|(cached, seconds)| cached.min(rate) * seconds);
        let missing =
            rate * title.watched_seconds() - prefix - (1.0 - title.early_leaving) * suffix;
        // Less than a bit is rounding.
        if missing < 1.0 { 0.0 } else { missing }
    }

    /// The cached share of the layer that lies between the rates `low` and `high`.
    pub fn share_between(self, title: &TitleDemand, low: f64, high: f64) -> f64 {
        let bits: f64 = self
            .stretches(title)
            .iter()
            .map(|(rate, seconds)| (rate.clamp(low, high) - low) * seconds)
            .sum();
        let share = bits / ((high - low) * title.seconds);
        // Sums of rates are not exact, and a layer is complete or absent all the same.
        if (share - share.round()).abs() < 1e-9 {
            share.round()
        } else {
            share
        }
    }

    /// The title's mean use of the link, in bit/s.
    pub fn link_use(self, title: &TitleDemand) -> f64 {
        classes(title)
            .map(|(rate, requests)| requests * self.missing_bits(title, rate.min(self.cap)))
            .sum()
    }
}

/// Each class's bandwidth, and its requests a second.
pub fn classes(title: &TitleDemand) -> impl DoubleEndedIterator<Item = (f64, f64)> {
    title
        .layers
        .iter()
        .enumerate()
        .map(|(index, layer)| (title.rate(index + 1), layer.requests_per_second()))
}

/// The mean over all requests of the rate that is served, as a share of the class's bandwidth.
pub fn utility(titles: &[TitleDemand], portions: &[CachedPortion]) -> f64 {
    let classes = || {
        titles.iter().zip(portions).flat_map(|(title, portion)| {
            classes(title).map(|(rate, requests)| (requests, (portion.cap / rate).min(1.0)))
        })
    };
    let requests: f64 = classes().map(|(requests, _)| requests).sum();
    if requests > 0.0 {
        classes()
            .map(|(requests, utility)| requests * utility)
            .sum::<f64>()
            / requests
    } else {
        1.0
    }
}

/// One layer of one title. It serves its own class and all wider ones.
struct Strip {
    rate: f64,
    /// What serving one bit/s of it adds to the total utility. A base layer is served at any price.
    worth: Option<f64>,
    /// For one bit/s of it, with nothing, the prefix or all of it cached: the link's rate and the
    /// cache's bits that it takes.
    costs: [[f64; 2]; 3],
}

/// For each strip, the shares of it that are served, cached for the prefix, and cached in full.
struct Solution {
    shares: Vec<[f64; 3]>,
    /// Of the link and of the cache.
    used: [f64; 2],
}

fn strips(title: &TitleDemand, may_cap: bool) -> Vec<Strip> {
    let (mut wider, mut worth) = (0.0, 0.0);
    let strips = title
        .layers
        .iter()
        .enumerate()
        .rev()
        .zip(classes(title).rev())
        .map(|((index, layer), (bandwidth, requests))| {
            (wider, worth) = (wider + requests, worth + requests / bandwidth);
            let suffix = title.watched_seconds() - title.prefix_seconds;
            Strip {
                rate: layer.rate,
                worth: (may_cap && index > 0).then_some(worth),
                costs: [
                    [wider * title.watched_seconds(), 0.0],
                    [wider * suffix, title.prefix_seconds],
                    [0.0, title.seconds],
                ],
            }
        });
    strips.collect::<Vec<_>>().into_iter().rev().collect()
}

impl Strip {
    /// How much to cache at these prices, as an index into its costs; `None` not to serve it.
    fn decide(&self, [link_price, cache_price]: [f64; 2]) -> Option<usize> {
        let [nothing, prefix, all] = self
            .costs
            .map(|[link, cache]| link * link_price + cache * cache_price);
        let cost = nothing.min(prefix).min(all);
        let choice = if nothing == cost {
            0
        } else if prefix == cost {
            1
        } else {
            2
        };
        self.worth
            .is_none_or(|worth| worth >= cost)
            .then_some(choice)
    }
}

fn use_at(strips: &[Strip], prices: [f64; 2]) -> [f64; 2] {
    let served = strips
        .iter()
        .filter_map(|strip| Some(strip.costs[strip.decide(prices)?].map(|cost| cost * strip.rate)));
    served.fold([0.0; 2], |sum, cost| [sum[0] + cost[0], sum[1] + cost[1]])
}

fn solve_at(strips: &[Strip], prices: [f64; 2]) -> Solution {
    let shares = strips.iter().map(|strip| {
        strip.decide(prices).map_or([0.0; 3], |choice| {
            [1.0, f64::from(choice > 0), f64::from(choice > 1)]
        })
    });
    Solution {
        shares: shares.collect(),
        used: use_at(strips, prices),
    }
}

/// The two prices between which `is_too_cheap` turns false.
fn bisect((mut low, mut high): (f64, f64), is_too_cheap: impl Fn(f64) -> bool) -> [f64; 2] {
    for _ in 0..STEPS {
        let middle = f64::midpoint(low, high);
        *(if is_too_cheap(middle.exp2()) {
            &mut low
        } else {
            &mut high
        }) = middle;
    }
    [low.exp2(), high.exp2()]
}

/// The mixture of two solutions that uses just `budget` of a resource, or comes nearest to that.
fn mix([cheap, mut dear]: [Solution; 2], resource: usize, budget: f64) -> Solution {
    let (more, less) = (cheap.used[resource], dear.used[resource]);
    let weight = if more > less {
        ((budget - less) / (more - less)).clamp(0.0, 1.0)
    } else {
        f64::from(more <= budget)
    };
    let pairs = dear
        .shares
        .iter_mut()
        .flatten()
        .chain(&mut dear.used)
        .zip(cheap.shares.iter().flatten().chain(&cheap.used));
    pairs.for_each(|(dear, cheap)| *dear += weight * (cheap - *dear));
    dear
}

/// The portions with the highest total utility within `cache` bits and a mean of `link` bit/s
/// (MU-MV; for one title, MU-SV). Without a `link`, every class is served in full and the link is
/// used least. If even the base layers need too much, they alone are served.
pub fn plan(titles: &[TitleDemand], cache: f64, link: Option<f64>) -> Vec<CachedPortion> {
    let strips: Vec<Strip> = titles
        .iter()
        .flat_map(|title| strips(title, link.is_some()))
        .collect();
    let fill_cache = |link_price: f64| {
        let prices = bisect(CACHE_PRICES, |price| {
            use_at(&strips, [link_price, price])[1] > cache
        });
        mix(
            prices.map(|price| solve_at(&strips, [link_price, price])),
            1,
            cache,
        )
    };
    let solution = match link {
        Some(link) => mix(
            bisect(LINK_PRICES, |price| fill_cache(price).used[0] > link).map(fill_cache),
            0,
            link,
        ),
        None => fill_cache(1.0),
    };
    let mut shares = solution.shares.into_iter();
    let portion = |title: &TitleDemand| {
        let (mut sums, mut is_capped) = ([0.0; 3], false);
        let wanted = title
            .layers
            .iter()
            .rposition(|layer| layer.requests_per_hour > 0.0)
            .unwrap_or(0);
        for (index, (layer, mut shares)) in title.layers.iter().zip(shares.by_ref()).enumerate() {
            // A layer that nobody asks for costs nothing, but is of no use above one that is cut.
            shares[0] *= f64::from(index <= wanted || !is_capped);
            is_capped |= shares[0] < 1.0;
            sums.iter_mut()
                .zip(shares)
                .for_each(|(sum, share)| *sum += layer.rate * share);
        }
        let [cap, prefix, suffix] = sums;
        shape(title, prefix, suffix, cap)
    };
    titles.iter().map(portion).collect()
}

/// A base layer cannot be cut by rate, so a share of it is cached as a share of its length.
fn shape(title: &TitleDemand, prefix_rate: f64, suffix_rate: f64, cap: f64) -> CachedPortion {
    let base = title.layers[0].rate;
    let bits = prefix_rate * title.prefix_seconds + suffix_rate * title.suffix_seconds();
    match (prefix_rate < base, suffix_rate < base) {
        _ if bits == 0.0 => CachedPortion {
            cap,
            ..CachedPortion::default()
        },
        (true, _) => CachedPortion {
            prefix_rate: base,
            suffix_rate: base,
            cached_seconds: bits / base,
            cap,
        },
        (false, true) => CachedPortion {
            prefix_rate,
            suffix_rate: base,
            cached_seconds: title.prefix_seconds + title.suffix_seconds() * suffix_rate / base,
            cap,
        },
        (false, false) => CachedPortion {
            prefix_rate,
            suffix_rate,
            cached_seconds: title.seconds,
            cap,
        },
    }
}
