//! Runs ffmpeg and ffprobe, and turns their failures into clear errors.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::tracks::{InputAudio, InputSubtitles, KeptAudio, SortedTracks};

/// Adds an FGS stream's second track to its first.
pub const FGS_RECONSTRUCTION: &str =
    "[0:v:1]scale=in_range=pc:out_range=pc,format=yuv420p[r];[0:v:0][r]blend=all_mode=grainmerge";

/// What ffmpeg says of an input that ends too soon, sometimes without failing.
const SIGNS_OF_A_CUT: [&str; 5] = [
    "partial file",
    "ended prematurely",
    "corrupt",
    "truncat",
    "moov atom not found",
];

/// The programs that are running.
static CHILDREN: Mutex<Vec<Pid>> = Mutex::new(Vec::new());

/// For a process that is about to exit while another thread waits for them.
pub fn kill_all() {
    for child in CHILDREN.lock().iter() {
        let _has_ended = kill_process(*child, Signal::KILL);
    }
}

/// A command line for one of ffmpeg's programs.
pub struct FfmpegCommand(Command);

/// A running [`FfmpegCommand`]. It is killed if it is dropped unfinished.
pub struct FfmpegProcess {
    child: Child,
    pub output: BufReader<ChildStdout>,
    /// A file, since a pipe that nobody reads would fill.
    complaints: File,
}

impl FfmpegCommand {
    pub fn new(program: &str) -> Self {
        let mut command = Command::new(program);
        command
            .args(["-hide_banner", "-v", "error"])
            .stdin(Stdio::null());
        Self(command)
    }

    pub fn ffmpeg() -> Self {
        Self::new("ffmpeg").words("-nostdin -y")
    }

    /// Adds arguments that have no spaces in them.
    pub fn words(mut self, words: &str) -> Self {
        self.0.args(words.split_whitespace());
        self
    }

    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.0.arg(argument);
        self
    }

    /// The protocol keeps a name with a colon or a leading dash from meaning something else.
    pub fn file(self, path: &Path) -> Self {
        self.arg(
            [OsStr::new("file:"), path.as_os_str()]
                .into_iter()
                .collect::<OsString>(),
        )
    }

    pub fn input(self, path: &Path) -> Self {
        self.arg("-i").file(path)
    }

    /// Adds an output that discards the pictures and the kept audio of `input`, which is the input
    /// of this `number`. In MPEG-TS, ffmpeg counts time from the earliest stream in use, and all
    /// passes must count alike.
    pub fn timed_like(mut self, input: &InputInfo, number: usize) -> Self {
        self = self.words(&format!("-map {number}:V:0"));
        for track in input.audio_tracks() {
            self = self.words(&format!("-map {number}:{}", track.stream));
        }
        self.words("-c copy -f null -")
    }

    pub fn stdin(mut self, stdin: impl Into<Stdio>) -> Self {
        self.0.stdin(stdin);
        self
    }

    pub fn spawn(mut self) -> anyhow::Result<FfmpegProcess> {
        let (complaints, program) = (
            tempfile::tempfile()?,
            self.0.get_program().display().to_string(),
        );
        let mut child = self
            .0
            .stdout(Stdio::piped())
            .stderr(complaints.try_clone()?)
            .spawn()
            .map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => {
                    anyhow!("{program} is not installed; on Debian, run `apt install ffmpeg`")
                }
                _ => anyhow!("cannot run {program}: {error}"),
            })?;
        let output = BufReader::new(child.stdout.take().context("the output is piped")?);
        CHILDREN.lock().push(Pid::from_child(&child));
        Ok(FfmpegProcess {
            child,
            output,
            complaints,
        })
    }

    /// Runs it to its end, and returns what it printed.
    pub fn output(self) -> anyhow::Result<String> {
        let (mut running, mut output) = (self.spawn()?, String::new());
        running.output.read_to_string(&mut output)?;
        running.finish().map(|()| output)
    }

    /// Runs ffmpeg to write `path`, and shows how many milliseconds it has done.
    pub fn write(self, path: &Path, progress: &ProgressBar) -> anyhow::Result<()> {
        let mut running = self.words("-progress pipe:1").file(path).spawn()?;
        for line in (&mut running.output).lines() {
            let done = line?
                .strip_prefix("out_time_us=")
                .and_then(|micros| micros.parse::<u64>().ok());
            if let Some(micros) = done {
                progress.set_position(micros / 1000);
            }
        }
        running.finish()
    }
}

impl FfmpegProcess {
    /// Fills `frame`, unless the output has ended.
    pub fn read_frame(&mut self, frame: &mut [u8]) -> anyhow::Result<bool> {
        match self.output.read_exact(frame) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
            result => Ok(result.map(|()| true)?),
        }
    }

    /// Hands the output to another program.
    pub fn pipe(&self) -> io::Result<Stdio> {
        std::os::fd::AsFd::as_fd(self.output.get_ref())
            .try_clone_to_owned()
            .map(Stdio::from)
    }

    /// Its output is no longer wanted. Fails if it had failed before that.
    pub fn stop(mut self) -> anyhow::Result<()> {
        match self.child.try_wait()? {
            Some(_) => self.finish(),
            None => Ok(()),
        }
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        let status = self.child.wait()?;
        let mut complaints = Vec::new();
        self.complaints.rewind()?;
        (&self.complaints)
            .take(1 << 20)
            .read_to_end(&mut complaints)?;
        let complaints = String::from_utf8_lossy(&complaints);
        // Each line starts with the address of whatever complained.
        let mut lines = complaints
            .lines()
            .map(|line| line.rsplit("] ").next().unwrap_or(line).trim());
        let is_cut = |line: &&str| {
            SIGNS_OF_A_CUT
                .iter()
                .any(|sign| line.to_lowercase().contains(sign))
        };
        if let Some(line) = lines.clone().find(is_cut) {
            bail!("the input is cut off or damaged ({line})");
        }
        ensure!(
            status.success(),
            "ffmpeg failed: {}",
            lines.next().unwrap_or("it was stopped")
        );
        Ok(())
    }
}

impl Drop for FfmpegProcess {
    fn drop(&mut self) {
        CHILDREN
            .lock()
            .retain(|child| *child != Pid::from_child(&self.child));
        let _has_ended = self.child.kill().and_then(|()| self.child.wait());
    }
}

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
    #[cfg(feature = "vp9")]
    pub colours: super::colours::Colours,
}

fn ratio(value: &Value) -> Option<(u32, u32)> {
    let (a, b) = value.as_str()?.split_once(['/', ':'])?;
    Some((a.parse().ok()?, b.parse().ok()?)).filter(|(a, b)| *a > 0 && *b > 0)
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
        let [width, height] =
            [width * u64::from(across) / u64::from(down), height].map(|side| side / 2 * 2);
        ensure!(
            (2..=16_384).contains(&width) && (2..=16_384).contains(&height),
            "pictures of {width}x{height} are not supported"
        );
        let turns = video["side_data_list"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|data| data["rotation"].as_i64());
        let is_on_its_side = turns
            .into_iter()
            .any(|degrees| degrees.rem_euclid(180) == 90);
        // The stated rate is exact where the rate is constant, and far too high where it varies.
        let rates = [
            ratio(&video["r_frame_rate"]),
            ratio(&video["avg_frame_rate"]),
        ];
        let per_second = |(frames, seconds): (u32, u32)| f64::from(frames) / f64::from(seconds);
        let frame_rate = match rates {
            [Some(stated), Some(mean)] if per_second(stated) > 1.5 * per_second(mean) => mean,
            [stated, mean] => stated.or(mean).unwrap_or((25, 1)),
        };
        let tracks = SortedTracks::of(path, &report, video);
        let input = Self {
            path: path.into(),
            codec: video["codec_name"].as_str().unwrap_or("unknown").into(),
            size: if is_on_its_side {
                (height as u16, width as u16)
            } else {
                (width as u16, height as u16)
            },
            #[cfg(feature = "vp9")]
            colours: super::colours::Colours::of(video),
            frame_rate,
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
        f64::from(self.frame_rate.0) / f64::from(self.frame_rate.1)
    }

    /// The bytes of one picture in planar 4:2:0.
    pub fn frame_length(&self) -> usize {
        usize::from(self.size.0) * usize::from(self.size.1) * 3 / 2
    }

    pub fn ffmpeg(&self) -> FfmpegCommand {
        FfmpegCommand::ffmpeg()
            .input(&self.path)
            .timed_like(self, 0)
    }

    /// The filter that gives the same pictures each time: of one `size`, at a constant rate.
    pub fn filter(&self, (width, height): (u16, u16)) -> String {
        let (frames, seconds) = self.frame_rate;
        format!(
            "fps={frames}/{seconds}:start_time=0,scale={width}:{height}:out_range=tv,setsar=1,format=yuv420p"
        )
    }

    /// ffmpeg, about to encode those pictures.
    pub fn pictures(&self, size: (u16, u16)) -> FfmpegCommand {
        self.ffmpeg()
            .words("-map 0:V:0 -vsync passthrough -map_metadata -1 -map_chapters -1 -vf")
            .arg(self.filter(size))
    }

    pub fn raw_pictures(&self) -> anyhow::Result<FfmpegProcess> {
        self.pictures(self.size).words("-f rawvideo pipe:1").spawn()
    }

    /// The arguments that take the audio along, as AAC.
    pub fn audio_arguments(&self) -> &str {
        self.audio.as_ref().map_or("", |audio| &audio.arguments)
    }
}
