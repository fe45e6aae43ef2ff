//! How much data has crossed the link, and how much has gone to viewers, day by day.

use std::collections::BTreeMap;

use jiff::ToSpan;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};

/// Two months, so that `quota.reset_day` can be changed.
const DAYS_KEPT: usize = 62;

/// A run of whole days, up to but not including `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Period {
    pub start: Date,
    pub end: Date,
}

impl Period {
    pub fn day(today: Date) -> Self {
        Self {
            start: today,
            end: today.saturating_add(1.day()),
        }
    }

    pub fn month(today: Date, reset_day: u32) -> Self {
        let reset = |months: i32| {
            let first = today.first_of_month().saturating_add(months.months());
            let day = reset_day.min(first.days_in_month() as u32);
            first.saturating_add((day as i32 - 1).days())
        };
        let back = if today < reset(0) { -1 } else { 0 };
        Self {
            start: reset(back),
            end: reset(back + 1),
        }
    }
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// What has crossed the link.
    pub used: u64,
    /// What viewers have got.
    pub sent: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct UsageLog(BTreeMap<Date, Usage>);

impl UsageLog {
    pub fn on(&mut self, day: Date) -> &mut Usage {
        if self.0.len() >= DAYS_KEPT && !self.0.contains_key(&day) {
            self.0.pop_first();
        }
        self.0.entry(day).or_default()
    }

    pub fn during(&self, period: Period) -> Usage {
        let days = self.0.range(period.start..period.end);
        days.fold(Usage::default(), |sum, (_, day)| Usage {
            used: sum.used.saturating_add(day.used),
            sent: sum.sent.saturating_add(day.sent),
        })
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    #[test]
    fn months_follow_each_other_without_a_gap_whatever_the_reset_day() {
        for reset_day in 1..=31 {
            for today in date(2027, 12, 1).series(1.day()).take(130) {
                let month = Period::month(today, reset_day);
                assert!((month.start..month.end).contains(&today));
                assert_eq!(Period::month(month.end, reset_day).start, month.end);
            }
        }
        let short = Period::month(date(2027, 3, 1), 31);
        assert_eq!(
            (short.start, short.end),
            (date(2027, 2, 28), date(2027, 3, 31))
        );
    }
}
