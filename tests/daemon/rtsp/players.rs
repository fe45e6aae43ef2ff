//! What ffmpeg, GStreamer and `strata play` make of the streams.

use std::path::{Path, PathBuf};

use super::{RtspSite, at_once};
use crate::packed::fixtures::{self, Title, ffmpeg_with};
use crate::support::{Process, Proxy, command};

/// For video and for audio, each decoded frame's time in seconds and its hash.
pub fn frames(options: &str, input: &str) -> [Vec<(f64, String)>; 2] {
    let mut ffmpeg = ffmpeg_with(options);
    ffmpeg.args(["-i", input]).args("-map 0:v:0? -map 0:a:0? -vsync passthrough -enc_time_base 1:90000 -noautoscale -f framemd5 -".split(' '));
    let listing = Process::output_of(&mut ffmpeg);
    ["0", "1"].map(|stream| {
        let rows = listing
            .lines()
            .map(|line| line.split(',').map(str::trim).collect::<Vec<_>>());
        rows.filter(|row| row[0] == stream)
            .map(|row| (row[2].parse::<f64>().unwrap() / 90_000.0, row[5].to_owned()))
            .collect()
    })
}

pub fn hashes(frames: &[(f64, String)]) -> Vec<&str> {
    frames.iter().map(|(_, hash)| hash.as_str()).collect()
}

/// RTP cannot say that the audio's first frame only primes the decoder, so that one may come too.
#[track_caller]
fn assert_plays_as(url: &str, transport: &str, source: &Path) {
    let ([video, audio], [own_video, own_audio]) = (
        frames(&format!("-rtsp_transport {transport}"), url),
        frames("", source.to_str().unwrap()),
    );
    assert_eq!(hashes(&video), hashes(&own_video), "{url} by {transport}");
    let extra = audio
        .len()
        .checked_sub(own_audio.len())
        .filter(|extra| *extra <= 1)
        .unwrap_or_else(|| panic!("{url}: {} frames of sound", audio.len()));
    // The file's last frame may be cut short by its edit list.
    let whole = own_audio.len().saturating_sub(1);
    assert_eq!(
        hashes(&audio[extra..][..whole]),
        hashes(&own_audio[..whole]),
        "{url} by {transport}"
    );
    let lead = |video: &[(f64, String)], audio: &[(f64, String)], frame: usize| {
        video[frame].0 - audio.get(20).unwrap_or(&video[0]).0
    };
    for frame in (5..video.len()).filter(|_| !audio.is_empty()) {
        let skew = lead(&video, &audio[extra..], frame) - lead(&own_video, &own_audio, frame);
        assert!(
            skew.abs() < 0.005,
            "{url} by {transport}: frame {frame} is {skew} s out of step"
        );
    }
}

pub fn remuxed(name: &str, options: &str) -> PathBuf {
    fixtures::once(&format!("{name}.mp4"), |path| {
        Process::output_of(
            ffmpeg_with("-i")
                .arg(fixtures::clip("pyramid"))
                .args(options.split(' '))
                .arg(path),
        );
    })
}

/// The clip's first second, which is soon played. The extension of `name` chooses the container.
pub fn short(name: &str, options: &str) -> PathBuf {
    fixtures::once(name, |path| {
        Process::output_of(
            ffmpeg_with("-t 1 -i")
                .arg(fixtures::clip("pyramid"))
                .args(options.split(' '))
                .arg(path),
        );
    })
}

pub fn short_clip() -> PathBuf {
    short("short.mp4", "-c:v libx264 -c:a aac")
}

#[track_caller]
pub fn assert_ffmpeg_shows(url: &str, transport: &str, source: &Path) {
    let [video, _] = frames(&format!("-rtsp_transport {transport}"), url);
    let [own, _] = frames("", source.to_str().unwrap());
    assert_eq!(hashes(&video), hashes(&own), "{url} by {transport}");
}

/// The file into which GStreamer has written one track, which it got by UDP and passed through
/// `elements`.
pub fn gstreamer_receives(url: &str, elements: &str) -> tempfile::NamedTempFile {
    let (home, out) = (
        tempfile::tempdir().unwrap(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let pipeline = format!(
        "-q rtspsrc protocols=udp location={url} ! {elements} ! filesink location={}",
        out.path().display()
    );
    let mut player = Process::spawn(
        command("gst-launch-1.0")
            .env("HOME", home.path())
            .args(pipeline.split(' ')),
    );
    // After the end of the stream it sends PAUSE while it shuts down, and now and then fails to.
    let has_played = player.wait().success() || player.stderr().contains("gst_rtspsrc_pause");
    assert!(has_played, "{url}: {}", player.stderr());
    out
}

#[track_caller]
pub fn assert_gstreamer_shows(url: &str, source: &Path) {
    let out = gstreamer_receives(url, "rtph264depay ! video/x-h264,stream-format=byte-stream");
    let [[video, _], [own, _]] =
        [out.path(), source].map(|path| frames("", path.to_str().unwrap()));
    assert_eq!(hashes(&video), hashes(&own), "{url}");
}

fn fragmented() -> [PathBuf; 3] {
    [
        remuxed("listed", "-c copy -movflags frag_keyframe+delay_moov"),
        remuxed(
            "indexed",
            "-c copy -movflags frag_keyframe+delay_moov+separate_moof+default_base_moof+global_sidx",
        ),
        remuxed("bare", "-c copy -movflags frag_keyframe+skip_trailer"),
    ]
}

pub fn target(path: &Path) -> String {
    format!("/{}", path.file_name().unwrap().display())
}

#[test]
fn ffmpeg_gets_every_frame_in_step_and_a_second_play_takes_nothing_from_the_origin() {
    let vp9 = remuxed(
        "vp9",
        "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -g 50 -c:a copy",
    );
    let late_audio = fixtures::once("late-sound.mp4", |path| {
        let clip = fixtures::clip("pyramid");
        Process::output_of(
            ffmpeg_with("-i")
                .arg(&clip)
                .args("-itsoffset 0.7 -i".split(' '))
                .arg(&clip)
                .args("-map 0:v -map 1:a -c copy".split(' '))
                .arg(path),
        );
    });
    let files = [
        &[
            fixtures::clip("pyramid"),
            fixtures::clip("hevc"),
            vp9,
            late_audio,
        ][..],
        &fragmented(),
    ]
    .concat();
    let (site, _nginx) = RtspSite::start(|setup| setup);

    let fetched = ["tcp", "udp"].map(|transport| {
        at_once(&files, |file| {
            assert_plays_as(&site.url(&target(file)), transport, file)
        });
        site.proxy.settle();
        site.proxy.metric("strata_origin_bytes_total")
    });

    assert_eq!(fetched[0], fetched[1]);
    site.proxy.wait_for_metric("strata_rtsp_sessions", 0);
}

#[cfg(feature = "corpus")]
#[test]
fn ffmpeg_gets_every_frame_of_real_clips() {
    let (files, (site, _nginx)) = (
        ["bikes", "bigbuckbunny"].map(fixtures::clip),
        RtspSite::start(|setup| setup),
    );
    at_once(&files, |file| {
        assert_plays_as(&site.url(&target(file)), "tcp", file)
    });
}

#[test]
fn ffmpeg_gets_the_same_layers_as_over_http() {
    let [temporal, spatial, fgs, mc_fgs] =
        ["temporal", "spatial", "fgs", "mc-fgs"].map(|mode| Title::of("pyramid", mode));
    let targets = [
        mc_fgs.target("stream.mp4"),
        temporal.target("stream.mp4"),
        temporal.stream("layers", 1),
        spatial.target("stream.mp4"),
        spatial.stream("layers", 2),
        fgs.target("stream.mp4"),
    ];
    let ((site, _nginx), (other, _its_nginx)) = (
        RtspSite::start(|setup| setup),
        RtspSite::start(|setup| setup),
    );

    at_once(
        targets.iter().zip(["udp", "tcp"].iter().cycle()),
        |(target, transport)| {
            assert_plays_as(
                &site.url(target),
                transport,
                other.proxy.url(target).as_ref(),
            )
        },
    );

    // A stock player cannot use bitplanes, so none were fetched for it.
    let info: serde_json::Value =
        serde_json::from_str(&site.proxy.get(&fgs.target("info.json")).send().text()).unwrap();
    assert_eq!(info["layers"][1]["cached"], serde_json::json!([]));
}

#[test]
fn ffmpeg_seeks_in_every_kind_of_file() {
    let (source, title) = (fixtures::clip("pyramid"), Title::of("pyramid", "temporal"));
    let targets = fragmented()
        .map(|file| target(&file))
        .into_iter()
        .chain([target(&source), title.target("stream.mp4")]);
    let ((site, _nginx), [all, _]) = (
        RtspSite::start(|setup| setup),
        frames("", source.to_str().unwrap()),
    );

    at_once(targets, |target| {
        let [video, _] = frames(
            "-rtsp_transport tcp -noaccurate_seek -ss 4.5",
            &site.url(&target),
        );
        assert_eq!(hashes(&video), hashes(&all[100..]), "{target}");
    });
}

#[test]
fn gstreamer_gets_every_frame() {
    let plays = [
        ("pyramid", "h264", "udp"),
        ("pyramid", "h264", "tcp"),
        ("hevc", "h265", "udp"),
    ]
    .map(|(clip, codec, transport)| (fixtures::clip(clip), codec, transport));
    let (site, _nginx) = RtspSite::start(|setup| setup);

    at_once(plays, |(file, codec, transport)| {
        let [video, audio] = ["video", "sound"].map(|name| {
            site.proxy
                .setup
                .folder()
                .join(format!("{name}-{transport}.{codec}"))
        });
        // Without `identity`, the sink of GStreamer 1.26 drops a last frame that lip sync has moved past the end.
        let pipeline = format!(
            "-q rtspsrc name=source protocols={transport} location={} source. ! rtp{codec}depay ! video/x-{codec},stream-format=byte-stream ! identity single-segment=true ! filesink async=false location={} source. ! rtpmp4gdepay ! filesink async=false location={}",
            site.url(&target(&file)),
            video.display(),
            audio.display()
        );
        let mut player = Process::spawn(
            command("gst-launch-1.0")
                .env("HOME", site.proxy.setup.folder())
                .args(pipeline.split(' ')),
        );
        // After the end of the stream it sends PAUSE while it shuts down, and now and then fails to.
        assert!(player.wait().success() || player.stderr().contains("gst_rtspsrc_pause"));
        assert_eq!(
            hashes(&frames("", video.to_str().unwrap())[0]),
            hashes(&frames("", file.to_str().unwrap())[0])
        );
        assert!(audio.metadata().unwrap().len() > 10_000);
    });
}

#[test]
fn strata_play_adds_the_bitplanes_as_it_does_over_http() {
    at_once(["fgs", "mc-fgs"], plays_as_over_http);
}

fn plays_as_over_http(mode: &str) {
    let (title, (site, _nginx)) = (
        Title::of("pyramid", mode),
        RtspSite::start(|setup| setup.set("rtsp.adapt", false)),
    );
    let rate = title.each("rate")[4];
    let target = title.stream("rate", rate);
    let play = |name: &str, url: String, flags: &[&str]| {
        let out = site.proxy.setup.folder().join(name);
        Process::output_of(
            command(env!("CARGO_BIN_EXE_strata"))
                .args(["play", &url])
                .args(flags)
                .arg("--out")
                .arg(&out),
        );
        frames("", out.to_str().unwrap())[0].clone()
    };
    let expected = play("http.mkv", site.proxy.url(&target), &[]);

    at_once(
        [("udp.mkv", &[][..]), ("tcp.mkv", &["--tcp"])],
        |(name, flags)| {
            assert_eq!(
                hashes(&play(name, site.url(&target), flags)),
                hashes(&expected)
            )
        },
    );
}

#[test]
fn strata_play_shows_spatial_layers_at_their_full_size() {
    let (title, (site, _nginx)) = (
        Title::of("pyramid", "spatial"),
        RtspSite::start(|setup| setup),
    );
    let urls = [
        site.url(&title.target("")),
        site.proxy.url(&title.target("master.m3u8")),
    ];

    at_once(urls, |url| {
        let out = site.proxy.setup.folder().join(format!("{}.y4m", &url[..4]));
        Process::output_of(
            command(env!("CARGO_BIN_EXE_strata"))
                .args(["play", &url, "--out"])
                .arg(&out),
        );
        assert!(
            std::fs::read(out)
                .unwrap()
                .starts_with(b"YUV4MPEG2 W320 H180"),
            "{url}"
        );
    });
}

#[test]
fn the_demo_serves_rtsp() {
    let mut demo =
        Proxy::unconfigured().start_with(&["demo", "--listen", "0", "--admin", "0", "--rtsp", "0"]);
    let url = format!(
        "rtsp://{}/demo.mp4",
        demo.process.announced("listening on rtsp://")
    );

    let ([video, _], [all, _]) = (frames("-t 1", &url), frames("", &demo.url("/demo.mp4")));

    assert_eq!(hashes(&video[..10]), hashes(&all[..10]));
}
