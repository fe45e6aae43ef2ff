//! `strata play`: shows an FGS stream with its bitplanes added, which stock players leave out.

use std::path::PathBuf;

use anyhow::Context;

use super::inspect::{file_url, folder_url};
use crate::media::packed::Name;
use crate::pack::{FGS_RECONSTRUCTION, Tool};

#[derive(clap::Args)]
pub struct Options {
    /// A stream's URL at the proxy, such as http://HOST/NAME.strata/stream.mp4?rate=2M, or a saved stream
    url: String,
    /// Write the pictures to this file instead of showing them. Its name picks the format: .y4m is
    /// raw, and .mkv and .mp4 are lossless and have the sound
    #[arg(long, short, alias = "output", value_name = "FILE")]
    out: Option<PathBuf>,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let is_folder = options
        .url
        .split('?')
        .next()
        .is_some_and(|path| path.trim_end_matches('/').ends_with(".strata"));
    let url = match folder_url(&options.url).filter(|_| is_folder) {
        Some(folder) => file_url(&folder?, &Name::Stream.to_string()).into(),
        None => options.url.clone(),
    };
    // One viewer for both programs, so that they make one viewing and get one quality.
    let source = |tool: Tool| match url.starts_with("http") {
        true => tool
            .arg("-user_agent")
            .arg(format!("strata-play/{}", std::process::id()))
            .arg("-i")
            .arg(&url),
        false => tool.input(url.as_ref()),
    };
    let codecs = source(Tool::new("ffprobe"))
        .words("-select_streams v -show_entries stream=codec_name -of csv=p=0")
        .output();
    let codecs = codecs.with_context(|| format!("cannot open {url}"))?;
    let ffmpeg = source(Tool::ffmpeg()).words("-vsync passthrough");
    let ffmpeg = match codecs.split_whitespace().nth(1) {
        Some("mjpeg") => ffmpeg.arg("-filter_complex").arg(FGS_RECONSTRUCTION),
        _ => ffmpeg.words("-map 0:v:0"),
    };
    let Some(out) = &options.out else {
        let decoder = ffmpeg
            .words("-map 0:a:0? -c:v rawvideo -c:a pcm_s16le -f nut pipe:1")
            .spawn()?;
        Tool::new("ffplay")
            .words("-autoexit -window_title strata -i pipe:0")
            .stdin(decoder.pipe()?)
            .output()?;
        return decoder.stop();
    };
    let format = match out.extension().and_then(|extension| extension.to_str()) {
        Some("y4m" | "yuv") => "",
        _ => "-map 0:a:0? -c:a copy -c:v libx264 -preset ultrafast -qp 0",
    };
    ffmpeg.words(format).file(out).output().map(drop)
}
