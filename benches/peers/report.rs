//! Turns measurements into a table of medians and ratios.

use std::time::Duration;

use crate::peer::Peer;

/// What one server did in one turn.
pub struct Turn {
    pub peer: Peer,
    pub requests: u64,
    pub elapsed: Duration,
    pub processor: Duration,
}

impl Turn {
    fn per_processor_second(&self) -> f64 {
        self.requests as f64 / self.processor.as_secs_f64()
    }

    fn per_second(&self) -> f64 {
        self.requests as f64 / self.elapsed.as_secs_f64()
    }

    fn busy_percent(&self) -> f64 {
        100.0 * self.processor.div_duration_f64(self.elapsed)
    }
}

/// One figure over all the turns of a peer.
struct Spread {
    least: f64,
    median: f64,
    most: f64,
}

impl Spread {
    fn of(turns: &[Turn], peer: Peer, figure: fn(&Turn) -> f64) -> Self {
        let mut figures: Vec<_> = turns
            .iter()
            .filter(|turn| turn.peer == peer)
            .map(figure)
            .collect();
        figures.sort_by(f64::total_cmp);
        let last = figures.len() - 1;
        Self {
            least: figures[0],
            median: figures[last / 2].midpoint(figures[last.div_ceil(2)]),
            most: figures[last],
        }
    }
}

pub fn print(row: &str, turns: &[Turn]) {
    let strata = Spread::of(turns, Peer::Strata, Turn::per_processor_second).median;
    println!(
        "\n{row:<12} requests/processor s        least to most   requests/s   busy   strata/peer"
    );
    for peer in Peer::ALL {
        let Spread {
            least,
            median,
            most,
        } = Spread::of(turns, peer, Turn::per_processor_second);
        let spread = format!("{least:.0} to {most:.0}");
        let rate = Spread::of(turns, peer, Turn::per_second).median;
        let busy = Spread::of(turns, peer, Turn::busy_percent).median;
        let ratio = strata / median;
        println!(
            "  {peer:<10} {median:>20.0} {spread:>20} {rate:>12.0} {busy:>5.0}% {ratio:>12.2}x"
        );
    }
}
