//! Hours that recur each week, such as `mon-fri 08:00-16:00`.

use jiff::civil::DateTime;

use super::value::{Value, quote};

const DAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

const MINUTES_IN_A_DAY: u32 = 24 * 60;

#[derive(Clone, Debug, PartialEq)]
pub struct WeeklyHours {
    /// From Monday on: whether the hours begin on that day.
    days: [bool; 7],
    /// In minutes after midnight. An `end` before `start` is on the next day.
    start: u32,
    end: u32,
    text: String,
}

impl WeeklyHours {
    pub fn contain(&self, time: DateTime) -> bool {
        let today = time.weekday().to_monday_zero_offset() as usize;
        let minute = time.hour() as u32 * 60 + time.minute() as u32;
        if self.start < self.end {
            return self.days[today] && (self.start..self.end).contains(&minute);
        }
        let yesterday = (today + 6) % 7;
        self.days[today] && minute >= self.start || self.days[yesterday] && minute < self.end
    }
}

impl Value for WeeklyHours {
    const HAS_COMMAS: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        let plain = text.to_lowercase().replace(['–', '—'], "-");
        let digit = plain.find(|c: char| c.is_ascii_digit());
        let (days, hours) = plain.split_at(digit.unwrap_or(plain.len()));
        let (start, end) = match hours.split_once('-') {
            Some((start, end)) => (parse_time(start)?, parse_time(end)?),
            None if hours.is_empty() && !days.trim().is_empty() => (0, MINUTES_IN_A_DAY),
            None => {
                return Err("expected hours like 08:00-16:00, days like mon-fri, or both".into());
            }
        };
        if start == end {
            return Err(
                "the start and end times are the same; leave them out for whole days".into(),
            );
        }
        Ok(Self {
            days: parse_days(days.trim())?,
            start,
            end,
            text: text.into(),
        })
    }

    fn to_toml(&self) -> Option<String> {
        Some(quote(&self.text))
    }
}

fn parse_time(text: &str) -> Result<u32, String> {
    let text = text.trim();
    let (hour, minute) = text.split_once(':').unwrap_or((text, "0"));
    match (hour.parse::<u32>(), minute.parse::<u32>()) {
        (Ok(hour @ ..24), Ok(minute @ ..60)) => Ok(hour * 60 + minute),
        (Ok(24), Ok(0)) => Ok(MINUTES_IN_A_DAY),
        _ => Err(format!("{text:?} is not a time from 00:00 to 24:00")),
    }
}

fn parse_days(text: &str) -> Result<[bool; 7], String> {
    if matches!(text, "" | "daily") {
        return Ok([true; 7]);
    }
    let mut days = [false; 7];
    for item in text.split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last) = (parse_day(first)?, parse_day(last)?);
        for offset in 0..=(last + 7 - first) % 7 {
            days[(first + offset) % 7] = true;
        }
    }
    Ok(days)
}

fn parse_day(text: &str) -> Result<usize, String> {
    let text = text.trim();
    DAYS.iter()
        .position(|day| text.len() >= 3 && day.starts_with(text))
        .ok_or_else(|| format!("{text:?} is not one of mon, tue, wed, thu, fri, sat, sun"))
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    /// 5 January 2026 is a Monday.
    fn contain(hours: &str, (day, hour, minute): (i8, i8, i8)) -> bool {
        let time = date(2026, 1, day).at(hour, minute, 0, 0);
        WeeklyHours::parse(hours).unwrap().contain(time)
    }

    #[test]
    fn hours_include_their_start_and_not_their_end() {
        let school = |time| contain("Mon-Fri 08:00-16:30", time);
        assert!(school((5, 8, 0)) && school((9, 16, 29)));
        assert!(!school((5, 7, 59)) && !school((9, 16, 30)) && !school((10, 12, 0)));
    }

    #[test]
    fn a_night_belongs_to_the_day_on_which_it_begins() {
        let night = |time| contain("sunday 22-6", time);
        assert!(night((4, 23, 0)) && night((5, 5, 59)));
        assert!(!night((4, 5, 0)) && !night((5, 23, 0)));
    }

    #[test]
    fn days_may_be_listed_or_wrap_around_the_week() {
        for hours in ["sat, sun,mon", "sat–mon", "sat-mon 00:00-24:00"] {
            let days: Vec<_> = (5..12).filter(|day| contain(hours, (*day, 0, 0))).collect();
            assert_eq!(days, [5, 10, 11], "{hours}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for hours in [
            "", "mo", "08:00", "8-8", "8-25", "8:60-9", "mon,", "8am-4pm",
        ] {
            assert!(WeeklyHours::parse(hours).is_err(), "{hours}");
        }
    }
}
