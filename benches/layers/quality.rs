//! Rate against PSNR for the streams that the proxy serves, each beside the version that matches it.

use std::fs;

use anyhow::{Context, Result};

use crate::cores::Cores;
use crate::servers::Server;
use crate::titles::{TitleSet, figure, psnr};

const MODES: [&str; 2] = ["spatial", "fgs"];
const RECONSTRUCTION: &str = "[0:v:1]extractplanes=y+u+v[y][u][v];[y][u][v]mergeplanes=0x001020:yuv420p[r];\
     [0:v:0][r]blend=all_mode=grainmerge";

pub fn prepare(titles: &TitleSet) -> Result<()> {
    MODES
        .iter()
        .try_for_each(|mode| titles.pack_with_versions(mode))
}

/// The size of `target` in bits, and the PSNR of its pictures when they are scaled to the clip's size.
async fn judge(
    titles: &TitleSet,
    strata: &Server,
    target: &str,
    has_bitplanes: bool,
) -> Result<(f64, f64)> {
    let (stream, saved) = (
        strata.download(target).await?,
        tempfile::NamedTempFile::new_in(&titles.folder)?,
    );
    fs::write(&saved, &stream)?;
    let pictures = if has_bitplanes {
        RECONSTRUCTION
    } else {
        "[0:v:0]null"
    };
    Ok((
        stream.len() as f64 * 8.0,
        psnr(saved.path(), pictures, &titles.clip)?,
    ))
}

pub async fn measure(titles: &TitleSet, cores: Cores) -> Result<()> {
    let nginx = Server::nginx(&titles.folder, cores)?;
    let strata = Server::strata(&nginx)?;
    println!(
        "\nquality: {}\n  mode     layers   kbit/s    PSNR   version: kbit/s    PSNR  overhead",
        titles.clip.display()
    );
    for mode in MODES {
        let info = titles.info(&format!("{mode}.strata"))?;
        let (stream, kilobit) = (
            format!("/{mode}.strata/stream.mp4"),
            1000.0 * figure(&info["seconds"])?,
        );
        let [layers, versions] = ["layers", "versions"].map(|tracks| info[tracks].as_array());
        let (layers, versions) = layers.zip(versions).context("the title has no tracks")?;
        for count in (1..=layers.len()).filter(|count| *count <= 3 || count % 2 == 1) {
            let target = format!("{stream}?layers={count}");
            let (bits, psnr) = judge(titles, &strata, &target, mode == "fgs" && count > 1).await?;
            print!("  {mode:<8} {count:>6} {:>8.0} {psnr:>7.2}", bits / kilobit);
            if let Some(own) = versions
                .iter()
                .position(|version| version["layers"] == count)
            {
                let (plain, psnr) = judge(
                    titles,
                    &strata,
                    &format!("{stream}?version={}", own + 1),
                    false,
                )
                .await?;
                print!(
                    " {:>17.0} {psnr:>7.2} {:>8.0}%",
                    plain / kilobit,
                    100.0 * (bits / plain - 1.0)
                );
            }
            println!();
        }
    }
    Ok(())
}
