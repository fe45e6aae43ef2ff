//! What MC-FGS costs over plain x264 encodes of equal PSNR, and how closely it meets a bitrate.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cores::Cores;
use crate::servers::Server;
use crate::titles::{STRATA, TitleSet, ffmpeg, figure, output_of, psnr};

const TITLE: &str = "mc-fgs.strata";

/// In dB above the base.
const GAINS: [f64; 3] = [2.0, 4.0, 7.0];

/// The plain encodes: each has x264's defaults but for these options, and one of these qualities.
const PEERS: [(&str, &str); 2] = [("default", ""), ("tune-psnr", "-tune psnr")];
const CRFS: [u32; 14] = [42, 40, 38, 36, 34, 32, 30, 28, 26, 24, 22, 20, 18, 15];

/// So many bitrates are asked for, in even ratios from this many times the base's to the highest.
const RATES: i32 = 24;
const LOWEST: f64 = 1.2;

/// A whole MP4.
#[derive(Clone, Copy)]
struct Point {
    bits: f64,
    psnr: f64,
}

/// Between two points, the logarithm of the size is taken to grow evenly with the PSNR.
fn bits_at(curve: &[Point], psnr: f64) -> Result<f64> {
    let around = curve
        .windows(2)
        .find(|pair| (pair[0].psnr..=pair[1].psnr).contains(&psnr));
    let [low, high] = around
        .with_context(|| format!("nothing has {psnr:.2} dB"))?
        .try_into()?;
    let Point { bits, .. } = low;
    Ok(bits * (high.bits / bits).powf((psnr - low.psnr) / (high.psnr - low.psnr)))
}

fn plain_encode(titles: &TitleSet, name: &str, crf: u32) -> PathBuf {
    titles.folder.join(format!("x264-{name}-{crf}.mp4"))
}

pub fn prepare(titles: &TitleSet) -> Result<()> {
    for ((name, options), crf) in PEERS
        .into_iter()
        .flat_map(|peer| CRFS.map(|crf| (peer, crf)))
    {
        let (path, part) = (
            plain_encode(titles, name, crf),
            titles.folder.join("part.mp4"),
        );
        if !path.exists() {
            let options = format!("-an -pix_fmt yuv420p -c:v libx264 {options} -crf {crf}");
            ffmpeg("", &titles.clip, &options, &part)?;
            fs::rename(part, path)?;
        }
    }
    titles.pack_with_versions("mc-fgs")
}

fn judge(titles: &TitleSet, pictures: &Path, bytes: usize) -> Result<Point> {
    Ok(Point {
        bits: 8.0 * bytes as f64,
        psnr: psnr(pictures, "[0:v:0]null", &titles.clip)?,
    })
}

async fn judge_served(titles: &TitleSet, strata: &Server, query: &str) -> Result<Point> {
    let (target, played) = (
        format!("/{TITLE}/stream.mp4?{query}"),
        titles.folder.join("played.y4m"),
    );
    output_of(
        Command::new(STRATA)
            .args(["play", &strata.url(&target), "--out"])
            .arg(&played),
    )?;
    let point = judge(titles, &played, strata.download(&target).await?.len());
    fs::remove_file(played)?;
    point
}

pub async fn measure(titles: &TitleSet, cores: Cores) -> Result<()> {
    let nginx = Server::nginx(&titles.folder, cores)?;
    let strata = Server::strata(&nginx)?;
    let info = titles.info(TITLE)?;
    let (seconds, highest) = (figure(&info["seconds"])?, figure(&info["max_rate"])?);
    let base = judge_served(titles, &strata, "layers=1").await?;
    println!(
        "\nmc-fgs: {}\n     asked   kbit/s    PSNR",
        titles.clip.display()
    );
    println!(
        "      base {:>8.1} {:>7.2}",
        base.bits / seconds / 1000.0,
        base.psnr
    );

    let (lowest, mut curve, mut worst) = (LOWEST * base.bits / seconds, vec![base], 0f64);
    for step in 0..RATES {
        let asked =
            (lowest * (highest / lowest).powf(f64::from(step) / f64::from(RATES - 1))).round();
        let point = judge_served(titles, &strata, &format!("rate={asked}")).await?;
        let rate = point.bits / seconds;
        println!(
            "  {:>8.1} {:>8.1} {:>7.2}",
            asked / 1000.0,
            rate / 1000.0,
            point.psnr
        );
        worst = worst.max((rate / asked - 1.0).abs());
        curve.push(point);
    }
    println!(
        "  the furthest from its bitrate: {:.2}%; PSNR always rises: {}",
        100.0 * worst,
        curve.is_sorted_by(|a, b| a.psnr < b.psnr)
    );

    for (name, _) in PEERS {
        let plain = CRFS.iter().map(|crf| {
            let path = plain_encode(titles, name, *crf);
            judge(titles, &path, fs::metadata(&path)?.len() as usize)
        });
        let plain = plain.collect::<Result<Vec<_>>>()?;
        print!("  over x264 {name}:");
        for gain in GAINS {
            let goal = base.psnr + gain;
            print!(
                "  {:.3} at +{gain} dB",
                bits_at(&curve, goal)? / bits_at(&plain, goal)?
            );
        }
        println!();
    }
    let versions = info["versions"]
        .as_array()
        .context("there are no versions")?;
    let sizes = versions.iter().map(|version| figure(&version["size"]));
    let all = curve[curve.len() - 1].bits / 8.0;
    println!(
        "  all layers over the three versions: {:.2}",
        all / sizes.sum::<Result<f64>>()?
    );
    Ok(())
}
