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

/// How far this node has read the stream, and under which name Redis knows that.
struct Position {
    applied: Option<String>,
    saved_under: Option<String>,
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
            self.redis
                .ask::<String>(
                    redis::cmd("XADD")
                        .arg(self.key("purges"))
                        .arg(&["MAXLEN", "~"])
                        .arg(MAX_PURGES)
                        .arg("*")
                        .arg(&self.identity.mark)
                        .arg(entry),
                )
                .await?;
            unsent.pop_front();
        }
        Ok(())
    }

    /// Never returns.
    pub(super) async fn follow_purges(self: Arc<Self>, purger: Purger) {
        let mut position = None;
        loop {
            let sent = self.send_purges().await;
            let applied = self.apply_purges(&purger, &mut position).await;
            self.faults.note("purges", &sent.and(applied));
            sleep(PERIOD).await;
        }
    }

    /// The last purge that this folder has had. Earlier releases filed that under the folder's plain name.
    async fn saved_position(&self) -> anyhow::Result<Option<String>> {
        for name in [self.identity.name(), self.services.cache.name()] {
            let mut command = redis::cmd("HGET");
            if let Some(id) = self
                .redis
                .ask(command.arg(self.key("read")).arg(name))
                .await?
            {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    async fn apply_purges(
        &self,
        purger: &Purger,
        position: &mut Option<Position>,
    ) -> anyhow::Result<()> {
        let position = match position {
            Some(known) => known,
            None => position.insert(Position {
                applied: self.saved_position().await?,
                saved_under: None,
            }),
        };
        let after = position
            .applied
            .as_ref()
            .map_or("-".into(), |id| format!("({id}"));
        let mut command = redis::cmd("XRANGE");
        command
            .arg(self.key("purges"))
            .arg(after)
            .arg(&["+", "COUNT", "1000"]);
        for entry in self.redis.ask::<Vec<redis::Value>>(&command).await? {
            let (id, (sender, message)): (String, (String, String)) =
                redis::from_redis_value(entry)?;
            if sender != self.identity.mark
                && let Ok(PurgeMessage {
                    scope,
                    host,
                    target,
                }) = serde_json::from_str(&message)
                && let Err(error) = purger.purge(scope, host.as_deref(), &target).await
            {
                tracing::warn!("another node's purge of {target:?} is incomplete: {error}");
            }
            (position.applied, position.saved_under) = (Some(id), None);
        }
        let name = self.identity.name();
        if let Some(id) = &position.applied
            && position.saved_under.as_ref() != Some(&name)
        {
            self.redis
                .ask::<()>(redis::cmd("HSET").arg(self.key("read")).arg(&name).arg(id))
                .await?;
            position.saved_under = Some(name);
        }
        Ok(())
    }
}
