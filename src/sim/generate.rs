//! The workloads of the five papers, and two of strata's own. Each is a function of its seed.

use std::time::Duration;

use fastrand::Rng;

use super::catalogs::{FGS_RATES, HOUR, layered, versions};
use super::distributions::{Weights, exponential, uniform};
use super::workload::{Requests, START, SimRequest, SimTitle, SimTrack, Workload};
use crate::config::{LinkRate, Settings};
use crate::link::effective_rate;
use crate::media::Medium;
use crate::plan::DemandCatalog;
use crate::time::Time;
use crate::units::{Rate, Size};

pub const BLOCK: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum WorkloadName {
    /// 2,000 films whose popularity drifts, from Wu, Yu and Wolf (2001).
    Segment,
    /// Like segment, but most viewers stop early (the paper's scenario III).
    SegmentEarly,
    /// New titles are released steadily, and lose popularity as they age.
    Release,
    /// 400 clips of 2 to 6 MiB, of steady popularity.
    Clips,
    /// 1,000 titles in two layers, each with a revenue, from Kangasharju et al.
    Layered,
    /// Like layered, but with bitrates that vary from scene to scene.
    LayeredVbr,
    /// 1,000 titles, both as layers and as single-layer files, from Hartanto et al.
    Versions,
    /// Fine-grained scalable (FGS) titles, five classes of clients and viewers who stop early, from Liu, Chu and Xu.
    Fgs,
    /// A mix of text, images, audio and video, from Yu et al.
    MixedMedia,
}

/// The setting in which a workload was studied.
#[derive(Clone, Copy)]
pub struct WorkloadSetting {
    pub cache_size: Size,
    pub link_rate: Option<Rate>,
    pub warmup: usize,
}

impl WorkloadSetting {
    pub fn apply(self, settings: &mut Settings) {
        settings.cache.size = self.cache_size;
        settings.link.rate = self.link_rate.map_or(LinkRate::Unlimited, LinkRate::Fixed);
    }
}

impl WorkloadName {
    pub fn generate(self, seed: u64) -> (Workload, WorkloadSetting) {
        let random = &mut Rng::with_seed(seed);
        let (workload, cache_size, link_rate, warmup) = match self {
            Self::Segment => (films(random, &[1.0]), 400_000 * BLOCK, None, 10_000),
            Self::SegmentEarly => (
                films(
                    random,
                    &[0.25, 0.25, 0.25, 0.25, 0.25, 0.5, 0.5, 0.75, 0.75, 1.0],
                ),
                400_000 * BLOCK,
                None,
                10_000,
            ),
            Self::Release => (releases(random), 40 * 2000 * BLOCK, None, 5000),
            Self::Clips => (clips(random), 160 << 20, None, 1000),
            Self::Layered | Self::LayeredVbr => {
                let catalog = layered(random, 1000);
                (
                    from_catalog(random, &catalog, self == Self::LayeredVbr),
                    250_000_000_000,
                    Some(Rate(10_000_000)),
                    5000,
                )
            }
            Self::Versions => (
                versions_workload(random, 0.4, 0.1),
                200_000_000_000,
                Some(Rate(150_000_000)),
                5000,
            ),
            Self::Fgs => (fgs(random), 30_000_000_000, Some(Rate(50_000_000)), 2000),
            Self::MixedMedia => (mixed_media(random), 2 << 30, None, 10_000),
        };
        (
            workload,
            WorkloadSetting {
                cache_size: Size(cache_size),
                link_rate,
                warmup,
            },
        )
    }
}

/// Poisson arrivals, `gap` seconds apart on average. `pick` gives the title, its layers, and the
/// share of it that is watched; `seconds` gives a title's length.
fn arrivals(
    random: &mut Rng,
    titles: Vec<SimTitle>,
    (count, gap): (usize, f64),
    seconds: impl Fn(usize, &SimTitle) -> f64,
    mut pick: impl FnMut(&mut Rng, usize) -> (usize, u8, f64),
) -> Workload {
    let mut time: Time = START;
    let requests = (0..count).map(|number| {
        time = time + Duration::from_secs_f64(exponential(random, gap));
        let (title, layers, share) = pick(random, number);
        let (bytes, duration) = (
            0..(titles[title].layers[0].size as f64 * share) as u64,
            seconds(title, &titles[title]) * share,
        );
        SimRequest {
            time,
            viewer: None,
            title: title as u32,
            layers,
            bytes,
            duration: Duration::from_secs_f64(duration),
        }
    });
    Workload {
        requests: Requests::Generated(requests.collect()),
        titles,
    }
}

fn at_own_rate(_: usize, title: &SimTitle) -> f64 {
    let SimTrack { size, rate } = title.layers[0];
    if rate > Rate(0) {
        rate.time_for(size).as_secs_f64()
    } else {
        0.0
    }
}

/// 1,000 to 3,000 blocks of 1.8 s each.
fn film(random: &mut Rng) -> SimTitle {
    SimTitle::plain(
        random.u64(1000..=3000) * BLOCK,
        Rate::of(BLOCK, Duration::from_millis(1800)),
        Medium::Video,
    )
}

/// Each viewer watches one of `shares`.
fn films(random: &mut Rng, shares: &[f64]) -> Workload {
    const TITLES: usize = 2000;
    const SHIFT: usize = 10;
    let titles = (0..TITLES).map(|_| film(random)).collect();
    let (popularity, mut by_rank) = (Weights::zipf(TITLES, 0.8), (0..TITLES).collect::<Vec<_>>());
    arrivals(
        random,
        titles,
        (60_000, 60.0),
        at_own_rate,
        |random, number| {
            if number % 200 == 199 {
                // Each title in turn takes one of the first free ranks (section 3.1).
                let (mut free, mut shifted) = ((0..SHIFT).collect::<Vec<_>>(), vec![0; TITLES]);
                for (rank, title) in by_rank.iter().enumerate() {
                    shifted[free.swap_remove(random.usize(..free.len()))] = *title;
                    free.extend((rank + SHIFT < TITLES).then_some(rank + SHIFT));
                }
                by_rank = shifted;
            }
            (
                by_rank[popularity.draw(random)],
                1,
                shares[random.usize(..shares.len())],
            )
        },
    )
}

/// A title every 30 requests, whose Pareto(1.5) appeal halves every 1,500.
fn releases(random: &mut Rng) -> Workload {
    const REQUESTS: usize = 40_000;
    const EVERY: usize = 30;
    let titles: Vec<_> = (0..REQUESTS.div_ceil(EVERY))
        .map(|_| film(random))
        .collect();
    let appeals: Vec<f64> = titles
        .iter()
        .map(|_| (1.0 - random.f64()).powf(-1.0 / 1.5))
        .collect();
    let mut popularity = Weights::new([]);
    arrivals(
        random,
        titles,
        (REQUESTS, 600.0),
        at_own_rate,
        |random, number| {
            if number % EVERY == 0 {
                let faded = |title: usize| {
                    appeals[title] * 0.5f64.powf((number - title * EVERY) as f64 / 1500.0)
                };
                popularity = Weights::new((0..=number / EVERY).map(faded));
            }
            (popularity.draw(random), 1, 1.0)
        },
    )
}

fn clips(random: &mut Rng) -> Workload {
    let titles = (0..400)
        .map(|_| SimTitle::plain(random.u64(2 << 20..=6 << 20), Rate(0), Medium::Video))
        .collect();
    let popularity = Weights::zipf(400, 0.8);
    arrivals(random, titles, (5000, 1.0), at_own_rate, |random, _| {
        (popularity.draw(random), 1, 1.0)
    })
}

fn track(rate: f64, seconds: f64) -> SimTrack {
    SimTrack {
        size: (rate * seconds / 8.0).max(1.0) as u64,
        rate: Rate(rate as u64),
    }
}

/// Draws requests for whole titles of two qualities, as often as the catalog says.
fn from_catalog(random: &mut Rng, catalog: &DemandCatalog, is_variable: bool) -> Workload {
    let titles = catalog.titles.iter().map(|own| {
        let layers = own
            .layers
            .iter()
            .map(|layer| track(layer.rate, own.seconds));
        SimTitle {
            layers: layers
                .map(|layer| {
                    if is_variable {
                        vary(random, layer)
                    } else {
                        layer
                    }
                })
                .collect(),
            versions: own
                .layers
                .iter()
                .filter_map(|layer| Some(track(layer.version_rate?, own.seconds)))
                .collect(),
            revenues: own.layers.iter().map(|layer| layer.revenue).collect(),
            ..SimTitle::default()
        }
    });
    let (titles, pairs) = (
        titles.collect(),
        Weights::new(
            catalog
                .titles
                .iter()
                .flat_map(|title| &title.layers)
                .map(|layer| layer.requests_per_hour),
        ),
    );
    let gap = HOUR / pairs.total();
    arrivals(
        random,
        titles,
        (30_000, gap),
        |title, _| catalog.titles[title].seconds,
        |random, _| {
            let pair = pairs.draw(random);
            (pair / 2, pair as u8 % 2 + 1, 1.0)
        },
    )
}

/// The same track, if its scenes of 8 s had from half to one and a half times its rate.
fn vary(random: &mut Rng, track: SimTrack) -> SimTrack {
    let scenes = (0..40).flat_map(|_| {
        [(
            (track.rate.0 as f64 / 8.0 * uniform(random, 0.5, 1.5)) as u64,
            Duration::from_secs(1),
        ); 8]
    });
    SimTrack {
        rate: effective_rate(&scenes.collect::<Vec<_>>(), 1e-6).unwrap_or(track.rate),
        ..track
    }
}

/// The paper's workload for [`versions`].
pub fn versions_workload(random: &mut Rng, low: f64, overhead: f64) -> Workload {
    let catalog = versions(random, low, overhead);
    from_catalog(random, &catalog, false)
}

/// Section V.A: classes of 128 kbit/s to 2 Mbit/s, evenly, and 30% who leave after a fifth.
fn fgs(random: &mut Rng) -> Workload {
    let layers = FGS_RATES.map(|rate| track(rate, 6000.0)).to_vec();
    let (titles, popularity) = (
        vec![
            SimTitle {
                layers,
                ..SimTitle::default()
            };
            100
        ],
        Weights::zipf(100, 0.8),
    );
    arrivals(random, titles, (20_000, 60.0), at_own_rate, |random, _| {
        (
            popularity.draw(random),
            random.u8(1..=5),
            if random.f64() < 0.3 { 0.2 } else { 1.0 },
        )
    })
}

/// Mostly small things by number, and mostly video by size.
fn mixed_media(random: &mut Rng) -> Workload {
    // The number of titles, their mean size, their rate, and their share of the requests.
    const KINDS: [(Medium, usize, f64, u64, f64); 3] = [
        (Medium::Other, 10_000, 40e3, 0, 0.8),
        (Medium::Audio, 1000, 4e6, 128_000, 0.1),
        (Medium::Video, 500, 60e6, 1_000_000, 0.1),
    ];
    let mut titles = Vec::new();
    let firsts = KINDS.map(|(medium, count, size, rate, _)| {
        titles.extend((0..count).map(|_| {
            SimTitle::plain(
                (size * uniform(random, 0.2, 1.8)) as u64,
                Rate(rate),
                medium,
            )
        }));
        titles.len() - count
    });
    let (kinds, popularity) = (
        Weights::new(KINDS.map(|kind| kind.4)),
        KINDS.map(|kind| Weights::zipf(kind.1, 0.8)),
    );
    arrivals(random, titles, (100_000, 10.0), at_own_rate, |random, _| {
        let kind = kinds.draw(random);
        (firsts[kind] + popularity[kind].draw(random), 1, 1.0)
    })
}
