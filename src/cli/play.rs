//! `strata play`: shows what stock players leave out: the bitplanes of FGS, and over RTSP the
//! packets that repair has saved.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{TrySendError, sync_channel};

use anyhow::{Context, anyhow, bail};

use super::inspect::{ensure_has_scheme, file_url, folder_url};
use crate::media::frames::{ElementaryStream, StreamRole};
use crate::media::mp4::{GROUP_ENTRY, TrackFormat};
use crate::media::packed::PackedResource;
use crate::origin::download;
use crate::pack::{FGS_RECONSTRUCTION, FfmpegCommand};
use crate::play::{self, Delivery, LEAD_SECONDS, ReceiveStats, RtspClient, StoredStream};
use crate::target::path_of;

const MAX_REASON_SIZE: u64 = 64 << 10;

#[derive(clap::Args)]
pub struct Options {
    /// A stream's URL at the proxy, such as http://HOST/NAME.strata/stream.mp4?rate=2M or
    /// rtsp://HOST/NAME.strata, or the path of a saved stream
    url: String,
    /// Write the video to this file instead of showing it in ffplay. The extension sets the format: .y4m is
    /// raw, and .mkv and .mp4 are lossless and include the audio
    #[arg(long, short, alias = "output", value_name = "FILE")]
    out: Option<PathBuf>,
    /// RTSP only: receive the media over the TCP connection instead of UDP
    #[arg(long)]
    tcp: bool,
    /// RTSP only: do not request forward error correction (FEC) packets
    #[arg(long)]
    no_repair: bool,
    /// RTSP only: print each track's frame and packet loss counts as JSON at the end
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    ensure_has_scheme(&options.url)?;
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    if let Some(out) = options.out.as_deref().and_then(identity) {
        anyhow::ensure!(
            identity(options.url.as_ref()) != Some(out),
            "--out would overwrite the input; choose another file"
        );
    }
    let Some(out) = options.out.as_ref().filter(|out| out.is_file()) else {
        return play(options, options.out.as_deref());
    };
    // A file that is there is replaced only by a whole one. Its name still picks the format.
    let old = out.canonicalize()?;
    let new = tempfile::Builder::new()
        .prefix("partial-")
        .suffix(out.file_name().unwrap_or_default())
        .permissions(old.metadata()?.permissions())
        .tempfile_in(old.parent().unwrap_or(&old))?;
    play(options, Some(new.path()))?;
    new.persist(old)?;
    Ok(())
}

fn play(options: &Options, out: Option<&Path>) -> anyhow::Result<()> {
    if options
        .url
        .get(..7)
        .is_some_and(|scheme| scheme.eq_ignore_ascii_case("rtsp://"))
    {
        return super::block_on(play_rtsp(options, out));
    }
    let is_folder = path_of(&options.url)
        .trim_end_matches('/')
        .ends_with(".strata");
    let url = match folder_url(&options.url) {
        Some(folder) if is_folder => file_url(&folder?, &PackedResource::Stream.to_string()).into(),
        _ => options.url.clone(),
    };
    // One viewer for both programs, so that they make one viewing and get one quality.
    let source = |tool: FfmpegCommand| {
        if url.starts_with("http") {
            tool.arg("-user_agent")
                .arg(format!("strata-play/{}", std::process::id()))
                .arg("-i")
                .arg(&url)
        } else {
            tool.input(url.as_ref())
        }
    };
    let codecs = source(FfmpegCommand::new("ffprobe"))
        .words("-show_entries stream=codec_type,codec_name,codec_tag_string,width -of csv=p=0")
        .output();
    let codecs = codecs
        .map_err(|error| proxys_reason(&url, &error).unwrap_or(error))
        .with_context(|| format!("cannot open {url}"))?;
    let rows: Vec<Vec<_>> = codecs
        .lines()
        .map(|line| line.split(',').collect())
        .collect();
    if rows
        .iter()
        .flatten()
        .any(|cell| cell.as_bytes() == GROUP_ENTRY)
    {
        // ffmpeg only fetches it, so that URLs work as they do for any other stream.
        let mut fetching = source(FfmpegCommand::ffmpeg().words("-f data -raw_packet_size 65536"))
            .words("-map 0 -c copy -f data pipe:1")
            .spawn()?;
        let stored = StoredStream::open(&mut fetching.output);
        let stored = stored.with_context(|| format!("cannot open {url}"))?;
        return present_samples(stored.streams.clone(), stored, out);
    }
    let video = rows.iter().filter_map(|row| match row[..] {
        [codec, "video", _, width, ..] => Some((codec, width)),
        _ => None,
    });
    let streams: Vec<_> = video.collect();
    // A ladder's streams are listed twice: by program, and then by themselves.
    let count = if url.contains(".m3u8") {
        streams.len() / 2
    } else {
        streams.len()
    };
    let widest = (0..count).max_by_key(|at| streams[*at].1.parse::<u32>().ok());
    let pictures = match streams.get(1) {
        Some(("mjpeg", _)) => Pictures::WithBitplanes,
        _ => Pictures::Stream(widest.unwrap_or(0)),
    };
    present(source(FfmpegCommand::ffmpeg()), pictures, out)
}

/// ffprobe gives only the class of a server's error. The proxy names the fault in its answer.
fn proxys_reason(url: &str, error: &anyhow::Error) -> Option<anyhow::Error> {
    let error = error.to_string();
    if !error.contains("Server returned 5XX") && !error.contains("Server returned 400") {
        return None;
    }
    super::block_on(async {
        match download(&url.parse()?, MAX_REASON_SIZE).await {
            Err(reason) if reason.to_string().contains("invalid HTTP version") => {
                bail!("that port does not speak HTTP; if it is the RTSP port, begin the URL with rtsp://")
            }
            answer => answer.map(drop).map_err(|reason| anyhow!("{reason}")),
        }
    })
    .err()
}

async fn play_rtsp(options: &Options, out: Option<&Path>) -> anyhow::Result<()> {
    /// About two minutes, for a window that is paused.
    const MAX_DELIVERIES: usize = 512;
    let shown = play::without_userinfo(&options.url)?;
    let client = RtspClient::connect(
        &options.url,
        &play::PlayOptions {
            is_interleaved: options.tcp,
            wants_repair: !options.no_repair,
        },
    )
    .await;
    let client = client.with_context(|| format!("cannot open {shown}"))?;
    let roles: Vec<StreamRole> = client.streams.iter().map(|stream| stream.role).collect();

    let (deliveries, waiting) = sync_channel(MAX_DELIVERIES);
    let (streams, out) = (client.streams.clone(), out.map(Path::to_path_buf));
    let presenting = tokio::task::spawn_blocking(move || {
        present_samples(streams, waiting.into_iter().map(Ok), out.as_deref())
    });
    let mut is_behind = false;
    let tallies = client
        .receive(|delivery| {
            let sent = deliveries.try_send(delivery);
            is_behind |= matches!(sent, Err(TrySendError::Full(_)));
            sent.is_ok()
        })
        .await;
    drop(deliveries);
    // A stream that failed explains whatever ffmpeg has made of it.
    let (presented, tallies) = (presenting.await?, tallies?);
    presented?;
    anyhow::ensure!(
        !is_behind,
        "stopped early, because ffmpeg or its window fell two minutes behind"
    );

    let tracks = roles
        .into_iter()
        .zip(tallies)
        .map(|(role, tally)| TrackSummary { role, tally });
    if options.json {
        super::say(serde_json::to_string_pretty(&tracks.collect::<Vec<_>>())?)
    } else {
        tracks.for_each(|TrackSummary { role, tally }| {
            let name = match role {
                StreamRole::Audio => "Audio",
                StreamRole::Video => "Video",
                StreamRole::Bitplanes => "Bitplanes",
            };
            eprintln!(
                "{name}: {} of {} frames intact; {} packets lost, {} repaired",
                tally.intact_frames, tally.frames, tally.lost_packets, tally.repaired_packets
            )
        })
    }
    Ok(())
}

#[derive(serde::Serialize)]
struct TrackSummary {
    role: StreamRole,
    #[serde(flatten)]
    tally: ReceiveStats,
}

#[derive(Clone, Copy)]
enum Pictures {
    /// The video stream of this number.
    Stream(usize),
    /// Spatial layers come and go, and ffmpeg would keep the size of the first frame.
    Scaled(u16, u16),
    WithBitplanes,
}

/// Shows the samples as they are delivered, or writes them to `out`.
fn present_samples(
    streams: Vec<ElementaryStream>,
    deliveries: impl Iterator<Item = anyhow::Result<Delivery>> + Send,
    out: Option<&Path>,
) -> anyhow::Result<()> {
    let of_role = |role| streams.iter().find(|stream| stream.role == role);
    let video = of_role(StreamRole::Video).map(|stream| &stream.format);
    let pictures = match video
        .filter(|own| own.visual_box(b"vpcC").is_some() && own.matrix == TrackFormat::UPRIGHT)
    {
        _ if play::is_mc_fgs(&streams) => Pictures::Stream(0),
        _ if of_role(StreamRole::Bitplanes).is_some() => Pictures::WithBitplanes,
        Some(format) => Pictures::Scaled(format.width, format.height),
        None => Pictures::Stream(0),
    };
    let (input, output) = std::io::pipe()?;
    let ffmpeg = FfmpegCommand::ffmpeg()
        .words(&format!(
            "-copyts -itsoffset -{LEAD_SECONDS} -analyzeduration 500000 -f mp4 -i pipe:0"
        ))
        .stdin(input);
    let (written, presented) = std::thread::scope(|scope| {
        let presenting = scope.spawn(|| present(ffmpeg, pictures, out));
        (
            play::write_movie(streams, deliveries, output),
            presenting.join(),
        )
    });
    match written {
        // The window has been closed, or ffmpeg has its own complaint.
        Err(error)
            if error.downcast_ref().map(std::io::Error::kind) == Some(ErrorKind::BrokenPipe) => {}
        Err(error) => return Err(error),
        Ok(play::Shortfall {
            groups,
            bare_groups: bare @ 1..,
        }) => eprintln!(
            "strata: {bare} of {groups} groups of frames were played without enhancement layers, because their base layer was damaged"
        ),
        Ok(_) => {}
    }
    presented.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Shows the input that `ffmpeg` has been given, or writes it to `out`.
fn present(ffmpeg: FfmpegCommand, pictures: Pictures, out: Option<&Path>) -> anyhow::Result<()> {
    let ffmpeg = ffmpeg.words("-vsync passthrough");
    let ffmpeg = match pictures {
        Pictures::Stream(number) => ffmpeg.words(&format!("-map 0:v:{number}?")),
        Pictures::Scaled(width, height) => ffmpeg.words(&format!("-map 0:v:0 -s {width}x{height}")),
        Pictures::WithBitplanes => ffmpeg.arg("-filter_complex").arg(FGS_RECONSTRUCTION),
    };
    let Some(out) = out else {
        let decoder = ffmpeg
            .words("-map 0:a:0? -c:v rawvideo -c:a pcm_s16le -f nut pipe:1")
            .spawn()?;
        FfmpegCommand::new("ffplay")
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
