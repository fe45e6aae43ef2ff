//! The chance that a stream finds no room on a link, by the recursion of Kaufman and Roberts.

/// The link is cut into units, as finely as this many steps of the recursion allow.
const WORK: f64 = 2e6;
const MAX_UNITS: f64 = 1e6;

/// The weights of the link's states grow without bound, and are scaled back at this size.
const HUGE: f64 = 1e150;

/// Streams of one rate.
#[derive(Clone, Copy)]
pub struct Traffic {
    /// In bit/s.
    pub rate: f64,
    /// How many would be playing, on average, if none were refused.
    pub load: f64,
}

pub struct Blocking {
    capacity: f64,
    unit: f64,
    /// For each size in units.
    by_size: Vec<f64>,
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The whole sizes on either side of `size`, with weights that keep the mean.
fn split(size: f64) -> [(usize, f64); 2] {
    [
        (size.floor() as usize, 1.0 - size.fract()),
        (size.ceil() as usize, size.fract()),
    ]
}

/// The weight of all ways into the state after `states`. `classes` are sizes with their loads, the
/// smallest first. Planners spend their time here, and iterator adapters are slow in a test build.
fn ways_into(states: &[f64], mut classes: &[(usize, f64)]) -> f64 {
    let (used, mut ways) = (states.len(), 0.0);
    while let [(size, load), rest @ ..] = classes
        && *size <= used
    {
        ways += *load * states[used - *size];
        classes = rest;
    }
    ways
}

impl Blocking {
    /// Exact where the rates have a common divisor that is not too fine.
    pub fn new(capacity: f64, traffic: &[Traffic]) -> Self {
        let fitting = || {
            traffic
                .iter()
                .filter(|own| own.rate > 0.0 && own.rate <= capacity)
        };
        let largest = fitting().map(|own| own.rate).fold(1.0, f64::max);
        let common = fitting().fold(0, |common, own| {
            if own.rate.fract() == 0.0 {
                gcd(own.rate as u64, common)
            } else {
                1
            }
        });
        let finest = (capacity * largest / WORK).sqrt().max(capacity / MAX_UNITS);
        let unit = if common as f64 >= finest {
            common as f64
        } else {
            capacity / (capacity / finest).ceil()
        };
        let units = (capacity / unit + 1e-6) as usize;

        // For each size, its load times that size.
        let mut offered = vec![0.0; (largest / unit).ceil() as usize + 1];
        for own in fitting() {
            split(own.rate / unit)
                .into_iter()
                .for_each(|(size, weight)| offered[size] += own.load * weight * size as f64);
        }
        let classes: Vec<(usize, f64)> = offered
            .iter()
            .copied()
            .enumerate()
            .filter(|(_, load)| *load > 0.0)
            .collect();
        let (mut states, mut total) = (vec![1.0; units + 1], 1.0);
        for used in 1..=units {
            states[used] = ways_into(&states[..used], &classes) / used as f64;
            total += states[used];
            if total > HUGE {
                // Older states are never read again.
                states[used.saturating_sub(offered.len())..=used]
                    .iter_mut()
                    .for_each(|state| *state /= total);
                total = 1.0;
            }
        }
        let fullest = states.iter().rev().scan(0.0, |sum, state| {
            *sum += state / total;
            Some(sum.min(1.0))
        });
        Self {
            capacity,
            unit,
            by_size: [0.0]
                .into_iter()
                .chain(fullest)
                .take(offered.len())
                .collect(),
        }
    }

    /// `rate` is one of the traffic's.
    pub fn of(&self, rate: f64) -> f64 {
        if rate > self.capacity {
            return 1.0;
        }
        split(rate / self.unit)
            .into_iter()
            .map(|(size, weight)| weight * self.by_size.get(size).unwrap_or(&1.0))
            .sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn blocking(capacity: f64, traffic: &[(f64, f64)]) -> Vec<f64> {
        let traffic: Vec<_> = traffic
            .iter()
            .map(|&(rate, load)| Traffic { rate, load })
            .collect();
        let blocking = Blocking::new(capacity, &traffic);
        traffic
            .iter()
            .map(|own| (blocking.of(own.rate) * 1e6).round() / 1e6)
            .collect()
    }

    #[test]
    fn small_links_are_exact() {
        assert_eq!(
            blocking(10.0, &[(1.0, 2.0), (2.0, 1.5), (5.0, 0.5)]),
            [0.079848, 0.172885, 0.508488]
        );
        assert_eq!(blocking(10e6, &[(1e6, 7.0)]), [0.078741]);
        assert_eq!(blocking(10.0, &[(0.0, 5.0), (11.0, 5.0)]), [0.0, 1.0]);
    }

    #[test]
    fn ten_gigabits_agree_with_erlang() {
        let erlang = |load: f64| {
            (1..=5000).fold(1.0, |before, lines| {
                load * before / (f64::from(lines) + load * before)
            })
        };
        for load in [100.0, 4900.0, 5500.0, 1e7] {
            assert!(
                (blocking(10e9, &[(2e6, load)])[0] - erlang(load)).abs() < 1e-6,
                "{load}"
            );
            let uneven = blocking(10e9, &[(2e6 - 1.0, load / 2.0), (2e6 + 1.0, load / 2.0)]);
            assert!(
                (uneven[0] - erlang(load)).abs() < 0.002,
                "{load}: {uneven:?}"
            );
        }
    }
}
