//! Looks host names up, so that a DNS server that does not answer holds up nothing else.
//!
//! The system's resolver blocks, and cannot be cancelled. So it runs on threads of its own and not on
//! the pool that reads the disk, with one lookup at a time for each name.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use hyper_util::client::legacy::connect::dns::Name;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};
use tower_service::Service;

use crate::time::Time;

/// How long an answer is used before the name is looked up again. The system does not tell its TTL.
const LIFETIME: Duration = Duration::from_secs(10);

/// How long to wait for a new answer before using the last one.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(1);

/// A wildcard in `redirect_hosts` allows any number of names.
const MAX_NAMES: usize = 256;
const MAX_LOOKUPS: usize = 16;

#[derive(Default)]
struct Host {
    /// The last that were found. A failure leaves them.
    addresses: Vec<IpAddr>,
    expires: Time,
    failure: Option<String>,
    is_being_looked_up: bool,
}

#[derive(Default)]
struct Shared {
    hosts: Mutex<HashMap<String, Host>>,
    answered: Notify,
    moves: AtomicU64,
}

#[derive(Clone)]
pub struct Resolver {
    shared: Arc<Shared>,
    timeout: Duration,
}

impl Resolver {
    pub fn new(timeout: Duration) -> Self {
        Self {
            shared: Arc::default(),
            timeout,
        }
    }

    /// How often a name has lost an address, to which a pooled connection may lead.
    pub fn moves(&self) -> u64 {
        self.shared.moves.load(Relaxed)
    }

    /// Looks `name` up again in the background if that is due, provided that it has been before.
    pub fn refresh(&self, name: &str) {
        let mut hosts = self.shared.hosts.lock();
        if hosts.contains_key(name) {
            self.start_if_due(&mut hosts, name);
        }
    }

    /// An address has failed, and may have been replaced.
    pub fn expire(&self) {
        for host in self.shared.hosts.lock().values_mut() {
            host.expires = Time(0);
        }
    }

    pub async fn resolve(&self, name: &str) -> io::Result<Vec<IpAddr>> {
        let began = Instant::now();
        self.start_if_due(&mut self.shared.hosts.lock(), name);
        loop {
            let answered = self.shared.answered.notified();
            let (addresses, failure, is_pending) = match self.shared.hosts.lock().get(name) {
                Some(host) => (
                    host.addresses.clone(),
                    host.failure.clone(),
                    host.is_being_looked_up,
                ),
                None => Default::default(),
            };
            let limit = if addresses.is_empty() {
                self.timeout
            } else {
                REFRESH_TIMEOUT.min(self.timeout)
            };
            if is_pending && timeout_at(began + limit, answered).await.is_ok() {
                continue;
            }
            if !addresses.is_empty() {
                return Ok(addresses);
            }
            let why = failure.filter(|_| !is_pending);
            let why = why.as_deref().unwrap_or("the DNS lookup timed out");
            return Err(io::Error::other(format!("cannot resolve {name}: {why}")));
        }
    }

    fn start_if_due(&self, hosts: &mut HashMap<String, Host>, name: &str) {
        let is_current = |host: &Host| host.is_being_looked_up || Time::now() < host.expires;
        let running = || {
            hosts
                .values()
                .filter(|host| host.is_being_looked_up)
                .count()
        };
        if hosts.get(name).is_some_and(is_current) || running() >= MAX_LOOKUPS {
            return;
        }
        if hosts.len() >= MAX_NAMES {
            hosts.retain(|_, host| host.is_being_looked_up);
        }
        let (shared, own) = (self.shared.clone(), name.to_owned());
        let thread = std::thread::Builder::new().name("dns".into());
        let spawned = thread.spawn(move || shared.look_up(own));
        let host = hosts.entry(name.into()).or_default();
        host.is_being_looked_up = spawned.is_ok();
        host.failure = spawned.err().map(|error| error.to_string());
    }
}

impl Shared {
    /// Blocks.
    fn look_up(&self, name: String) {
        let found = (name.as_str(), 0).to_socket_addrs();
        let mut hosts = self.hosts.lock();
        let host = hosts.entry(name).or_default();
        host.is_being_looked_up = false;
        match found {
            Ok(found) => {
                let found: Vec<_> = found.map(|address| address.ip()).collect();
                if host.addresses.iter().any(|old| !found.contains(old)) {
                    self.moves.fetch_add(1, Relaxed);
                }
                (host.addresses, host.expires) = (found, Time::now() + LIFETIME);
            }
            Err(error) => host.failure = Some(error.to_string()),
        }
        self.answered.notify_waiters();
    }
}

impl Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let resolver = self.clone();
        Box::pin(async move {
            let addresses = resolver.resolve(name.as_str()).await?;
            // The connector sets the port.
            Ok(Vec::from_iter(addresses.into_iter().map(|ip| (ip, 0).into())).into_iter())
        })
    }
}
