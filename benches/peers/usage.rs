//! What a server has used of the machine, with its child processes.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};

// Fields of /proc/PID/stat, numbered as in proc(5).
const PARENT: usize = 4;
const CHILDREN_USER_TICKS: usize = 16;
const CHILDREN_SYSTEM_TICKS: usize = 17;

/// The process `root` and its children.
pub fn family(root: u32) -> Result<Vec<u32>> {
    let all =
        fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    Ok(all
        .filter(|&pid| pid == root || stat_field(pid, PARENT) == Some(root))
        .collect())
}

/// User and system time so far, of all threads and children.
pub fn cpu_time(root: u32) -> Result<Duration> {
    let of = |pid| {
        let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid as i32))?;
        anyhow::Ok(Duration::from(clock.now()?))
    };
    let running: Duration = family(root)?.into_iter().map(of).sum::<Result<_>>()?;
    Ok(running + time_of_exited_children(root)?)
}

/// nginx's cache loader exits after a minute or two. Without its time, the total would go backwards.
fn time_of_exited_children(root: u32) -> Result<Duration> {
    let field = |number| stat_field(root, number).context("the server has exited");
    let ticks = field(CHILDREN_USER_TICKS)? + field(CHILDREN_SYSTEM_TICKS)?;
    Ok(Duration::from_secs(ticks.into()) / rustix::param::clock_ticks_per_second() as u32)
}

fn stat_field(pid: u32, number: usize) -> Option<u32> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The second field is the command's name in parentheses, and may contain spaces.
    let mut from_third = stat.rsplit_once(") ")?.1.split(' ');
    from_third.nth(number - 3)?.parse().ok()
}
