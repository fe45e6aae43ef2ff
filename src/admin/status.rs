//! The state of the site, as `/api/status` tells it: origins, data, the fleet and the latest failures.

use jiff::civil::Date;
use serde::Serialize;

use crate::failures::FailureReport;
use crate::fleet::Fleet;
use crate::gateway::Services;
use crate::link::quota::Balance;
use crate::named::Named;
use crate::ops::origin_reports;
use crate::origin::OriginReport;
use crate::time::Time;

#[derive(Serialize)]
pub struct StatusReport {
    /// In milliseconds since 1970.
    time: u64,
    origins: Vec<OriginReport>,
    today: UsageReport,
    month: UsageReport,
    quota_level: &'static str,
    /// In bit/s.
    trickle: Option<u64>,
    redis_error: Option<String>,
    failures: Vec<FailureReport>,
}

/// In bytes.
#[derive(Serialize)]
struct UsageReport {
    /// With a quota, by the whole fleet.
    used: u64,
    /// What this node's viewers have got, and how much more that is than this node has used.
    sent: u64,
    saved: u64,
    quota: Option<u64>,
    /// Less than the rest of the quota while some is held back for a node that is silent.
    left: Option<u64>,
    resets: Date,
}

impl UsageReport {
    fn of(balance: Balance) -> Self {
        Self {
            used: balance.used,
            sent: balance.own.sent,
            saved: balance.own.sent.saturating_sub(balance.own.used),
            quota: balance.limit,
            left: balance.limit.map(|_| balance.left),
            resets: balance.period.end,
        }
    }
}

pub fn report(services: &Services, fleet: Option<&Fleet>) -> StatusReport {
    let quota = &services.pacer.quota;
    let [today, month] = quota
        .read(|account| account.balances())
        .map(UsageReport::of);
    StatusReport {
        time: Time::now().millis(),
        origins: origin_reports(services),
        today,
        month,
        quota_level: quota.level().name(),
        trickle: quota
            .read(|account| account.settings.trickle)
            .map(|rate| rate.0),
        redis_error: fleet.and_then(Fleet::fault),
        failures: services.failures.reports(),
    }
}
