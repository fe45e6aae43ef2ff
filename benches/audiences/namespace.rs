//! Moves the benchmark into a network namespace of its own, where shaping affects nobody else.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Error, Result, ensure};

use crate::peer::installed;

/// Replaces this process with the same command in a new namespace. Returns only if that fails.
pub fn execute_inside() -> Error {
    match unshare_command() {
        Ok(mut command) => Error::new(command.exec()).context("running unshare"),
        Err(error) => error,
    }
}

fn unshare_command() -> Result<Command> {
    let mut command = Command::new(installed("unshare", "util-linux")?);
    if !rustix::process::geteuid().is_root() {
        command.args(["--user", "--map-root-user"]);
    }
    command.arg("--net").arg(env::current_exe()?);
    command.arg("--in-namespace").args(env::args_os().skip(1));
    Ok(command)
}

/// Brings the loopback interface up, ready for links to be added to it.
pub fn set_up() -> Result<()> {
    // Only in a new namespace is every interface down.
    ensure!(
        iproute("ip", "-oneline link show up")?.is_empty(),
        "this network namespace is in use, so it will not be shaped; leave out --in-namespace"
    );
    iproute("ip", "link set lo up mtu 1500")?;
    // With no default class, HTB sends unclassified packets straight on, through its direct queue.
    iproute(
        "tc",
        "qdisc add dev lo root handle 1: htb direct_qlen 100000",
    )?;
    Ok(())
}

/// Segmentation offload makes warming a cache much faster. It must be off in a run, since it
/// queues 64 KiB as one packet, which can be more than a slow link's whole queue.
pub fn set_offload(is_on: bool) -> Result<()> {
    let segments = if is_on { u16::MAX } else { 1 };
    iproute("ip", &format!("link set lo gso_max_segs {segments}"))?;
    Ok(())
}

/// Runs `ip` or `tc`, and returns what it printed.
pub fn iproute(program: &str, arguments: &str) -> Result<String> {
    let output = Command::new(installed(program, "iproute2")?)
        .args(arguments.split_whitespace())
        .output()
        .with_context(|| format!("running {program}"))?;
    ensure!(
        output.status.success(),
        "`{program} {arguments}` failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8(output.stdout)?)
}
