//! The distributions that workloads are drawn from.

use fastrand::Rng;

/// Draws indexes in proportion to their weights.
pub struct Weights(Vec<f64>);

impl Weights {
    pub fn new(weights: impl IntoIterator<Item = f64>) -> Self {
        let sums = weights.into_iter().scan(0.0, |sum, weight| {
            *sum += weight;
            Some(*sum)
        });
        Self(sums.collect())
    }

    pub fn zipf(count: usize, skew: f64) -> Self {
        Self::new((1..=count).map(|rank| (rank as f64).powf(-skew)))
    }

    pub fn total(&self) -> f64 {
        self.0[self.0.len() - 1]
    }

    pub fn share(&self, index: usize) -> f64 {
        (self.0[index] - index.checked_sub(1).map_or(0.0, |before| self.0[before])) / self.total()
    }

    pub fn draw(&self, random: &mut Rng) -> usize {
        let point = random.f64() * self.total();
        self.0
            .partition_point(|sum| *sum <= point)
            .min(self.0.len() - 1)
    }
}

pub fn exponential(random: &mut Rng, mean: f64) -> f64 {
    -mean * (1.0 - random.f64()).ln()
}

pub fn uniform(random: &mut Rng, low: f64, high: f64) -> f64 {
    low + (high - low) * random.f64()
}
