//! The connection to Redis: plain, over TLS or on a Unix socket, to one server or to a cluster.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue, IntoConnectionInfo, RedisError};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::config::FleetSettings;
use crate::origin::{Resolver, Trust};

/// Well within a lease's term, so that a node learns in time that it has none.
const REDIS_TIMEOUT: Duration = Duration::from_millis(700);

pub struct Redis {
    info: ConnectionInfo,
    tls: Option<TlsConnector>,
    resolver: Resolver,
    connection: Mutex<Option<MultiplexedConnection>>,
}

impl Redis {
    /// `None` without `fleet.redis`. Blocks.
    pub fn new(settings: &FleetSettings) -> anyhow::Result<Option<Self>> {
        let Some(url) = &settings.redis else {
            return Ok(None);
        };
        // TLS is set up here, so that Redis is trusted by the same rules as an origin.
        let secure = url.expose().strip_prefix("rediss://");
        let url = secure.map_or(url.expose().into(), |rest| format!("redis://{rest}"));
        let info = (url.into_connection_info()).map_err(|_| {
            anyhow!("fleet.redis is not a URL like redis://HOST:6379 or rediss://HOST:6379")
        })?;
        let trust = secure
            .map(|_| Trust::load(settings.ca_file.as_deref()))
            .transpose();
        let trust = trust.map_err(|problem| anyhow!("cannot use fleet.ca_file: {problem}"))?;
        Ok(Some(Self {
            info,
            tls: trust.map(|trust| Arc::new(trust.into_config()).into()),
            resolver: Resolver::new(REDIS_TIMEOUT),
            connection: Mutex::default(),
        }))
    }

    pub async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> anyhow::Result<T> {
        let answer = timeout(REDIS_TIMEOUT, self.ask_owner(command))
            .await
            .unwrap_or_else(|_| Err(anyhow!("timed out")));
        // A refusal may come from a server that has become a replica, so the next command starts afresh.
        answer.inspect_err(|_| *self.connection.lock() = None)
    }

    /// All keys of a fleet have one slot, so in a cluster one server has them all.
    async fn ask_owner<T: FromRedisValue>(&self, command: &Cmd) -> anyhow::Result<T> {
        let known = self.connection.lock().clone();
        let mut connection = match known {
            Some(connection) => connection,
            None => self.connect(self.info.addr()).await?,
        };
        let answer = command.query_async(&mut connection).await;
        let Some(owner) = answer.as_ref().err().and_then(|error| self.owner_in(error)) else {
            return Ok(answer?);
        };
        Ok(command
            .query_async(&mut self.connect(&owner).await?)
            .await?)
    }

    /// Where a cluster's `MOVED` leads. Without a host, it means the one that was asked.
    fn owner_in(&self, error: &RedisError) -> Option<ConnectionAddr> {
        let (host, port) = error.redirect_node()?.0.rsplit_once(':')?;
        let host = match self.info.addr() {
            ConnectionAddr::Tcp(own, _) if host.is_empty() => own,
            _ => host,
        };
        Some(ConnectionAddr::Tcp(host.into(), port.parse().ok()?))
    }

    async fn connect(&self, address: &ConnectionAddr) -> anyhow::Result<MultiplexedConnection> {
        let (host, port) = match address {
            ConnectionAddr::Tcp(host, port) => (host.trim_matches(['[', ']']), *port),
            ConnectionAddr::Unix(path) => {
                return self.start(UnixStream::connect(path).await?).await;
            }
            _ => anyhow::bail!("this kind of address is not supported"),
        };
        let found = self.resolver.resolve(host).await?;
        let addresses = Vec::from_iter(found.into_iter().map(|ip| SocketAddr::new(ip, port)));
        let stream = TcpStream::connect(&addresses[..]).await?;
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else {
            return self.start(stream).await;
        };
        let name = ServerName::try_from(host.to_owned())?;
        self.start(tls.connect(name, stream).await.context("TLS failed")?)
            .await
    }

    async fn start(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> anyhow::Result<MultiplexedConnection> {
        let (settings, config) = (self.info.redis_settings(), Default::default());
        let (connection, driver) =
            MultiplexedConnection::new_with_config(settings, stream, config).await?;
        tokio::spawn(driver);
        *self.connection.lock() = Some(connection.clone());
        Ok(connection)
    }
}
