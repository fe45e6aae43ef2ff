//! The file to be packed, and how ffmpeg gives the same pictures of it in every pass.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::Value;

use super::colours::Colours;
use super::ffmpeg::{FfmpegCommand, FfmpegProcess};
use super::tracks::{InputAudio, InputSubtitles, KeptAudio, SortedTracks};

/// A variable frame rate becomes at most this, unless its mean is higher.
const HIGHEST_FRAME_RATE: f64 = 60.0;

/// What ffprobe says of the file to be packed.
#[derive(Clone)]
pub struct InputInfo {
    path: Box<Path>,
    pub codec: String,
    /// Of the upright picture in square pixels, made even.
    pub size: (u16, u16),
    /// Frames in so many seconds.
    pub frame_rate: (u32, u32),
    /// Of the video.
    pub duration: Option<Duration>,
    pub audio: Option<KeptAudio>,
    pub subtitles: Vec<InputSubtitles>,
    pub colours: Colours,
    is_turned: bool,
}

fn ratio(value: &Value) -> Option<(u32, u32)> {
    let (a, b) = value.as_str()?.split_once(['/', ':'])?;
    Some((a.parse().ok()?, b.parse().ok()?)).filter(|(a, b)| *a > 0 && *b > 0)
}

fn per_second((frames, seconds): (u32, u32)) -> f64 {
    f64::from(frames) / f64::from(seconds)
}

/// Matroska states none for a stream. It has the time at which the stream ends, and the file does.
fn duration(video: &Value, file: &Value) -> Option<Duration> {
    let seconds = |value: &Value| {
        let mut fields = value.as_str()?.split(':');
        fields.try_fold(0.0, |sum, field| {
            Some(60.0 * sum + field.parse::<f64>().ok()?)
        })
    };
    let end = seconds(&video["tags"]["DURATION"]).or(seconds(&file["duration"]));
    let since_start = end.map(|end| end - seconds(&video["start_time"]).unwrap_or(0.0));
    Duration::try_from_secs_f64(seconds(&video["duration"]).or(since_start)?).ok()
}

/// The stated rate is exact where the rate is constant, and often far too high where it varies.
fn frame_rate(path: &Path, video: &Value) -> anyhow::Result<(u32, u32)> {
    let mean = match [
        ratio(&video["r_frame_rate"]),
        ratio(&video["avg_frame_rate"]),
    ] {
        [Some(stated), Some(mean)] if per_second(stated) > 1.5 * per_second(mean) => mean,
        [stated, mean] => return Ok(stated.or(mean).unwrap_or((25, 1))),
    };
    // A screen recording has few frames while nothing moves, and its mean would drop most others.
    let listing = FfmpegCommand::new("ffprobe")
        .words("-select_streams V:0 -show_entries packet=pts_time -of default=nw=1:nk=1")
        .input(path)
        .output()?;
    let mut times: Vec<f64> = listing
        .lines()
        .filter_map(|time| time.parse().ok())
        .collect();
    times.sort_by(f64::total_cmp);
    let mut gaps: Vec<f64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    gaps.sort_by(f64::total_cmp);
    let short_gap = gaps.get(gaps.len() / 4).copied().unwrap_or(f64::MAX);
    let busy = (1.0 / short_gap).min(HIGHEST_FRAME_RATE).round();
    Ok(if busy > 1.2 * per_second(mean) {
        (busy as u32, 1)
    } else {
        mean
    })
}

impl InputInfo {
    /// Also names what a title cannot keep of it.
    pub fn probe(path: &Path) -> anyhow::Result<(Self, Vec<String>)> {
        let unreadable = || format!("cannot read {}", path.display());
        File::open(path).with_context(unreadable)?;
        let running = FfmpegCommand::new("ffprobe")
            .words("-show_streams -show_format -show_chapters -of json")
            .input(path);
        let report: Value = serde_json::from_str(&running.output().with_context(unreadable)?)?;
        let streams = report["streams"].as_array().map_or(&[][..], Vec::as_slice);
        let video = streams.iter().find(|stream| {
            stream["codec_type"] == "video" && stream["disposition"]["attached_pic"] != 1
        });
        let video = video.with_context(|| format!("{} has no video", path.display()))?;

        let (across, down) = ratio(&video["sample_aspect_ratio"]).unwrap_or((1, 1));
        let [width, height] = ["width", "height"].map(|side| video[side].as_u64().unwrap_or(0));
        let width = width * u64::from(across) / u64::from(down);
        ensure!(
            (2..=16_384).contains(&width) && (2..=16_384).contains(&height),
            "a resolution of {width}x{height} is not supported; each side must have 2 to 16,384 pixels"
        );
        let [width, height] = [width, height].map(|side| side / 2 * 2);
        let rotation = video["side_data_list"]
            .as_array()
            .into_iter()
            .flatten()
            .find_map(|data| data["rotation"].as_i64());
        let tracks = SortedTracks::of(path, &report, video);
        let input = Self {
            path: path.into(),
            codec: video["codec_name"].as_str().unwrap_or("unknown").into(),
            size: if rotation.is_some_and(|degrees| degrees.rem_euclid(180) == 90) {
                (height as u16, width as u16)
            } else {
                (width as u16, height as u16)
            },
            colours: Colours::of(video),
            is_turned: rotation.is_some(),
            frame_rate: frame_rate(path, video)?,
            duration: duration(video, &report["format"]),
            audio: tracks.audio,
            subtitles: tracks.subtitles,
        };
        Ok((input, tracks.losses))
    }

    /// Those that are kept, the default first.
    pub fn audio_tracks(&self) -> &[InputAudio] {
        self.audio.as_ref().map_or(&[], |audio| &audio.tracks)
    }

    pub fn frames_per_second(&self) -> f64 {
        per_second(self.frame_rate)
    }

    /// The bytes of one picture in planar 4:2:0.
    pub fn frame_length(&self) -> usize {
        usize::from(self.size.0) * usize::from(self.size.1) * 3 / 2
    }

    pub fn ffmpeg(&self) -> FfmpegCommand {
        self.add_to(FfmpegCommand::ffmpeg(), 0)
    }

    /// Makes it the last input of `ffmpeg`, which has this `number`.
    pub fn add_to(&self, mut ffmpeg: FfmpegCommand, number: usize) -> FfmpegCommand {
        // Where the picture size changes, ffmpeg would start its filters again, at time zero. `scale`
        // copes without that, but the filters that turn a picture upright do not.
        if !self.is_turned {
            ffmpeg = ffmpeg.words("-reinit_filter:v 0");
        }
        // In MPEG-TS, ffmpeg counts time from the earliest stream in use, and all passes must count
        // alike. So each has an output that discards the pictures and the kept audio.
        ffmpeg = ffmpeg
            .input(&self.path)
            .words(&format!("-map {number}:V:0"));
        for track in self.audio_tracks() {
            ffmpeg = ffmpeg.words(&format!("-map {number}:{}", track.stream));
        }
        ffmpeg.words("-c copy -f null -")
    }

    /// The filter that gives the same pictures each time: of one `size`, at a constant rate.
    pub fn filter(&self, (width, height): (u16, u16)) -> String {
        let (frames, seconds) = self.frame_rate;
        let colours = self.colours.filter();
        format!(
            "scale={width}:{height}:out_range=tv,setsar=1,format=yuv420p,{colours},fps={frames}/{seconds}:start_time=0"
        )
    }

    /// ffmpeg, about to encode those pictures. It drops any that a restarted filter repeats.
    pub fn pictures(&self, size: (u16, u16)) -> FfmpegCommand {
        self.ffmpeg()
            .words("-map 0:V:0 -vsync vfr -map_metadata -1 -map_chapters -1 -vf")
            .arg(self.filter(size))
            .words(&self.colours.arguments())
    }

    pub fn raw_pictures(&self) -> anyhow::Result<FfmpegProcess> {
        self.pictures(self.size).words("-f rawvideo pipe:1").spawn()
    }

    /// The arguments that take the audio along, as AAC.
    pub fn audio_arguments(&self) -> &str {
        self.audio.as_ref().map_or("", |audio| &audio.arguments)
    }
}
