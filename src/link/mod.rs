//! The link as a budget: who may reserve it, whose bytes cross it next, and what it really carries.
//! Pure: time is an argument.

mod bucket;
mod effective;
pub mod lease;
mod ledger;
mod monitor;
mod need;
mod queue;
pub mod quota;
mod scheduler;
mod shares;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::time::Duration;

use crate::config::{AdmissionSettings, LinkRate};
use crate::time::Time;
use crate::units::Rate;
use ledger::Ledger;
use monitor::LinkMonitor;
use queue::AdmissionQueue;
use scheduler::LinkScheduler;
use shares::Shares;

pub use bucket::TokenBucket;
pub use effective::{effective_rate, floor_rate};
pub use ledger::{AdmissionRequest, Shortage, ViewingId};
pub use monitor::Waiter;
pub use need::{DEEPEST_BUFFER, Need, Offer, Run, WINDOW, missing_share};
pub use scheduler::{Grant, Service, Ticket, TransferDemand};
pub use shares::RungNeeds;

const LEAST_LEASE: Rate = Rate(64_000);

/// The answer to an application.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Which of its offers fit beside the floors of others.
    Admitted(Vec<bool>),
    /// Even its least offer exceeds the whole link, so it gets what is left over, as a download.
    TooLarge,
    Refused(Shortage),
}

/// All that an admitted viewing asks of the link.
#[derive(Clone, Debug, Default)]
pub struct Bid {
    /// What is reserved for it.
    pub floor: Vec<Need>,
    /// The qualities that it could play, from its floor up.
    pub rungs: Vec<RungNeeds>,
}

/// What the link has for one viewing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allowance {
    /// What is reserved for it, alone or with others.
    pub granted: Rate,
    /// What a new viewing could reserve.
    pub free: Option<Rate>,
    /// The bitrate of the best rung that its share carries. `None` sets no limit.
    pub target: Option<Rate>,
    /// What all viewings take at their targets.
    pub load: Rate,
    /// Several viewings want all of the link, or nearly.
    pub is_contended: bool,
    pub round_trip: Duration,
    /// The link has dipped lately, or is too new to be trusted.
    pub is_unsteady: bool,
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
    shares: Shares,
    /// When a viewing was last admitted.
    admitted_at: Time,
    /// The share that nobody can reserve, so that content with no known rate always moves.
    minimum_share: f64,
    /// This node's part of the link, if it shares that with others.
    pub lease: Option<Rate>,
    /// It has no rate at present, and nobody is to be held back.
    is_unlimited: bool,
    /// The data quota is low, so no viewing may take more than its floor.
    pub is_saving_data: bool,
}

impl Link {
    pub fn new(rate: LinkRate, settings: &AdmissionSettings, now: Time) -> Self {
        let ceiling = match rate {
            LinkRate::Unlimited | LinkRate::Auto => None,
            LinkRate::Fixed(rate) => Some(rate),
        };
        let mut link = Self {
            ledger: Ledger::new(settings),
            queue: AdmissionQueue::new(settings.queue_order, settings.queue_length),
            monitor: LinkMonitor::new(ceiling, now),
            scheduler: LinkScheduler::default(),
            shares: Shares::new(settings.ladder_headroom.0),
            admitted_at: Time(0),
            minimum_share: settings.minimum_share.0,
            lease: None,
            is_unlimited: rate == LinkRate::Unlimited,
            is_saving_data: false,
        };
        link.tick(now);
        link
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
            // Viewers who are held to low rungs leave the link idle, but could use more of it.
            is_busy: is_busy || self.shares.is_lowering(),
        }
    }

    /// Brings the ledger and the scheduler in line with the monitor.
    pub fn tick(&mut self, now: Time) {
        self.monitor.tick(self.ledger.reserved() > Rate(0), now);
        let (capacity, whole) = (self.capacity(), self.lease.and(self.monitor.capacity()));
        self.ledger.whole = whole.map(|rate| self.reservable(rate));
        self.ledger
            .set_capacity(capacity.map(|rate| self.reservable(rate)));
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

    /// Whether a viewing fits, with nobody queued before it. With `may_lower`, it is enough that one
    /// of its offers does. Nothing is reserved until [`Self::admit`].
    pub fn assess(&self, request: &AdmissionRequest, may_lower: bool) -> Admission {
        let has_turn = self.queue.is_next(request.viewing);
        self.ledger.assess(request, may_lower, has_turn)
    }

    /// Reserves `needs` for a viewing that fits.
    pub fn admit(&mut self, request: &AdmissionRequest, needs: &[Need], now: Time) {
        self.queue.leave(request.viewing);
        self.ledger.update(request.viewing, request.client, needs);
        if !needs.is_empty() {
            self.admitted_at = now;
        }
    }

    /// Whether `auto` is about to find out what it must know to decide on `offer`. Until then, only
    /// what fits within the throughput seen so far is safe to admit.
    pub fn is_measuring_for(&self, offer: &Offer, now: Time) -> bool {
        let cost = self.ledger.cost(offer);
        let has_newcomer = now - self.admitted_at < Duration::from_secs(1) + 3 * self.round_trip();
        self.capacity().is_none()
            && !self.is_unlimited
            && self.ledger.holders() >= 2
            && cost > Rate(0)
            && self.ledger.reserved() + cost > self.reservable(self.monitor.best_seen())
            && (has_newcomer || self.monitor.is_busy())
    }

    /// Whether the link's set rate could carry `rate` for one viewer, if it carried nothing else.
    pub fn could_carry(&self, rate: Rate) -> bool {
        let ceiling = self.monitor.ceiling();
        ceiling.is_none_or(|ceiling| rate <= self.reservable(ceiling))
    }

    /// Whether `rate` more would leave every viewing at its target.
    pub fn has_spare(&self, rate: Rate) -> bool {
        self.shares.has_spare(rate, self.shareable())
    }

    /// Makes an admitted viewing's reservation and its share follow its `bid`.
    pub fn update(&mut self, viewing: ViewingId, client: IpAddr, bid: Bid) {
        self.ledger.update(viewing, client, &bid.floor);
        self.shares.update(viewing, bid.rungs, self.shareable());
    }

    pub fn release(&mut self, viewing: ViewingId) {
        self.ledger.release(viewing);
        self.shares.release(viewing);
    }

    /// Gives every viewing a target anew. It takes a pass over all, so it is called now and then.
    pub fn share(&mut self) {
        self.shares.divide(self.shareable());
    }

    pub fn allowance(&self, viewing: ViewingId, now: Time) -> Allowance {
        // A link that has not been measured is not known to carry more than it has so far.
        let seen = (!self.is_unlimited).then(|| self.monitor.best_seen());
        Allowance {
            granted: self.ledger.granted(viewing),
            free: self.ledger.free(),
            target: self.shares.target(viewing),
            load: self.shares.load(),
            is_contended: self.shares.is_contended(self.shareable().or(seen)),
            round_trip: self.round_trip(),
            is_unsteady: self.monitor.is_unsteady(now),
        }
    }

    fn reservable(&self, rate: Rate) -> Rate {
        rate.scaled(1.0 - self.minimum_share)
    }

    /// Targets follow what the link carries now, where admission goes by its better moments.
    fn shareable(&self) -> Option<Rate> {
        if self.is_saving_data {
            return Some(Rate(0));
        }
        let present = self.own_part(self.monitor.estimate().or(self.monitor.ceiling()));
        present.map(|rate| self.reservable(rate))
    }

    /// Whose transfer it is, as far as the monitor cares.
    pub fn waiter(&self, demand: &TransferDemand) -> Waiter {
        Waiter {
            subject: subject(demand, &self.ledger),
            is_stream: matches!(demand.service, Service::Stream(_)),
        }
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
        let monitor = &self.monitor;
        let is_congested = !self.is_unlimited && monitor.is_congested();
        let is_held_back = |demand: &TransferDemand, ledger: &Ledger| {
            // A viewer who is about to stall may always have one transfer under way.
            let is_first = || !monitor.is_waiting(subject(demand, ledger));
            is_congested
                && demand.is_unsent
                && !(demand.is_urgent(monitor.round_trip(), now) && is_first())
        };
        let (grants, is_backlogged) =
            self.scheduler
                .dispatch(&mut self.ledger, monitor.round_trip(), is_held_back, now);
        self.monitor.note_backlog(is_backlogged, now);
        (grants, self.scheduler.next_turn(now))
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

/// The title that a transfer is for, where that is known, and else its viewing.
fn subject(demand: &TransferDemand, ledger: &Ledger) -> u64 {
    let viewing = demand.viewings.first().copied().unwrap_or(ViewingId(0));
    ledger.title_of(viewing).map_or(viewing.0, |title| title.0)
}
