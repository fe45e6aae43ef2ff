//! The settings of the link to the origins: its rate, its schedule and its data quota.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::hours::WeeklyHours;
use super::names::fold;
use super::schema::section;
use super::value::{Value, quote};
use crate::units::{Rate, Share, Size};

section! {
    /// The link to the origins.
    pub struct LinkSettings {
        /// The link rate: the total bandwidth that strata may use to all origins. With `auto`,
        /// strata measures it. With `unlimited`, no viewer is slowed or refused. Cache hits do not
        /// count against it.
        rate: LinkRate = "unlimited";
        /// Link rates that replace `rate` at certain hours, such as `["mon-fri 08:00-16:00 2M"]`.
        /// The first matching entry applies.
        schedule: Vec<ScheduledRate>;
        /// The off-peak hours, which `strata warm --off-peak` waits for, such as
        /// `["22:00-06:00", "sat,sun"]`.
        off_peak: Vec<WeeklyHours>;
        /// The time zone for `schedule`, `off_peak` and the days of the quota, such as
        /// `Europe/Oslo`. If unset, the system's time zone is used.
        time_zone: Option<TimeZone>;
    }
}

section! {
    /// How much data may cross a metered link.
    pub struct QuotaSettings {
        /// The maximum data transferred from origins in one day, counted from midnight local time.
        daily: Option<Size>;
        /// The maximum data transferred from origins in one month, counted from `reset_day`.
        monthly: Option<Size>;
        /// The day of the month on which the monthly quota resets. In a month without that day, it
        /// resets on the last day.
        reset_day: u32 = 1, min 1, max 31;
        /// When only this share of a quota is left, strata stops prefetching and warming the cache,
        /// and limits viewers to the lowest rendition.
        low: Share = "10%";
        /// The bandwidth that strata may still use to the origins once a quota is used up. If
        /// unset, it then serves only what is cached.
        trickle: Option<Rate>;
    }
}

impl LinkSettings {
    pub fn zone(&self) -> TimeZone {
        self.time_zone.clone().unwrap_or_else(TimeZone::system)
    }

    /// By the wall clock, which may be set while strata runs.
    pub fn local_time(&self) -> DateTime {
        self.zone().to_datetime(Timestamp::now())
    }

    pub fn rate_at(&self, time: DateTime) -> LinkRate {
        let entry = self.schedule.iter().find(|entry| entry.hours.contain(time));
        entry.map_or(self.rate, |entry| entry.rate)
    }

    pub fn is_off_peak(&self, time: DateTime) -> bool {
        self.off_peak.iter().any(|hours| hours.contain(time))
    }
}

impl QuotaSettings {
    pub fn is_set(&self) -> bool {
        self.daily.is_some() || self.monthly.is_some()
    }
}

/// The budget for bytes from the origins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkRate {
    Unlimited,
    /// Whatever the link is found to carry.
    Auto,
    Fixed(Rate),
}

impl Value for LinkRate {
    fn parse(text: &str) -> Result<Self, String> {
        match fold(text).as_str() {
            "unlimited" => return Ok(Self::Unlimited),
            "auto" => return Ok(Self::Auto),
            _ => {}
        }
        match Rate::parse(text) {
            Ok(Rate(0)) => Err("must be above zero; did you mean unlimited?".into()),
            Ok(rate) => Ok(Self::Fixed(rate)),
            Err(problem) if text.contains(|c: char| c.is_ascii_digit()) => Err(problem),
            Err(problem) => Err(format!("{problem}, auto or unlimited")),
        }
    }

    fn to_toml(&self) -> Option<String> {
        match self {
            Self::Unlimited => Some(quote("unlimited")),
            Self::Auto => Some(quote("auto")),
            Self::Fixed(rate) => rate.to_toml(),
        }
    }
}

impl LinkRate {
    pub fn at_most(self, limit: Rate) -> Self {
        match self {
            Self::Fixed(rate) => Self::Fixed(rate.min(limit)),
            Self::Unlimited | Self::Auto => Self::Fixed(limit),
        }
    }
}

/// One entry of `link.schedule`.
#[derive(Clone, Debug, PartialEq)]
pub struct ScheduledRate {
    hours: WeeklyHours,
    rate: LinkRate,
    text: String,
}

impl Value for ScheduledRate {
    const HAS_COMMAS: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        const FORM: &str = "expected days or hours and then a rate, such as mon-fri 08:00-16:00 2M";
        let (hours, rate) = text
            .split_once('=')
            .or_else(|| text.rsplit_once(' '))
            .ok_or(FORM)?;
        let explain = |problem| format!("{FORM}: {problem}");
        Ok(Self {
            rate: LinkRate::parse(rate.trim()).map_err(explain)?,
            hours: WeeklyHours::parse(hours.trim()).map_err(explain)?,
            text: text.into(),
        })
    }

    fn to_toml(&self) -> Option<String> {
        Some(quote(&self.text))
    }
}

impl Value for TimeZone {
    fn parse(text: &str) -> Result<Self, String> {
        Self::get(text)
            .map_err(|_| "expected a time zone in the system's tzdata, such as Europe/Oslo".into())
    }

    fn to_toml(&self) -> Option<String> {
        self.iana_name().map(quote)
    }
}
