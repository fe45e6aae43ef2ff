//! A child process whose output can be read while it runs, and which never outlives its owner.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, prlimit};
use tempfile::NamedTempFile;

use super::{TIMEOUT, wait_for, wait_until};

/// A command that inherits only the search path, so that neither `STRATA_*` nor `http_proxy`
/// variables reach it.
pub fn command(program: &str) -> Command {
    // Debian keeps nginx in a folder that ordinary users do not search.
    let path = format!("{}:/usr/sbin", env::var("PATH").unwrap_or_default());
    let mut command = Command::new(program);
    command.env_clear().env("PATH", path);
    command
}

pub struct Process {
    name: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_logging_to(&env::temp_dir(), command)
    }

    /// Its output goes to two `.log` files in `folder`.
    #[track_caller]
    pub fn spawn_logging_to(folder: &Path, command: &mut Command) -> Self {
        let name = command.get_program().display().to_string();
        let [stdout, stderr] =
            [(); 2].map(|()| NamedTempFile::with_suffix_in(".log", folder).unwrap());
        command
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap());
        match command.spawn() {
            Ok(child) => Self {
                name,
                child,
                stdout,
                stderr,
            },
            Err(error) => panic!("cannot run {name}: {error}; tests/run installs what tests need"),
        }
    }

    /// Runs `command`, which must succeed, and returns its standard output.
    #[track_caller]
    pub fn output_of(command: &mut Command) -> String {
        let mut process = Self::spawn(command);
        let status = process.wait();
        assert!(
            status.success(),
            "{status} from {command:?}\n{}",
            process.stdout()
        );
        process.stdout()
    }

    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        assert_eq!(
            self.child.try_wait().unwrap(),
            None,
            "{} has exited",
            self.name
        );
    }

    /// Waits for a line on standard error with `marker` in it, and returns the word after that.
    #[track_caller]
    pub fn announced(&mut self, marker: &str) -> String {
        wait_for(&format!("{marker:?} from {}", self.name), || {
            self.assert_running();
            self.word_after(marker)
        })
    }

    /// The word after `marker` on standard error, if that has been written.
    pub fn word_after(&self, marker: &str) -> Option<String> {
        let log = self.stderr();
        let (word, _) = log.split_once(marker)?.1.split_once(char::is_whitespace)?;
        Some(word.to_owned())
    }

    /// Waits until it accepts connections at `address`.
    #[track_caller]
    pub fn await_listening(&mut self, address: SocketAddr) {
        wait_until(&format!("{} listens", self.name), || {
            self.assert_running();
            TcpStream::connect(address).is_ok()
        });
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sets the soft limit on `resource` while the process runs, and returns the one it had.
    pub fn limit(&self, resource: Resource, current: Option<u64>) -> Option<u64> {
        let limit = Rlimit {
            current,
            ..getrlimit(resource)
        };
        let pid = Pid::from_child(&self.child);
        prlimit(Some(pid), resource, limit).unwrap().current
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for(&format!("{} to exit", self.name), || {
            self.child.try_wait().unwrap()
        })
    }

    /// Sends SIGTERM, so that it takes its own children along, and kills it if that does not end it.
    pub fn stop(&mut self) -> ExitStatus {
        if self.child.try_wait().unwrap().is_none() {
            self.signal(Signal::TERM);
        }
        let deadline = Instant::now() + TIMEOUT;
        while self.child.try_wait().unwrap().is_none() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        let _has_ended = self.child.kill();
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            // The lines that explain a failure may still be in the daemon's queue.
            thread::sleep(Duration::from_millis(300));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log = self.stderr();
        if thread::panicking() {
            eprintln!("--- {} said:\n{log}", self.name);
        } else {
            // A runtime survives the panic of one task, which would otherwise go unseen.
            assert!(
                !log.contains("panicked at"),
                "{} panicked:\n{log}",
                self.name
            );
        }
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned()
}
