//! `strata inspect`.

use std::fmt;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use indicatif::HumanBytes;
use url::Url;

use crate::media::packed::{
    MANIFEST_NAME, MAX_INDEX_SIZE, MAX_MANIFEST_SIZE, Mode, PackedInfo, PackedManifest,
    PackedResource, PackedTitle, TrackLabel,
};
use crate::origin::download;
use crate::pack::open_folder;

#[derive(clap::Args)]
pub struct Options {
    /// A NAME.strata directory made by `strata pack`, or its URL at a proxy or an origin
    #[arg(value_name = "PATH|URL")]
    title: String,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

/// The URL of the packed title's folder that `text` points at or into, if `text` is a URL.
pub fn folder_url(text: &str) -> Option<anyhow::Result<Url>> {
    let mut url = Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))?;
    let folder = format!("{}/", url.path())
        .rsplit_once(".strata/")
        .map(|(before, _)| format!("{before}.strata/"));
    Some(
        folder
            .with_context(|| format!("{text} is not in a directory named NAME.strata"))
            .map(|folder| {
                url.set_path(&folder);
                url
            }),
    )
}

/// Refuses what is no file, but would be a URL with `http://` in front.
pub fn ensure_has_scheme(text: &str) -> anyhow::Result<()> {
    let first = text.split('/').next().unwrap_or_default();
    let is_host = first == "localhost"
        || first.contains(':')
        || first.contains('.') && text.contains('/') && !first.ends_with(".strata");
    ensure!(
        !is_host || text.contains("://") || Path::new(first).exists(),
        "there is no file or directory {text}; if it is a URL, write http://{text}"
    );
    Ok(())
}

/// The URL of a file in a `folder`, with the folder's query.
pub fn file_url(folder: &Url, name: &str) -> Url {
    let mut url = folder.clone();
    url.set_path(&format!("{}{name}", folder.path()));
    url
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    ensure_has_scheme(&options.title)?;
    let info = match folder_url(&options.title) {
        Some(folder) => remote(&folder?).await?,
        None if options.title.contains("://") => {
            bail!("inspect takes a directory, or a URL that starts with http:// or https://")
        }
        None => PackedInfo::of(&open_folder(Path::new(
            options.title.trim_end_matches(MANIFEST_NAME),
        ))?),
    };
    if options.json {
        super::say(serde_json::to_string_pretty(&info)?)
    } else {
        super::say(InfoTable(&info))
    }
    Ok(())
}

/// A proxy says what it has cached. An origin has only the files.
async fn remote(folder: &Url) -> anyhow::Result<PackedInfo> {
    let get = async |name: &str, limit| {
        let url = file_url(folder, name);
        download(&url, limit)
            .await
            .map_err(|problem| anyhow!("cannot get {url}: {problem}"))
    };
    if let Some(info) = get(&PackedResource::Info.to_string(), 16 << 20).await? {
        return serde_json::from_slice(&info).context("the title's info.json is not from strata");
    }
    let manifest = PackedManifest::parse(
        &get(MANIFEST_NAME, MAX_MANIFEST_SIZE)
            .await?
            .with_context(|| format!("there is no packed title at {folder}"))?,
    )?;
    let index = get(&manifest.index.name, MAX_INDEX_SIZE)
        .await?
        .context("the title's index is missing")?;
    Ok(PackedInfo::of(&PackedTitle::open(manifest, &index)?))
}

pub struct InfoTable<'a>(pub &'a PackedInfo);

fn cached(ranges: Option<&Vec<[u64; 2]>>, size: u64) -> String {
    let bytes = |ranges: &Vec<[u64; 2]>| {
        ranges
            .iter()
            .map(|[start, end]| end.saturating_sub(*start))
            .sum::<u64>()
    };
    ranges.map_or("-".into(), |ranges| {
        format!(
            "{:.0}%",
            (100.0 * bytes(ranges) as f64 / size.max(1) as f64).floor()
        )
    })
}

/// A line for each audio and subtitle track, unless the heading has said all.
fn write_tracks(f: &mut fmt::Formatter<'_>, info: &PackedInfo) -> fmt::Result {
    let flag = |holds, word| if holds { word } else { "" };
    for (audio, number) in info.audio_tracks.iter().zip(1..) {
        if info.audio_tracks.len() > 1 || audio.label != TrackLabel::default() {
            let (rate, default) = (
                audio.rate.0.div_ceil(1000),
                flag(audio.is_default, ", default"),
            );
            writeln!(
                f,
                "audio {number}: {}, {}, {rate} kbit/s{default}",
                audio.label, audio.codec
            )?;
        }
    }
    for (subtitles, number) in info.subtitles.iter().zip(1..) {
        let (track, cues) = (&subtitles.track, subtitles.cues);
        let (default, forced) = (
            flag(track.is_default, ", default"),
            flag(track.is_forced, ", forced"),
        );
        let plural = flag(cues != 1, "s");
        writeln!(
            f,
            "subtitles {number}: {}, {cues} cue{plural}{default}{forced}",
            track.label
        )?;
    }
    Ok(())
}

impl fmt::Display for InfoTable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let info = self.0;
        let mode = match info.mode {
            Mode::Temporal => "temporal layers".into(),
            Mode::Spatial => "spatial layers".into(),
            Mode::McFgs => format!("MC-FGS, up to {} kbit/s", info.max_rate.0 / 1000),
            Mode::Fgs => format!("FGS, up to {} kbit/s", info.max_rate.0 / 1000),
        };
        writeln!(
            f,
            "{mode}, {:.2} s, {} frames, audio: {}",
            info.seconds,
            info.frames,
            info.audio.as_deref().unwrap_or("none")
        )?;
        write_tracks(f, info)?;
        write!(
            f,
            "\nlayer {:>12} {:>14} {:>10} {:>8} {:>7}",
            "size", "stream kbit/s", "resolution", "frames", "cached"
        )?;
        for (layer, number) in info.layers.iter().zip(1..) {
            let (size, picture) = (
                HumanBytes(layer.size).to_string(),
                format!("{}x{}", layer.width, layer.height),
            );
            let (rate, cached) = (
                layer.rate.0.div_ceil(1000),
                cached(layer.cached.as_ref(), layer.size),
            );
            write!(
                f,
                "\n{number:>5} {size:>12} {rate:>14} {picture:>10} {:>8} {cached:>7}",
                layer.frames
            )?;
        }
        if !info.versions.is_empty() {
            write!(
                f,
                "\n\nversion {:>10} {:>8} {:>7} {:>8} {:>11} {:>9} {:>7}",
                "size", "kbit/s", "layers", "PSNR", "layers PSNR", "overhead", "cached"
            )?;
        }
        for (own, number) in info.versions.iter().zip(1..) {
            let version = &own.version;
            let [psnr, layered] = [version.psnr, version.layered_psnr]
                .map(|psnr| psnr.map_or("same".into(), |psnr| format!("{psnr:.2}")));
            let (size, cached) = (
                HumanBytes(version.file.size).to_string(),
                cached(own.cached.as_ref(), version.file.size),
            );
            write!(
                f,
                "\n{number:>7} {size:>10} {:>8} {:>7} {psnr:>8} {layered:>11} {:>8.0}% {cached:>7}",
                own.rate.0.div_ceil(1000),
                version.layers,
                100.0 * version.overhead
            )?;
        }
        Ok(())
    }
}
