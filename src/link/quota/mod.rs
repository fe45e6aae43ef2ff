//! The data quota of a metered link: what is left of it, and whether more bytes may be asked for.

mod claims;
mod usage;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::config::QuotaSettings;
use crate::named::named;
use crate::time::Time;
use claims::FleetPart;
use usage::UsageLog;

pub use claims::QuotaClaim;
pub use usage::{Period, Usage};

/// Checks of what is cached may overdraw a quota by one part in so many, so that titles behind a
/// login still play when it is spent.
const OVERDRAFT: u64 = 200;

/// A fleet sets aside at most one part in so many of a quota, so that a tiny one can still be used.
const MOST_SET_ASIDE: u64 = 10;

named! {
    /// How much of the tightest quota is left.
    QuotaLevel {
        Plenty = "plenty",
        Low = "low",
        Spent = "spent",
    }
}

/// What a request to an origin is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spending {
    Content,
    /// To learn whether the origin is up, or whether something that is cached may be served.
    Check,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QuotaVerdict {
    Granted,
    /// The fleet has the bytes, and this node's next claim may get them.
    NotYet(Date),
    /// Until this day.
    Refused(Date),
}

/// What outlasts a restart.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct QuotaRecord {
    days: UsageLog,
    fleet_parts: Vec<(Period, FleetPart)>,
}

/// One period, in bytes.
#[derive(Clone, Copy)]
pub struct Balance {
    pub period: Period,
    pub own: Usage,
    /// By all nodes that share its quota.
    pub used: u64,
    pub limit: Option<u64>,
    pub left: u64,
    /// The usage up to which this node may go.
    up_to: u64,
}

pub struct QuotaAccount {
    pub settings: QuotaSettings,
    pub today: Date,
    pub record: QuotaRecord,
    /// How many nodes share the quota, if a fleet does.
    pub fleet_nodes: Option<u32>,
    pub is_cut_off_from_fleet: bool,
    /// The last request may end this many bytes beyond the quota, since blocks are fetched whole.
    pub slack: u64,
}

impl QuotaAccount {
    pub fn usage_today(&mut self) -> &mut Usage {
        self.record.days.on(self.today)
    }

    /// Today's, and this month's.
    pub fn balances(&self) -> [Balance; 2] {
        let QuotaSettings { daily, monthly, .. } = self.settings;
        let month = Period::month(self.today, self.settings.reset_day);
        [(Period::day(self.today), daily), (month, monthly)]
            .map(|(period, limit)| self.balance(period, limit.map(|size| size.0)))
    }

    fn balance(&self, period: Period, limit: Option<u64>) -> Balance {
        let own = self.record.days.during(period);
        let claimable = limit.map(|limit| self.claimable(limit));
        let (part, whole) = (self.part(period, claimable), claimable.unwrap_or(u64::MAX));
        let mut left = part.left(whole, own.used);
        if self.is_cut_off_from_fleet {
            left = left.min(part.up_to.saturating_sub(own.used));
        }
        Balance {
            period,
            own,
            used: own.used.saturating_add(part.used_by_others),
            limit,
            left,
            up_to: part.up_to.min(whole),
        }
    }

    /// How much of a quota the nodes divide. Each may overrun its claim by the slack, so that of all
    /// but one is set aside, and a fleet ends no further beyond its quota than a single node does.
    fn claimable(&self, limit: u64) -> u64 {
        let peers = u64::from(self.fleet_nodes.unwrap_or(1)) - 1;
        limit - (peers * self.slack).min(limit / MOST_SET_ASIDE)
    }

    fn part(&self, period: Period, claimable: Option<u64>) -> FleetPart {
        let Some((claimable, nodes)) = claimable.zip(self.fleet_nodes) else {
            return FleetPart::unheard(u64::MAX, 1);
        };
        let known = (self.record.fleet_parts.iter()).find(|(own, _)| *own == period);
        known.map_or(FleetPart::unheard(claimable, nodes), |(_, part)| *part)
    }

    /// The balances that have a limit, each with that. The month comes first, since it ends last.
    fn quotas(&self) -> impl Iterator<Item = (Balance, u64)> + use<> {
        let balances = self.balances().into_iter().rev();
        balances.filter_map(|balance| Some((balance, balance.limit?)))
    }

    /// The least that any quota has left.
    pub fn left(&self) -> u64 {
        let lefts = self.quotas().map(|(balance, _)| balance.left);
        lefts.min().unwrap_or(u64::MAX)
    }

    pub fn level(&self) -> QuotaLevel {
        let is_low = |(balance, limit): (Balance, u64)| {
            balance.left as f64 <= limit as f64 * self.settings.low.0
        };
        if self.left() == 0 {
            QuotaLevel::Spent
        } else if self.quotas().any(is_low) {
            QuotaLevel::Low
        } else {
            QuotaLevel::Plenty
        }
    }

    /// Whether so many more `bytes` may be asked for.
    pub fn assess(&self, bytes: u64, spending: Spending) -> QuotaVerdict {
        if self.settings.trickle.is_some() {
            return QuotaVerdict::Granted;
        }
        let mut verdict = QuotaVerdict::Granted;
        for (balance, limit) in self.quotas() {
            let overdraft = match spending {
                Spending::Content => 0,
                Spending::Check => limit / OVERDRAFT / u64::from(self.fleet_nodes.unwrap_or(1)),
            };
            let fits = |room: u64| room > 0 && bytes <= room.saturating_add(self.slack);
            // The last request for content must not use up the overdraft.
            let up_to = balance.up_to.saturating_add(overdraft);
            let own = balance
                .own
                .used
                .saturating_sub(if overdraft > 0 { self.slack } else { 0 });
            if fits(up_to.saturating_sub(own)) {
                continue;
            }
            if !fits(balance.left) {
                return QuotaVerdict::Refused(balance.period.end);
            }
            verdict = QuotaVerdict::NotYet(balance.period.end);
        }
        verdict
    }

    /// What to tell the fleet of each quota. [`Self::on_claims`] takes what the others have told.
    pub fn claims(&mut self, now: Time) -> Vec<(Period, QuotaClaim)> {
        let (mut parts, mut claims) = (Vec::new(), Vec::new());
        for (Balance { period, own, .. }, limit) in self.quotas() {
            let claimable = self.claimable(limit);
            let mut part = self.part(period, Some(claimable));
            claims.push((period, part.claim(claimable, own.used, now)));
            parts.push((period, part));
        }
        self.record.fleet_parts = parts;
        claims
    }

    pub fn on_claims(&mut self, period: Period, own: QuotaClaim, others: Vec<QuotaClaim>) {
        let quota = self.quotas().find(|(balance, _)| balance.period == period);
        let claimable = quota.map(|(_, limit)| self.claimable(limit));
        let known = (self.record.fleet_parts.iter_mut()).find(|(own, _)| *own == period);
        if let (Some(claimable), Some(nodes), Some((_, part))) =
            (claimable, self.fleet_nodes, known)
        {
            *part = FleetPart::beside(own, others, claimable, nodes);
        }
    }

    /// The record to save, as if `advance` more bytes had been used.
    pub fn record_ahead(&self, advance: u64) -> QuotaRecord {
        let mut record = self.record.clone();
        record.days.on(self.today).used += advance;
        record
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;
    use crate::config::Settings;

    fn account(flags: &[(&str, &str)]) -> QuotaAccount {
        let flags = Vec::from_iter(flags.iter().map(|(key, value)| (*key, value.to_string())));
        QuotaAccount {
            settings: Settings::from_flags(&flags).unwrap().quota,
            today: date(2027, 1, 14),
            record: QuotaRecord::default(),
            fleet_nodes: None,
            is_cut_off_from_fleet: false,
            slack: 0,
        }
    }

    #[test]
    fn each_quota_starts_anew_on_its_own_day() {
        let mut account = account(&[
            ("quota.daily", "1000B"),
            ("quota.monthly", "1900B"),
            ("quota.reset_day", "17"),
        ]);
        let mut spend = |day, bytes| {
            account.today = date(2027, 1, day);
            account.usage_today().used += bytes;
            (account.level(), account.assess(1, Spending::Content))
        };
        let spent_until = |day| (QuotaLevel::Spent, QuotaVerdict::Refused(date(2027, 1, day)));

        assert_eq!(spend(14, 899), (QuotaLevel::Plenty, QuotaVerdict::Granted));
        assert_eq!(spend(14, 1), (QuotaLevel::Low, QuotaVerdict::Granted));
        assert_eq!(spend(14, 100), spent_until(15));
        assert_eq!(spend(15, 0).0, QuotaLevel::Plenty);
        assert_eq!(spend(15, 900), spent_until(17));
        assert_eq!(spend(16, 0), spent_until(17));
        assert_eq!(spend(17, 0).0, QuotaLevel::Plenty);
    }

    #[test]
    fn a_fleet_of_any_size_spends_its_quota_and_overruns_it_no_more_than_one_node() {
        const LIMIT: u64 = 1_000_000;
        const SLACK: u64 = 10_000;
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let size = random.usize(1..=8);
            let mut nodes = Vec::from_iter((0..size).map(|_| QuotaAccount {
                fleet_nodes: Some(size as u32),
                slack: SLACK,
                ..account(&[("quota.daily", "1MB")])
            }));
            let mut published = vec![None; size];
            for step in 0..50 * size {
                let index = random.usize(..size);
                let node = &mut nodes[index];
                let (period, claim) = node.claims(Time(step as u64))[0];
                published[index] = None;
                node.on_claims(period, claim, published.iter().flatten().copied().collect());
                published[index] = Some(claim);
                let bytes = random.u64(SLACK / 2..=SLACK);
                while node.assess(bytes, Spending::Content) == QuotaVerdict::Granted {
                    node.usage_today().used += bytes;
                }
            }

            let used: u64 = nodes.iter_mut().map(|node| node.usage_today().used).sum();
            let least = LIMIT - (size as u64 - 1) * SLACK;
            assert!(
                (least..=LIMIT + SLACK).contains(&used),
                "seed {seed}: {used}"
            );
            assert!(
                nodes.iter().all(|node| node.level() == QuotaLevel::Spent),
                "seed {seed}"
            );
        }
    }

    #[test]
    fn a_fleet_can_use_a_quota_that_is_smaller_than_its_slack() {
        let node = QuotaAccount {
            fleet_nodes: Some(3),
            slack: 600_000,
            ..account(&[("quota.daily", "1MB")])
        };
        assert_eq!(node.left(), 300_000);
    }

    #[test]
    fn checks_may_overdraw_by_half_a_percent() {
        let mut account = account(&[("quota.daily", "1MB")]);
        account.usage_today().used = 1_004_999;
        assert_eq!(account.assess(1, Spending::Check), QuotaVerdict::Granted);
        assert_ne!(account.assess(2, Spending::Check), QuotaVerdict::Granted);
        assert_ne!(account.assess(0, Spending::Content), QuotaVerdict::Granted);
    }
}
