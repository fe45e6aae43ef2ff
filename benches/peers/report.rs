//! Turns measurements into a table of medians and ratios.

use std::time::Duration;

use anyhow::Result;

use crate::peer::Peer;
use crate::server::Server;

/// What one server did in one turn.
pub struct Measurement {
    pub peer: Peer,
    /// For each request, the time to its first byte.
    pub waits: Vec<Duration>,
    pub elapsed: Duration,
    pub cpu: Duration,
    pub heap: u64,
}

impl Measurement {
    fn per_cpu_second(&self) -> f64 {
        self.waits.len() as f64 / self.cpu.as_secs_f64()
    }
}

pub fn p99_milliseconds(waits: &[Duration]) -> f64 {
    let mut waits = waits.to_vec();
    waits.sort();
    waits[waits.len() * 99 / 100].as_secs_f64() * 1e3
}

/// The quartiles of one figure over the rounds.
pub struct Quartiles {
    lower: f64,
    pub median: f64,
    upper: f64,
}

impl Quartiles {
    pub fn of(figures: impl IntoIterator<Item = f64>) -> Self {
        let mut figures = Vec::from_iter(figures);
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
pub fn print(row: &str, servers: &[Server], turns: &[Measurement]) -> Result<()> {
    let figures = |peer, figure: fn(&Measurement) -> f64| {
        turns
            .iter()
            .filter(move |turn| turn.peer == peer)
            .map(figure)
    };
    println!(
        "\n{row:<15} requests/processor s   busy   p99 first byte   heap MiB   disk MiB   strata/peer (quartiles)"
    );
    for server in servers {
        let peer = server.peer;
        let median = |figure| Quartiles::of(figures(peer, figure)).median;
        print!(
            "  {peer:<13} {:>20.1} {:>5.0}% {:>13.2} ms {:>10.0} {:>10}",
            median(Measurement::per_cpu_second),
            median(|turn| 100.0 * turn.cpu.div_duration_f64(turn.elapsed)),
            median(|turn| p99_milliseconds(&turn.waits)),
            median(|turn| (turn.heap >> 20) as f64),
            server.disk()? >> 20,
        );
        if peer != Peer::Strata {
            // Ratios within a round cancel the drift in a shared machine's speed.
            let ratios = figures(Peer::Strata, Measurement::per_cpu_second)
                .zip(figures(peer, Measurement::per_cpu_second))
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
    Ok(())
}
