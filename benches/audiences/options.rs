//! The command line.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fmt};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, ValueEnum, value_parser};

use crate::audience::Arrivals;
use crate::ladder::LadderName;
use crate::peer::Peer;

/// Puts real players behind a shaped link, and compares strata with nginx.
#[derive(Parser)]
pub struct Options {
    /// Run only the rows with these names
    pub rows: Vec<String>,
    /// The first seed
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// How many seeds to run each row with
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    pub seeds: u16,
    /// How long the origin takes to answer, such as 80ms or 600ms
    #[arg(long, default_value = "80ms", value_parser = humantime::parse_duration)]
    pub round_trip: Duration,
    /// How the viewers arrive
    #[arg(long, default_value = "even")]
    pub arrivals: Arrivals,
    /// How long a run lasts; it must end before the titles do
    #[arg(long, default_value_t = 90, value_parser = value_parser!(u32).range(1..=590))]
    pub seconds: u32,
    /// How many viewers come, instead of the row's own number
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    pub viewers: Option<u32>,
    /// Run only this cache
    #[arg(long, value_parser = PossibleValuesParser::new(["strata", "nginx"])
        .try_map(|name| Peer::from_str(&name, false)))]
    only: Option<Peer>,
    /// Run both caches at the same time, each behind a link of its own
    #[arg(long)]
    pub together: bool,
    /// Another strata binary to run
    #[arg(long, value_name = "PATH")]
    pub strata: Option<PathBuf>,
    /// A setting for strata, such as cache.size=1GiB; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = parse_setting)]
    pub settings: Vec<(String, String)>,
    /// The folder of recorded links and ladders [default: `traces` beside $CORPUS_DIR]
    #[arg(long, value_name = "DIR")]
    traces: Option<PathBuf>,
    /// The titles' rungs and part sizes
    #[arg(long, default_value = "synthetic")]
    pub ladder: LadderName,
    /// Where in its recording a link starts
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    pub offset: u32,
    /// Write the viewers' states and requests, and strata's state, to this file as JSON lines
    #[arg(long, value_name = "FILE")]
    pub timeline: Option<PathBuf>,
    /// Passed by the benchmark to itself
    #[arg(long, hide = true)]
    pub in_namespace: bool,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

impl Options {
    pub fn peers(&self) -> Vec<Peer> {
        match self.only {
            Some(peer) => vec![peer],
            None => vec![Peer::Strata, Peer::Nginx],
        }
    }

    pub fn traces(&self) -> Option<PathBuf> {
        if self.traces.is_some() {
            return self.traces.clone();
        }
        let folder = PathBuf::from(env::var_os("CORPUS_DIR")?).with_file_name("traces");
        folder.is_dir().then_some(folder)
    }
}

/// What a reader of the figures needs in order to repeat them.
impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let recordings = match self.traces() {
            Some(_) => "real",
            None => "synthetic",
        };
        let text = format!(
            "{} s; round trip {:?}; {:?} arrivals; {:?} ladder; {recordings} recordings from {} s",
            self.seconds, self.round_trip, self.arrivals, self.ladder, self.offset
        );
        f.write_str(&text.to_lowercase())
    }
}

/// Gives the key, and the value as TOML.
fn parse_setting(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    // JSON writes numbers, booleans, strings and lists as TOML does.
    let value = match serde_json::from_str::<serde_json::Value>(value) {
        Ok(_) => value.to_owned(),
        Err(_) => format!("{value:?}"),
    };
    Ok((key.to_owned(), value))
}
