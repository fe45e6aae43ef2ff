//! Runs one viewing's state machine against the real cache, link and clock.

use std::net::IpAddr;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::context::SessionContext;
use super::playable::Playable;
use crate::link::{Link, ViewingId};
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::{AdmissionState, ViewingMachine};

/// The link holds the viewing's reservation until this is dropped.
pub struct Driver {
    viewing: ViewingId,
    client: IpAddr,
    context: Arc<SessionContext>,
    machine: ViewingMachine<Playable>,
    /// What its last bid asked to have reserved.
    floor: Rate,
}

impl Driver {
    pub fn new(viewing: ViewingId, client: IpAddr, context: Arc<SessionContext>) -> Self {
        Self {
            viewing,
            client,
            machine: ViewingMachine::new(context.rules),
            context,
            floor: Rate(0),
        }
    }

    pub fn floor(&self) -> Rate {
        self.floor
    }

    /// Hands the machine's bid to the link, if it has one. Tells whether that bid's floor is more
    /// than the link could reserve.
    pub fn sync(&mut self, now: Time) -> bool {
        let Some(bid) = self.machine.poll_bid(&*self.context.cache, now) else {
            return false;
        };
        self.floor = bid.floor.iter().map(|need| need.rate).sum();
        let (viewing, client) = (self.viewing, self.client);
        self.take_allowance(now, |link| link.update(viewing, client, bid));
        self.context.pacer.room.notify_waiters();
        self.machine.allowance().granted < self.floor
    }

    /// Learns of the target that the link has last given it.
    pub fn refresh(&mut self, now: Time) {
        if self.machine.needs_link() {
            self.take_allowance(now, |_| {});
        }
    }

    fn take_allowance(&mut self, now: Time, first: impl FnOnce(&mut Link)) {
        let allowance = self.context.pacer.with_link(|link| {
            first(link);
            link.allowance(self.viewing, now)
        });
        self.machine.on_allowance(allowance.unwrap_or_default());
    }
}

impl Deref for Driver {
    type Target = ViewingMachine<Playable>;

    fn deref(&self) -> &Self::Target {
        &self.machine
    }
}

impl DerefMut for Driver {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.machine
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        if self.machine.state() == AdmissionState::Admitted {
            let pacer = &self.context.pacer;
            pacer.with_link(|link| link.release(self.viewing));
            pacer.room.notify_waiters();
        }
    }
}
