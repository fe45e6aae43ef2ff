//! The link as a budget: who may reserve it, whose bytes cross it next, and what it really carries.
//! Pure: time is an argument.

mod bucket;
mod effective;
pub mod lease;
mod ledger;
mod monitor;
mod need;
mod queue;
mod scheduler;
#[cfg(test)]
mod tests;

use std::time::Duration;

use crate::config::{AdmissionSettings, LinkRate};
use crate::time::Time;
use crate::units::Rate;
use ledger::Ledger;
use monitor::LinkMonitor;
use queue::AdmissionQueue;
use scheduler::LinkScheduler;

pub use effective::effective_rate;
pub use ledger::{AdmissionRequest, Need, Offer, Shortage, ViewingId};
pub use need::{WINDOW, missing_share};
pub use scheduler::{Grant, Service, Ticket, TransferDemand};

const LEAST_LEASE: Rate = Rate(64_000);

/// The answer to an application.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Which of its offers the viewing may play. The best of them is reserved.
    Admitted(Vec<bool>),
    /// Even its least offer exceeds the whole link, so it gets what is left over, as a download.
    TooLarge,
    Refused(Shortage),
}

/// The state of the link, for people.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct LinkReport {
    /// What the link is taken to carry, in bit/s; unknown until `auto` has measured it.
    pub capacity: Option<u64>,
    /// What it carried when it was last the bottleneck.
    pub estimate: Option<u64>,
    pub reserved: u64,
    /// What a new viewing could reserve.
    pub free: Option<u64>,
    pub reservations: usize,
    pub queued: usize,
    pub round_trip_ms: u64,
}

pub struct Link {
    pub ledger: Ledger,
    pub queue: AdmissionQueue,
    pub monitor: LinkMonitor,
    scheduler: LinkScheduler,
    /// The share that nobody can reserve, so that content with no known rate always moves.
    minimum_share: f64,
    /// This node's part of the link, if it shares that with others.
    pub lease: Option<Rate>,
    /// A rate has been taken away again, and nobody is to be held back.
    is_unlimited: bool,
}

impl Link {
    /// `None` for an unlimited link, which needs no decisions.
    pub fn new(rate: LinkRate, settings: &AdmissionSettings, now: Time) -> Option<Self> {
        let ceiling = match rate {
            LinkRate::Unlimited => return None,
            LinkRate::Auto => None,
            LinkRate::Fixed(rate) => Some(rate),
        };
        let mut link = Self {
            ledger: Ledger::new(settings),
            queue: AdmissionQueue::new(settings.queue_order, settings.queue_length),
            monitor: LinkMonitor::new(ceiling, now),
            scheduler: LinkScheduler::default(),
            minimum_share: settings.minimum_share.0,
            lease: None,
            is_unlimited: false,
        };
        link.tick(now);
        Some(link)
    }

    /// What has been reserved stays so.
    pub fn set_rate(&mut self, rate: LinkRate, now: Time) {
        self.is_unlimited = rate == LinkRate::Unlimited;
        self.monitor
            .set_ceiling(if let LinkRate::Fixed(rate) = rate {
                Some(rate)
            } else {
                None
            });
        self.tick(now);
    }

    fn own_part(&self, whole: Option<Rate>) -> Option<Rate> {
        if self.is_unlimited {
            return None;
        }
        // With no rate at all, a turn would never end.
        let lease = self.lease.map(|lease| lease.max(LEAST_LEASE));
        whole.into_iter().chain(lease).min()
    }

    fn capacity(&self) -> Option<Rate> {
        self.own_part(self.monitor.capacity())
    }

    /// What this node would like of a shared link, with `asked` for viewings that are applying.
    pub fn wants(&self, asked: Rate, asked_since: Time, is_busy: bool) -> lease::LeaseRequest {
        let [promised, owed, asked] = [self.ledger.reserved(), self.ledger.shortfall(), asked]
            .map(|rate| rate.scaled(1.001 / (1.0 - self.minimum_share).max(0.01)));
        lease::LeaseRequest {
            promised,
            owed,
            asked,
            asked_since,
            is_busy,
        }
    }

    /// Brings the ledger and the scheduler in line with the monitor.
    pub fn tick(&mut self, now: Time) {
        self.monitor.tick(self.ledger.reserved() > Rate(0), now);
        let (capacity, reservable) = (self.capacity(), |rate: Rate| {
            rate.scaled(1.0 - self.minimum_share)
        });
        self.ledger.whole = self.lease.and(self.monitor.capacity()).map(reservable);
        self.ledger.set_capacity(capacity.map(reservable));
        // Holding transfers below a mere estimate is worth it only to keep promises.
        let pace = if self.ledger.reserved() > Rate(0) {
            self.monitor.pace()
        } else {
            self.monitor.ceiling()
        };
        let pace = self.own_part(pace);
        self.scheduler
            .set_rates(pace, capacity.unwrap_or(Rate(0)).scaled(self.minimum_share));
    }

    /// Admits a viewing if it fits and nobody is queued before it. With `may_lower`, it is enough
    /// that one of its offers fits.
    pub fn apply(&mut self, request: &AdmissionRequest, may_lower: bool) -> Admission {
        let has_turn = self.queue.is_next(request.viewing);
        let admission = self.ledger.apply(request, may_lower, has_turn);
        if !matches!(admission, Admission::Refused(_)) {
            self.queue.leave(request.viewing);
        }
        admission
    }

    /// Asks for a turn for `bytes` that have arrived. [`Self::dispatch`] grants it.
    pub fn submit(&mut self, demand: TransferDemand, bytes: usize) -> Ticket {
        self.scheduler.submit(demand, bytes)
    }

    pub fn withdraw(&mut self, ticket: Ticket) {
        self.scheduler.withdraw(ticket);
    }

    /// The turns that begin now, and when to ask again if any are left waiting.
    pub fn dispatch(&mut self, now: Time) -> (Vec<Grant>, Option<Time>) {
        let (grants, next) =
            self.scheduler
                .dispatch(&mut self.ledger, self.monitor.round_trip(), now);
        self.monitor.note_grants(
            grants.iter().map(|grant| grant.bytes).sum(),
            next.is_some(),
            now,
        );
        (grants, next)
    }

    pub fn round_trip(&self) -> Duration {
        self.monitor.round_trip()
    }

    pub fn report(&self) -> LinkReport {
        LinkReport {
            capacity: self.capacity().map(|rate| rate.0),
            estimate: self.monitor.estimate().map(|rate| rate.0),
            reserved: self.ledger.reserved().0,
            free: self.ledger.free().map(|rate| rate.0),
            reservations: self.ledger.len(),
            queued: self.queue.len(),
            round_trip_ms: self.round_trip().as_millis() as u64,
        }
    }
}
