//! Keeps the server under test on one core and the benchmark itself on another.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{fmt, io};

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::common::Process;

#[derive(Clone, Copy)]
pub struct Cores {
    server: usize,
    load: usize,
}

impl Cores {
    /// Takes the first and last of the allowed cores, and moves this thread to the last.
    pub fn claim() -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        let (server, load) = cores
            .next()
            .zip(cores.next_back())
            .context("two cores are needed")?;
        move_to(load)?;
        Ok(Self { server, load })
    }

    /// Starts `command` on the server's core, which it and its children inherit from this thread.
    /// Its logs go to `folder`.
    pub fn spawn_server(self, folder: &Path, command: &mut Command) -> io::Result<Process> {
        move_to(self.server)?;
        let process = Process::spawn_logging_to(folder, command.stdin(Stdio::null()));
        move_to(self.load)?;
        Ok(process)
    }
}

impl fmt::Display for Cores {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "server on core {}, load on core {}",
            self.server, self.load
        )
    }
}

fn move_to(core: usize) -> io::Result<()> {
    let mut only = CpuSet::new();
    only.set(core);
    Ok(sched_setaffinity(None, &only)?)
}
