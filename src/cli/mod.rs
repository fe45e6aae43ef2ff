//! The command line: one file for each command.

mod check;
mod client;
mod demo;
mod inspect;
mod manual;
mod pack;
mod plan;
mod play;
mod purge;
mod serve;
mod sign;
mod sim;
mod warm;

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};

use crate::input;
use crate::text::Lines;

/// A caching proxy for video on demand behind a scarce link.
#[derive(Parser)]
#[command(name = "strata", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy in front of a built-in origin with short titles, and a page to play them on.
    Demo(demo::Options),
    /// Run the proxy.
    Serve(serve::Options),
    /// Validate the settings, and print those in force.
    Check(serve::Options),
    /// Pack a video into layers, for the origin to serve.
    Pack(pack::Options),
    /// Show a packed title's tracks, rates and overhead, and what a proxy has cached of it.
    Inspect(inspect::Options),
    /// Play a stream at full quality through ffplay, FGS bitplanes included, or write it to a file.
    Play(play::Options),
    /// Replay traffic or a paper's workload, and compare policies.
    Sim(Box<sim::Options>),
    /// Work out what to cache, and whether more disk or more link would help more.
    Plan(plan::Options),
    /// Fetch objects into the cache of a running proxy.
    Warm(warm::Options),
    /// Remove objects from the cache of a running proxy.
    Purge(purge::Options),
    /// Make an expiring link for an origin with `access = "signed"`.
    Sign(sign::Options),
    /// Write the man pages into a folder.
    Manual { folder: std::path::PathBuf },
    /// Print the completions for a shell.
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Demo(options) => block_on(demo::run(options)),
        Command::Serve(options) => block_on(serve::run(options)),
        Command::Check(options) => check::run(&options),
        Command::Pack(options) => block_on(pack::run(options)),
        Command::Inspect(options) => block_on(inspect::run(options)),
        Command::Play(options) => play::run(&options),
        Command::Sim(options) => sim::run(&options),
        Command::Plan(options) => block_on(plan::run(options)),
        Command::Warm(options) => block_on(warm::run(options)),
        Command::Purge(options) => block_on(purge::run(options)),
        Command::Sign(options) => sign::run(&options),
        Command::Manual { folder } => manual::write_pages(Cli::command(), &folder),
        Command::Completions { shell } => manual::print_completions(Cli::command(), shell),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _nobody_reads = writeln!(std::io::stderr(), "strata: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(64)
        .enable_all()
        .build()?;
    let result = runtime.block_on(command);
    // A read from a disk that hangs must not keep the process alive.
    runtime.shutdown_background();
    result
}

/// Prints a line. Unlike `println!`, it does not panic when the output is piped into `head`.
fn say(line: impl std::fmt::Display) {
    let _nobody_reads = writeln!(std::io::stdout(), "{line}");
}

/// What a message calls an input file.
fn input_name(path: &Path) -> String {
    if input::is_standard_input(path) {
        "standard input".into()
    } else {
        path.display().to_string()
    }
}

/// Hands the lines of the file at `path` to `read`, and names the file in any error.
fn read_lines<T, E: std::error::Error + Send + Sync + 'static>(
    path: &Path,
    read: impl FnOnce(Lines<'_>) -> Result<T, E>,
) -> anyhow::Result<T> {
    let lines = input::open(path)
        .and_then(Lines::new)
        .with_context(|| format!("cannot read {}", input_name(path)))?;
    read(lines).with_context(|| input_name(path))
}

fn write_file(path: &Path, text: &str) -> anyhow::Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
