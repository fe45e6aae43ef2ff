//! Turns measurements into a table of medians and ratios.

use std::fmt;
use std::time::Duration;

use anyhow::Result;

use crate::peer::Peer;
use crate::turns::Entrant;

/// What one server did in one turn.
pub struct Measurement {
    /// For each request, the time to its first byte.
    pub waits: Vec<Duration>,
    pub elapsed: Duration,
    pub cpu: Duration,
    pub heap: u64,
    /// From the disk.
    pub bytes_read: u64,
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

impl fmt::Display for Quartiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            lower,
            median,
            upper,
        } = self;
        write!(f, "{median:.2}x ({lower:.2} to {upper:.2})")
    }
}

/// How many times the requests for each CPU-second of `theirs` there are in `ours`. Ratios within a
/// round cancel the drift in a shared machine's speed.
pub fn ratio(ours: &[Measurement], theirs: &[Measurement]) -> Quartiles {
    let pairs = ours.iter().zip(theirs);
    Quartiles::of(pairs.map(|(ours, theirs)| ours.per_cpu_second() / theirs.per_cpu_second()))
}

/// Prints one row from the `turns` of each entrant. The first is strata.
pub fn print(row: &str, entrants: &[Entrant], turns: &[Vec<Measurement>]) -> Result<()> {
    println!(
        "\n{row:<22} requests/CPU-s   busy   p99 first byte   heap MiB   disk MiB   kB read/request   strata/peer (quartiles)"
    );
    for (Entrant { server, .. }, own) in entrants.iter().zip(turns) {
        let median = |figure: fn(&Measurement) -> f64| Quartiles::of(own.iter().map(figure)).median;
        print!(
            "  {:<20} {:>14.1} {:>5.0}% {:>13.2} ms {:>10.0} {:>10} {:>17.0}",
            server.peer,
            median(Measurement::per_cpu_second),
            median(|turn| 100.0 * turn.cpu.div_duration_f64(turn.elapsed)),
            median(|turn| p99_milliseconds(&turn.waits)),
            median(|turn| (turn.heap >> 20) as f64),
            server.disk()? >> 20,
            median(|turn| turn.bytes_read as f64 / 1e3 / turn.waits.len() as f64),
        );
        if server.peer != Peer::Strata {
            print!("   {}", ratio(&turns[0], own));
        }
        println!();
    }
    Ok(())
}
