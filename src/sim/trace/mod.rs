//! Makes a workload of recorded traffic: access logs, or traces in CSV.
//!
//! Each line is read once. Memory holds a table of the URLs, and the requests wait in a temporary
//! file, so a log may have any number of lines.

mod csv;
mod fields;
mod files;
mod formats;
mod keys;
mod log;
mod recording;
mod renditions;
mod spool;
#[cfg(test)]
mod tests;

use std::io;

use super::workload::Workload;
use crate::config::Settings;
use crate::sheet;
use crate::text::Lines;
use keys::CacheKeys;
use log::LogCounts;
use recording::Recorder;

pub use recording::Recording;

/// Replaying takes time in proportion to a file's size, so there is a limit: 1 TiB.
const MAX_SIZE: u64 = 1 << 40;

const FORMATS: &str = "strata reads the access logs of strata, nginx and Apache (combined or JSON), \
                       Caddy, Squid and CloudFront";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Sheet(#[from] sheet::Error),
    #[error("its format is unknown. {FORMATS}, and CSV with the columns {0}")]
    UnknownFormat(String),
    #[error(
        "its lines are JSON, but have no {0} under a name that strata knows, such as {1:?}. {FORMATS}"
    )]
    MissingField(&'static str, &'static str),
    #[error("there is no successful GET to replay")]
    Empty,
}

/// Reads any number of files, in any order, into one workload.
pub struct TraceReader {
    recorder: Recorder,
    keys: CacheKeys,
    counts: LogCounts,
}

impl TraceReader {
    /// The origins in `settings` decide which URLs of a log are one object.
    pub fn new(settings: &Settings) -> Self {
        Self {
            recorder: Recorder::default(),
            keys: CacheKeys::new(settings),
            counts: LogCounts::default(),
        }
    }

    /// Reads one file. `name` is what remarks call it.
    pub fn read(&mut self, name: &str, mut lines: Lines<'_>) -> Result<(), Error> {
        let preview = lines.preview()?;
        if log::is_log(&preview) {
            log::read(
                name,
                lines,
                &self.keys,
                &mut self.recorder,
                &mut self.counts,
            )?;
        } else if let Some((what, name)) = preview.lines().next().and_then(formats::missing_in_json)
        {
            return Err(Error::MissingField(what, name));
        } else {
            csv::read(preview, lines, &mut self.recorder)?;
        }
        Ok(())
    }

    /// What the user should know about how the files were read.
    pub fn remarks(&self) -> Vec<String> {
        let mut remarks = self.counts.remarks();
        remarks.extend(self.recorder.files.query_hint());
        remarks
    }

    pub fn finish(self) -> Result<Workload, Error> {
        self.recorder.finish()?.ok_or(Error::Empty)
    }
}
