//! Counts connections or sessions, in all and for each address.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Default)]
pub struct Seats(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    all: usize,
    by_client: HashMap<IpAddr, usize>,
}

/// Counted until it is dropped.
pub struct Seat {
    seats: Arc<Seats>,
    client: IpAddr,
    /// How many there were when it was taken, itself included: in all, and of its address.
    pub among_all: usize,
    pub among_own: usize,
}

impl Seats {
    pub fn take(self: &Arc<Self>, client: IpAddr) -> Seat {
        let Counts { all, by_client } = &mut *self.0.lock();
        let own = by_client.entry(client).or_default();
        (*all, *own) = (*all + 1, *own + 1);
        Seat {
            seats: self.clone(),
            client,
            among_all: *all,
            among_own: *own,
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let Counts { all, by_client } = &mut *self.seats.0.lock();
        *all -= 1;
        if let Some(count) = by_client.remove(&self.client).filter(|count| *count > 1) {
            by_client.insert(self.client, count - 1);
        }
    }
}
