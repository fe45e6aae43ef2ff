//! How long a two-hour FGS title takes to start at a rate that nobody has asked for.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::io::AsyncReadExt;

use crate::cores::Cores;
use crate::median;
use crate::servers::Server;
use crate::titles::{TitleSet, figure};

const TITLE: &str = "two-hours.strata";
const RATES: u32 = 41;
const RESTARTS: u32 = 9;

/// The pictures are tiny, since the work depends only on the numbers of frames, samples and slices.
pub fn prepare(titles: &TitleSet) -> Result<()> {
    titles.pack(TITLE, "--mode fgs", || titles.looped("32x18", 7200))
}

pub async fn measure(titles: &TitleSet, cores: Cores) -> Result<()> {
    let info = titles.info(TITLE)?;
    let (lowest, highest) = (
        figure(&info["layers"][1]["rate"])?,
        figure(&info["max_rate"])?,
    );
    let nginx = Server::nginx(&titles.folder, cores)?;
    let mut strata = Server::strata(&nginx)?;
    let wait = async |strata: &Server, step: u32| {
        let rate = lowest * (highest / lowest).powf(f64::from(step) / f64::from(RATES));
        let (target, began) = (
            format!("/{TITLE}/stream.mp4?rate={rate:.0}"),
            Instant::now(),
        );
        strata.open(&target, 0, step).await?.read_u8().await?;
        let waited = began.elapsed().as_secs_f64() * 1000.0;
        // What was read ahead for this viewer is not held against the next.
        tokio::time::sleep(Duration::from_millis(100)).await;
        anyhow::Ok(waited)
    };
    wait(&strata, 0).await?;

    let (mut in_memory, mut on_disk) = (Vec::new(), Vec::new());
    for step in 1..=RATES {
        in_memory.push(wait(&strata, step).await?);
    }
    for restart in 1..=RESTARTS {
        strata.restart()?;
        on_disk.push(wait(&strata, restart * RATES / RESTARTS).await?);
    }

    println!(
        "\nfirst-byte: {} frames in {} s",
        info["frames"], info["seconds"]
    );
    for (place, waits) in [("in memory", in_memory), ("on disk", on_disk)] {
        let longest = waits.iter().copied().fold(0.0, f64::max);
        println!(
            "  index {place:<9}  median {:>6.1} ms  longest {longest:>6.1} ms",
            median(waits)
        );
    }
    Ok(())
}
