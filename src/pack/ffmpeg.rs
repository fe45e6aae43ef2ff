//! Runs ffmpeg and ffprobe, and turns their failures into clear errors.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, anyhow, bail, ensure};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

/// Adds an FGS stream's second track to its first. The JPEGs hold differences and not colours, so they
/// are split into bare planes: ffmpeg 7 would otherwise convert them to the first track's colour space.
pub const FGS_RECONSTRUCTION: &str = "[0:v:1]extractplanes=y+u+v[y][u][v];[y][u][v]mergeplanes=0x001020:yuv420p[r];\
     [0:v:0][r]blend=all_mode=grainmerge";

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
            bail!("the input is truncated or damaged ({line})");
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
