//! Carries purges to every node, through a stream. Redis remembers how far each node has read, so
//! one that was down or cut off catches up.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::Fleet;
use crate::ops::{PurgeScope, Purger};

/// So many purges are kept, in Redis and while it is away.
const MAX_PURGES: usize = 100_000;
const PERIOD: Duration = Duration::from_millis(200);

#[derive(Clone, Serialize, Deserialize)]
pub struct PurgeMessage {
    pub scope: PurgeScope,
    pub host: Option<String>,
    pub target: String,
}

impl Fleet {
    /// Tells whether Redis has it. If not, it is sent when Redis is back.
    pub async fn announce(&self, message: PurgeMessage) -> bool {
        let mut unsent = self.unsent.lock().await;
        let excess = (unsent.len() + 1).saturating_sub(MAX_PURGES);
        unsent.drain(..excess);
        unsent.push_back(message);
        drop(unsent);
        self.send_purges().await.is_ok()
    }

    async fn send_purges(&self) -> anyhow::Result<()> {
        let mut unsent = self.unsent.lock().await;
        while let Some(message) = unsent.front() {
            let entry = serde_json::to_string(message)?;
            self.ask::<String>(
                redis::cmd("XADD")
                    .arg(self.key("purges"))
                    .arg(&["MAXLEN", "~"])
                    .arg(MAX_PURGES)
                    .arg("*")
                    .arg(&self.node)
                    .arg(entry),
            )
            .await?;
            unsent.pop_front();
        }
        Ok(())
    }

    /// Never returns.
    pub async fn follow_purges(self: Arc<Self>, purger: Purger) {
        loop {
            let _reported_with_the_lease = self
                .send_purges()
                .await
                .and(self.apply_purges(&purger).await);
            sleep(PERIOD).await;
        }
    }

    async fn apply_purges(&self, purger: &Purger) -> anyhow::Result<()> {
        let read: Option<String> = self
            .ask(redis::cmd("HGET").arg(self.key("read")).arg(&self.node))
            .await?;
        let after = read.map_or("-".into(), |id| format!("({id}"));
        let entries: Vec<redis::Value> = self
            .ask(
                redis::cmd("XRANGE")
                    .arg(self.key("purges"))
                    .arg(after)
                    .arg(&["+", "COUNT", "1000"]),
            )
            .await?;
        for entry in entries {
            let (id, (node, message)): (String, (String, String)) = redis::from_redis_value(entry)?;
            if node != self.node
                && let Ok(PurgeMessage {
                    scope,
                    host,
                    target,
                }) = serde_json::from_str(&message)
                && let Err(error) = purger.purge(scope, host.as_deref(), &target).await
            {
                tracing::warn!("another node's purge of {target:?} is incomplete: {error}");
            }
            self.ask::<()>(
                redis::cmd("HSET")
                    .arg(self.key("read"))
                    .arg(&self.node)
                    .arg(id),
            )
            .await?;
        }
        Ok(())
    }
}
