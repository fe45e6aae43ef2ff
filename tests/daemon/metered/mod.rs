//! A link that is sold by the gigabyte, or by the hour.

mod quota;
mod schedule;
mod warming;

use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan, ZonedDateTime};

use crate::support::Setup;

/// The time in a zone where it is about noon, so that no day ends during a test.
fn noon() -> ZonedDateTime {
    let now = Timestamp::now();
    let hours_behind = now.to_zoned_datetime(TimeZone::UTC).hour() - 12;
    now.in_tz(&format!("Etc/GMT{hours_behind:+}")).unwrap()
}

pub fn at_noon(setup: Setup) -> Setup {
    setup.set("link.time_zone", noon().time_zone().iana_name().unwrap())
}

/// Such as `mon`.
fn weekday(days_ahead: i32) -> String {
    (&noon() + days_ahead.days())
        .strftime("%a")
        .to_string()
        .to_lowercase()
}
