//! Keeps this node's claim on the fleet's data quota. `link::quota` has the reasoning.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::Fleet;
use crate::link::quota::{Period, QuotaClaim};
use crate::time::Time;

const PERIOD: Duration = Duration::from_millis(200);

/// Longer than any month.
const KEPT_FOR: Duration = Duration::from_secs(40 * 24 * 3600);

impl Fleet {
    /// Never returns.
    pub(super) async fn share_quota(self: Arc<Self>) {
        let pacer = &self.services.pacer;
        loop {
            let result = self.renew_claims().await;
            self.faults.note("the quota", &result);
            pacer
                .quota
                .update(|account| account.is_cut_off_from_fleet = result.is_err());
            pacer.apply_limits();
            sleep(PERIOD).await;
        }
    }

    async fn renew_claims(&self) -> anyhow::Result<()> {
        self.identity
            .assert(&self.redis, &self.key("nodes"))
            .await?;
        let quota = &self.services.pacer.quota;
        for (period, own) in quota.update(|account| account.claims(Time::wall())) {
            let others = self.exchange_claims(period, own).await?;
            quota.update(|account| account.on_claims(period, own, others));
        }
        Ok(())
    }

    async fn exchange_claims(
        &self,
        period: Period,
        own: QuotaClaim,
    ) -> anyhow::Result<Vec<QuotaClaim>> {
        let (redis, node) = (&self.redis, self.identity.name());
        let key = self.key(&format!("quota:{}:{}", period.start, period.end));
        let claim = serde_json::to_string(&own)?;
        let is_new: bool = redis
            .ask(redis::cmd("HSET").arg(&key).arg(&node).arg(claim))
            .await?;
        if is_new {
            redis
                .ask::<()>(
                    redis::cmd("PEXPIRE")
                        .arg(&key)
                        .arg(KEPT_FOR.as_millis() as u64),
                )
                .await?;
        }
        let mut all: HashMap<String, String> = redis.ask(redis::cmd("HGETALL").arg(&key)).await?;
        all.remove(&node);
        all.values()
            .map(|claim| Ok(serde_json::from_str(claim)?))
            .collect()
    }
}
