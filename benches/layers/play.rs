//! How fast `strata play` decodes MC-FGS, beside the same program on the base alone, which ffmpeg decodes.

use std::process::Command;
use std::time::Instant;

use anyhow::Result;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::cores::Cores;
use crate::median;
use crate::servers::Server;
use crate::titles::{STRATA, TitleSet, figure, output_of};

/// Each picture size, and the cores that it gets.
const CASES: [(&str, usize); 3] = [("640x360", 1), ("1280x720", 1), ("1280x720", 2)];
const SECONDS: u32 = 20;
const ROUNDS: usize = 3;

fn title(size: &str) -> String {
    format!("play-{size}.strata")
}

pub fn prepare(titles: &TitleSet) -> Result<()> {
    CASES.iter().try_for_each(|(size, _)| {
        titles.pack(&title(size), "--mode mc-fgs", || {
            titles.looped(size, SECONDS)
        })
    })
}

/// `allowed` has the cores that the benchmark had at its start.
pub fn measure(titles: &TitleSet, cores: Cores, allowed: &CpuSet) -> Result<()> {
    let nginx = Server::nginx(&titles.folder, cores)?;
    let strata = Server::strata(&nginx)?;
    // The pictures are written, but not to a disk.
    let (own, folder) = (sched_getaffinity(None)?, tempfile::tempdir()?);
    let out = folder.path().join("null.y4m");
    std::os::unix::fs::symlink("/dev/null", &out)?;
    println!("\nplay: times real time\n      size  cores   kbit/s   all slices   the base alone");
    for (size, count) in CASES {
        let mut chosen = CpuSet::new();
        let first = (0..CpuSet::MAX_CPU)
            .filter(|core| allowed.is_set(*core))
            .take(count);
        first.for_each(|core| chosen.set(core));
        sched_setaffinity(None, &chosen)?;
        let speed = |query: &str| {
            let url = strata.url(&format!("/{}/stream.mp4{query}", title(size)));
            let round = |_| {
                let began = Instant::now();
                output_of(Command::new(STRATA).args(["play", &url, "--out"]).arg(&out))?;
                Ok(f64::from(SECONDS) / began.elapsed().as_secs_f64())
            };
            (0..ROUNDS).map(round).collect::<Result<_>>().map(median)
        };
        let rate = figure(&titles.info(&title(size))?["max_rate"])? / 1000.0;
        println!(
            "  {size:>8} {count:>6} {rate:>8.0} {:>12.2} {:>16.1}",
            speed("")?,
            speed("?layers=1")?
        );
    }
    Ok(sched_setaffinity(None, &own)?)
}
