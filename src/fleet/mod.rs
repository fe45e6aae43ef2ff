//! What the nodes of a fleet share through Redis: leases on one link, and purges. Nodes know
//! nothing else of each other, and each goes on serving when Redis is away.

mod leases;
mod purges;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Client, Cmd, FromRedisValue};
use tokio::time::timeout;

use crate::config::FleetSettings;

pub use purges::PurgeMessage;

/// Well within a lease's term, so that a node learns in time that it has none.
const REDIS_TIMEOUT: Duration = Duration::from_millis(700);

pub struct Fleet {
    client: Client,
    connection: Mutex<Option<MultiplexedConnection>>,
    settings: FleetSettings,
    /// That of its cache folder, so a node is the same after a restart.
    node: String,
    /// Purges that Redis has not taken yet.
    unsent: tokio::sync::Mutex<VecDeque<PurgeMessage>>,
}

/// `None` without `fleet.redis`.
pub fn client(settings: &FleetSettings) -> anyhow::Result<Option<Client>> {
    let client = settings
        .redis
        .as_ref()
        .map(|url| Client::open(url.expose()));
    client
        .transpose()
        .map_err(|_| anyhow!("fleet.redis is not a URL like redis://HOST:6379"))
}

impl Fleet {
    pub fn new(client: Client, settings: &FleetSettings, node: String) -> Arc<Self> {
        Arc::new(Self {
            client,
            connection: Mutex::default(),
            settings: settings.clone(),
            node,
            unsent: Default::default(),
        })
    }

    /// The braces keep a fleet's keys together in a cluster.
    fn key(&self, name: &str) -> String {
        format!("{{{}}}:{name}", self.settings.name)
    }

    async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> anyhow::Result<T> {
        let asking = async {
            let known = self.connection.lock().clone();
            let mut connection = match known {
                Some(connection) => connection,
                None => self.client.get_multiplexed_async_connection().await?,
            };
            *self.connection.lock() = Some(connection.clone());
            anyhow::Ok(command.query_async(&mut connection).await?)
        };
        let answer = timeout(REDIS_TIMEOUT, asking)
            .await
            .unwrap_or_else(|_| Err(anyhow!("it does not answer")));
        answer.inspect_err(|_| *self.connection.lock() = None)
    }
}
