//! What a server has used of the machine, with its child processes.

use std::fs;
use std::time::Duration;

use anyhow::Result;

/// The process `root` and its children.
pub fn family(root: u32) -> Result<Vec<u32>> {
    let parent = |pid: u32| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        stat.rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
    };
    let all =
        fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    Ok(all
        .filter(|&pid| pid == root || parent(pid) == Some(root))
        .collect())
}

/// User and system time so far, of all threads.
pub fn cpu_time(root: u32) -> Result<Duration> {
    let of = |pid| {
        let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid as i32))?;
        Ok(Duration::from(clock.now()?))
    };
    family(root)?.into_iter().map(of).sum()
}
