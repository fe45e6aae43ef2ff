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

/// A caching proxy for video on demand behind a slow or metered link.
#[derive(Parser)]
#[command(name = "strata", version)]
#[command(after_help = "Examples:
  strata demo
  strata serve --origin http://origin.example --cache-size 250GB --link-rate 16M

Run `strata help COMMAND` for the options of a command.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Try strata with a built-in origin, sample videos and a web player.
    #[command(after_help = "Examples:
  strata demo
  strata demo --listen 127.0.0.1:8081 --admin 127.0.0.1:9481")]
    Demo(demo::Options),
    /// Run the proxy.
    #[command(after_help = "Examples:
  strata serve --origin http://origin.example --cache-size 250GB --link-rate 16M
  strata serve --config /etc/strata/proxy.toml")]
    Serve(serve::Options),
    /// Validate the settings, and print the effective values.
    #[command(after_help = "Example:
  strata check --config /etc/strata/proxy.toml")]
    Check(serve::Options),
    /// Split a video into layers, so that one copy at the origin serves every quality.
    #[command(after_help = "Example:
  strata pack film.mp4 --mode mc-fgs --out /srv/media/films/new.strata")]
    Pack(pack::Options),
    /// Show the layers and bitrates of a video made by `strata pack`, and how much is cached.
    #[command(after_help = "Examples:
  strata inspect /srv/media/films/new.strata
  strata inspect http://127.0.0.1:8080/films/new.strata")]
    Inspect(inspect::Options),
    /// Play or save a stream, including the fine-grained scalability (FGS) layers that other players skip.
    #[command(after_help = "Examples:
  strata play 'http://127.0.0.1:8080/films/new.strata/stream.mp4?rate=600k'
  strata play rtsp://127.0.0.1:8554/films/new.strata --out film.mkv")]
    Play(play::Options),
    /// Compare cache policies by replaying access logs or a built-in workload.
    #[command(after_help = "Examples:
  strata sim --trace /var/log/nginx/access.log* --cache-size 250GB
  strata sim --workload segment --policy adaptive,lru")]
    Sim(Box<sim::Options>),
    /// Work out what to cache, and whether more disk or more bandwidth would help more.
    #[command(after_help = "Example:
  strata plan --from http://127.0.0.1:9480 --cache-size 250GB --link-rate 100M")]
    Plan(plan::Options),
    /// Fetch objects into the cache of a running proxy.
    #[command(after_help = "Examples:
  strata warm /films/a.mp4 /films/b/master.m3u8
  strata warm --list titles.txt --off-peak --pin")]
    Warm(warm::Options),
    /// Remove objects from the cache of a running proxy.
    #[command(after_help = "Examples:
  strata purge /films/a.mp4
  strata purge --prefix http://cache.example/films/
  strata purge --title /films/b/master.m3u8")]
    Purge(purge::Options),
    /// Make a signed, expiring URL for an origin with `access = "signed"`.
    #[command(after_help = "Examples:
  strata sign http://cache.example/films/a.mp4 --expires 3h
  strata sign http://cache.example/films/b/master.m3u8 --folder")]
    Sign(sign::Options),
    /// Write the man pages into a directory.
    Manual {
        /// The directory to write to
        #[arg(value_name = "DIR")]
        folder: std::path::PathBuf,
    },
    /// Print a tab-completion script for a shell.
    Completions {
        /// The shell that will load the script
        shell: clap_complete::Shell,
    },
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
