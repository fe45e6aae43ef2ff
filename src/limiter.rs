//! Counts connections or sessions, in all and for each address.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Default)]
pub struct ConnectionLimiter(Mutex<ConnectionCounts>);

#[derive(Default)]
struct ConnectionCounts {
    all: usize,
    by_client: HashMap<IpAddr, usize>,
}

/// Counted until it is dropped.
pub struct ConnectionPermit {
    limiter: Arc<ConnectionLimiter>,
    client: IpAddr,
    /// How many there were when it was taken, itself included: in all, and of its address.
    pub among_all: usize,
    pub among_own: usize,
}

impl ConnectionLimiter {
    pub fn take(self: &Arc<Self>, client: IpAddr) -> ConnectionPermit {
        let ConnectionCounts { all, by_client } = &mut *self.0.lock();
        let own = by_client.entry(client).or_default();
        (*all, *own) = (*all + 1, *own + 1);
        ConnectionPermit {
            limiter: self.clone(),
            client,
            among_all: *all,
            among_own: *own,
        }
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let ConnectionCounts { all, by_client } = &mut *self.limiter.0.lock();
        *all -= 1;
        if let Some(count) = by_client.remove(&self.client).filter(|count| *count > 1) {
            by_client.insert(self.client, count - 1);
        }
    }
}
