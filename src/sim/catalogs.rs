//! The catalogs of the three papers that plan for known demand.

use fastrand::Rng;

use super::distributions::{Weights, exponential, uniform};
use crate::plan::{self, DemandCatalog, LayerDemand};

pub const HOUR: f64 = 3600.0;

/// Classes of 128 kbit/s, and of twice as much four times over.
pub const FGS_RATES: [f64; 5] = [128e3, 128e3, 256e3, 512e3, 1024e3];

/// The shares of the five classes in the paper's three populations.
pub const POPULATIONS: [(&str, [f64; 5]); 3] = [
    ("Uniform", [0.2; 5]),
    ("S-narrow", [0.5, 0.2, 0.15, 0.1, 0.05]),
    ("S-wide", [0.05, 0.1, 0.15, 0.2, 0.5]),
];

/// Section 3.2 of Kangasharju et al.: Zipf over all pairs of a title and a quality, and a request
/// for each title every three hours.
pub fn layered(random: &mut Rng, count: usize) -> DemandCatalog {
    let (popularity, mut ranks) = (
        Weights::zipf(2 * count, 1.0),
        (0..2 * count).collect::<Vec<_>>(),
    );
    random.shuffle(&mut ranks);
    let titles = ranks.chunks(2).map(|ranks| {
        let (seconds, mut revenue) = (exponential(random, HOUR).max(1.0), 0.0);
        let layers = ranks.iter().map(|rank| {
            revenue += uniform(random, 1.0, 10.0);
            LayerDemand {
                rate: uniform(random, 0.1e6, 3e6).round(),
                requests_per_hour: popularity.share(*rank) * count as f64 / 3.0,
                revenue,
                version_rate: None,
            }
        });
        plan::TitleDemand {
            seconds,
            layers: layers.collect(),
            ..plan::TitleDemand::default()
        }
    });
    DemandCatalog {
        titles: titles.collect(),
    }
}

/// Section 3.2 of Hartanto et al., with a base layer of the low version's rate. `low` is the share
/// of requests for the low quality, and `overhead` what both layers take more than the high version.
pub fn versions(random: &mut Rng, low: f64, overhead: f64) -> DemandCatalog {
    let popularity = Weights::zipf(1000, 1.0);
    let titles = (0..1000).map(|rank| {
        let (seconds, high) = (
            exponential(random, HOUR).max(1.0),
            f64::from(random.u32(20..=60)) * 1e5,
        );
        let base = (high * uniform(random, 0.5, 0.7) / 1e5).round() * 1e5;
        let layer = |rate: f64, version, share| LayerDemand {
            rate: rate.round(),
            requests_per_hour: 270.0 * share * popularity.share(rank),
            revenue: 1.0,
            version_rate: Some(version),
        };
        plan::TitleDemand {
            seconds,
            layers: vec![
                layer(base, base, low),
                layer((1.0 + overhead) * high - base, high, 1.0 - low),
            ],
            ..plan::TitleDemand::default()
        }
    });
    DemandCatalog {
        titles: titles.collect(),
    }
}

/// Section V.A of Liu, Chu and Xu: titles of 100 minutes under Zipf's law with this `skew`, each with
/// a request a minute on average, from five classes with these `shares`.
pub fn fgs_catalog(count: usize, skew: f64, shares: [f64; 5]) -> DemandCatalog {
    let popularity = Weights::zipf(count, skew);
    let titles = (0..count).map(|rank| {
        let layers = FGS_RATES
            .into_iter()
            .zip(shares)
            .map(|(rate, share)| LayerDemand {
                rate,
                requests_per_hour: 60.0 * count as f64 * popularity.share(rank) * share,
                revenue: 1.0,
                version_rate: None,
            });
        plan::TitleDemand {
            seconds: 6000.0,
            prefix_seconds: 1200.0,
            early_leaving: 0.3,
            layers: layers.collect(),
            name: String::new(),
        }
    });
    DemandCatalog {
        titles: titles.collect(),
    }
}
