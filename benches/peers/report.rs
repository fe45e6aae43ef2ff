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

/// The quartiles of one figure over the rounds.
struct Quartiles {
    lower: f64,
    median: f64,
    upper: f64,
}

impl Quartiles {
    fn of(figures: impl Iterator<Item = f64>) -> Self {
        let mut figures: Vec<_> = figures.collect();
        figures.sort_by(f64::total_cmp);
        let quartile = |number: usize| {
            let position = number * (figures.len() - 1);
            figures[position / 4].midpoint(figures[position.div_ceil(4)])
        };
        Self {
            lower: quartile(1),
            median: quartile(2),
            upper: quartile(3),
        }
    }
}

/// Prints one row from its `turns`, which are in the order they were taken.
pub fn print(row: &str, turns: &[Turn]) {
    let figures = |peer, figure: fn(&Turn) -> f64| {
        turns
            .iter()
            .filter(move |turn| turn.peer == peer)
            .map(figure)
    };
    println!("\n{row:<13} requests/processor s   requests/s   busy   strata/peer (quartiles)");
    for peer in Peer::ALL {
        let [work, rate, busy] = [
            Turn::per_processor_second,
            Turn::per_second,
            Turn::busy_percent,
        ]
        .map(|figure| Quartiles::of(figures(peer, figure)).median);
        print!("  {peer:<11} {work:>20.0} {rate:>12.0} {busy:>5.0}%");
        if peer != Peer::Strata {
            // Ratios within a round cancel the drift in a shared machine's speed.
            let ratios = figures(Peer::Strata, Turn::per_processor_second)
                .zip(figures(peer, Turn::per_processor_second))
                .map(|(ours, theirs)| ours / theirs);
            let Quartiles {
                lower,
                median,
                upper,
            } = Quartiles::of(ratios);
            print!("   {median:.2}x ({lower:.2} to {upper:.2})");
        }
        println!();
    }
}
