//! The files that users give to strata. A refusal of one must be short.

use std::fmt::Display;
use std::hint::black_box;

use jiff::civil::date;

use crate::admin::url_list::parse_list;
use crate::config::{PolicyName, Settings, Value, WeeklyHours};
use crate::ops::HeaderLine;
use crate::origin::{only_name, parse_credentials};
use crate::plan::DemandCatalog;
use crate::sim::trace::TraceReader;
use crate::sim::{Reservations, Run, SimPolicy};
use crate::text::{Lines, read_text};

/// The result, if it is no refusal.
fn unless_refused<T>(result: Result<T, impl Display>) -> Option<T> {
    let check = |error: &_| assert!(ToString::to_string(error).len() < 3000, "{error}");
    result.inspect_err(check).ok()
}

fn text(input: &[u8]) -> String {
    unless_refused(read_text(input, u32::MAX.into())).unwrap_or_default()
}

pub fn settings(input: &[u8]) {
    if let Some(settings) = unless_refused(Settings::from_sources("", &text(input), &[], &[])) {
        black_box((settings.to_string(), settings.all_origins()));
    }
}

/// An entry of `link.off_peak` or of `link.schedule`.
pub fn hours(input: &[u8]) {
    if let Ok(hours) = WeeklyHours::parse(&text(input)) {
        let times =
            (1..=7).flat_map(|day| [0, 23].map(|hour| date(2026, 1, day).at(hour, 59, 0, 0)));
        black_box(times.filter(|time| hours.contain(*time)).count());
    }
    let entry = [("link.schedule", text(input))];
    black_box(unless_refused(Settings::from_flags(&entry)));
}

/// A file of S3 credentials, and a certificate in DER.
pub fn credentials(input: &[u8]) {
    black_box(unless_refused(parse_credentials(&text(input), "default")));
    black_box(only_name(&input.into()));
}

/// What `strata warm` takes: a list of URLs, or a header.
pub fn lists(input: &[u8]) {
    black_box(unless_refused(parse_list(&text(input))));
    black_box(text(input).parse::<HeaderLine>().map(String::from).ok());
}

/// An access log or a trace, which is then replayed.
pub fn logs(input: &[u8]) {
    let settings = Settings::from_flags(&[]).expect("the defaults are valid");
    let mut reader = TraceReader::new(&settings);
    let read =
        unless_refused(Lines::new(input)).and_then(|lines| unless_refused(reader.read("", lines)));
    black_box(reader.remarks());
    let Some(workload) = read.and_then(|()| unless_refused(reader.finish())) else {
        return;
    };
    // A replay takes time in proportion to the bytes.
    if workload.library_size() > 1 << 30 {
        return;
    }
    for sim_policy in [SimPolicy::Policy(PolicyName::Planned), SimPolicy::SliceLru] {
        let run = Run {
            workload: &workload,
            settings: settings.clone(),
            sim_policy,
            warmup: 0,
            reservations: Reservations::Floor,
        };
        let results = run.replay(|_| {}).expect("the library is small");
        assert!((0.0..=1.0).contains(&results.byte_hit_ratio));
    }
}

pub fn catalogs(input: &[u8]) {
    let catalog = unless_refused(Lines::new(input)).map(DemandCatalog::from_csv);
    if let Some(catalog) = catalog.and_then(unless_refused) {
        assert!(catalog.titles.iter().all(|title| title.is_valid()));
    }
}
