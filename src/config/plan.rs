//! The settings of the `planned` policy, and of the estimates that it plans from.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::schema::section;
use super::value::{Value, choices, quote};
use crate::time::Time;
use crate::units::{Rate, Share};

section! {
    /// How demand is estimated, and how the `planned` policy acts on it.
    pub struct PlanSettings {
        /// The planner that chooses what the `planned` policy caches: `popularity`, `revenue`,
        /// `revenue-density`, `best`, `fgs` or `mixed`.
        planner: PlannerName = "best";
        /// How often the `planned` policy makes a new plan.
        period: Duration = "15m", min "100ms";
        /// The hours in UTC during which the `planned` policy fetches what it has planned, such as
        /// `"22:00-06:00"`. If unset, it fetches at any time.
        hours: Option<Hours>;
        /// The age at which a viewing counts only half in the estimate of demand.
        half_life: Duration = "24h", min "1s";
        /// The maximum number of titles whose demand is estimated.
        max_titles: usize = 100_000, min 1;
        /// The maximum bitrate at which each client network gets titles with fine-grained
        /// scalability (FGS), as a list such as `["10.1.0.0/16=2M"]`. The most specific network
        /// applies.
        classes: Vec<ClientClass>;
        /// The share of viewers who are assumed to leave a title early, until strata has measured
        /// that for the title.
        early_leaving: Share = "30%";
        /// The share of a title that viewers who leave early are assumed to watch, until strata has
        /// measured that for the title.
        prefix: Share = "20%";
    }
}

choices! {
    /// How a plan is made.
    pub enum PlannerName {
        Popularity = "popularity",
        Revenue = "revenue",
        RevenueDensity = "revenue-density",
        Best = "best",
        Fgs = "fgs",
        Mixed = "mixed",
    }
}

const DAY: u64 = 24 * 3600;

/// A time of day in seconds, and the time of day at which it is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hours(u64, u64);

impl Hours {
    /// How long from `now` until they begin, and how long they last from then.
    pub fn next(self, now: Time) -> (Duration, Duration) {
        let since_start = (now.0 / 1_000_000 + DAY - self.0) % DAY;
        let length = (self.1 + DAY - self.0 - 1) % DAY + 1;
        let (wait, lasting) = if since_start < length {
            (0, length - since_start)
        } else {
            (DAY - since_start, length)
        };
        (Duration::from_secs(wait), Duration::from_secs(lasting))
    }
}

impl Value for Hours {
    fn parse(text: &str) -> Result<Self, String> {
        let time = |text: &str| {
            let (hours, minutes) = text.split_once(':').unwrap_or((text, "0"));
            let [hours, minutes] =
                [hours, minutes].map(|part| part.trim().parse::<u8>().ok().map(u64::from));
            let seconds = hours? * 3600 + minutes.filter(|minutes| *minutes < 60)? * 60;
            (seconds <= DAY).then_some(seconds % DAY)
        };
        let hours = text
            .split_once(['-', '–'])
            .and_then(|(from, to)| Some(Self(time(from)?, time(to)?)));
        hours.ok_or_else(|| "expected two times of day, such as 22:00-06:00".into())
    }

    fn to_toml(&self) -> Option<String> {
        let time = |seconds: u64| format!("{:02}:{:02}", seconds / 3600, seconds / 60 % 60);
        Some(quote(&format!("{}-{}", time(self.0), time(self.1))))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ClientClass {
    network: IpNet,
    rate: Rate,
}

impl Value for ClientClass {
    fn parse(text: &str) -> Result<Self, String> {
        let (network, rate) = text
            .split_once('=')
            .ok_or("expected a network and a rate, such as 10.1.0.0/16=2M")?;
        match Rate::parse(rate.trim())? {
            Rate(0) => Err("a class's rate must be above zero".into()),
            rate => Ok(Self {
                network: IpNet::parse(network.trim())?,
                rate,
            }),
        }
    }

    fn to_toml(&self) -> Option<String> {
        Some(quote(&format!("{}={}", self.network, self.rate)))
    }
}

impl PlanSettings {
    /// The rate of the class that `client` is in.
    pub fn class_of(&self, client: IpAddr) -> Option<Rate> {
        let classes = self
            .classes
            .iter()
            .filter(|class| class.network.contains(&client.to_canonical()));
        classes
            .max_by_key(|class| class.network.prefix_len())
            .map(|class| class.rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_may_span_midnight() {
        let next = |hours, hour: u64| {
            let (wait, lasting) = Hours::parse(hours)
                .unwrap()
                .next(Time((5 * DAY + hour * 3600) * 1_000_000));
            (wait.as_secs() / 3600, lasting.as_secs() / 3600)
        };
        assert_eq!(
            [21, 23, 5, 6].map(|hour| next("22:00-06:00", hour)),
            [(1, 8), (0, 7), (0, 1), (16, 8)]
        );
        assert_eq!(next("0-24", 3), (0, 21));
        assert!(Hours::parse("22:60-25").is_err());
    }
}
