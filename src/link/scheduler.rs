//! Decides whose bytes cross the link next (after Yu, Zhang, Zhu and Zhang, section IV-A).
//!
//! Turns go, in this order, to
//!
//! 1. reservations and the guaranteed minimum, up to their rates, earliest deadline first;
//! 2. bytes that are due within about a round trip, and text that has waited long enough;
//! 3. read-ahead and downloads, in proportion to rate times media priority (equations 14 to 20),
//!    with a stream counting for more the less of it is buffered;
//! 4. warming.
//!
//! The link is never idle while anybody waits. But a real link is shared by connection, not by
//! deadline. So while enough transfers keep it busy, requests that are yet to be sent get no turns,
//! and downloads do not get those turns instead.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::ViewingId;
use super::bucket::TokenBucket;
use super::ledger::Ledger;
use crate::time::Time;
use crate::units::Rate;

/// How long one transfer holds the link before the next decision.
const TURN: Duration = Duration::from_millis(10);
const SMALLEST_TURN: usize = 512;

/// How much unused capacity may be made up later. It absorbs the lateness of timers.
const BURST: Duration = Duration::from_millis(50);

/// Bytes of a stream are urgent when they are due within a round trip and this much.
const MARGIN: Duration = Duration::from_secs(2);

/// Read-ahead for a viewer who has this much buffered has its plain weight.
const USUAL_BUFFER: Duration = Duration::from_secs(20);

/// How much of the guaranteed minimum can be saved up, so that a manifest need not trickle.
const MINIMUM_BURST: Duration = Duration::from_secs(5);

/// What kind of treatment some bytes get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// Part of a track, and when it is due to be played.
    Stream(Time),
    /// Text, images, manifests and probes, and when they have waited long enough.
    Small(Time),
    /// Content with no known rate.
    Download,
    Warming,
}

/// On whose behalf, and how urgently, a transfer wants its next turn.
#[derive(Clone, Debug)]
pub struct TransferDemand {
    pub service: Service,
    /// The viewings that it is for, the most urgent first. Any of their reservations may pay.
    pub viewings: Vec<ViewingId>,
    /// Its claim on what the reservations leave.
    pub weight: f64,
    /// It asks for no turn before this, because its only reader is being paced.
    pub not_before: Time,
    /// The turn is for a request that has not been sent yet.
    pub is_unsent: bool,
}

impl TransferDemand {
    pub(super) fn is_urgent(&self, round_trip: Duration, now: Time) -> bool {
        match self.service {
            Service::Stream(due) => due <= now + round_trip + MARGIN,
            Service::Small(due) => due <= now,
            Service::Download | Service::Warming => false,
        }
    }

    fn weight_at(&self, now: Time) -> f64 {
        let Service::Stream(due) = self.service else {
            return self.weight;
        };
        let scarcity = USUAL_BUFFER.div_duration_f64(due - now).clamp(0.33, 4.0);
        self.weight * scarcity.powi(2)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(u64);

/// A turn, which may cover only some of the bytes that asked for it.
#[derive(Clone, Copy, Debug)]
pub struct Grant {
    pub ticket: Ticket,
    pub bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ServiceTier {
    Guaranteed,
    Urgent,
    Shared,
    Idle,
}

#[derive(Default)]
pub struct LinkScheduler {
    /// `None` while there is no limit.
    pace: Option<Rate>,
    link: TokenBucket,
    /// Half of the guaranteed minimum is for small things and half for downloads, so neither can
    /// starve the other.
    half_minimum: Rate,
    minimums: [TokenBucket; 2],
    waiting: BTreeMap<Ticket, (TransferDemand, usize)>,
    issued: u64,
    /// Start-time fair queueing: the weighted bytes served, in all and to each recent viewing.
    virtual_time: f64,
    served: HashMap<ViewingId, f64>,
}

impl LinkScheduler {
    pub fn set_rates(&mut self, pace: Option<Rate>, minimum: Rate) {
        (self.pace, self.half_minimum) = (pace, minimum.scaled(0.5));
        if self.waiting.is_empty() {
            self.virtual_time = self
                .served
                .values()
                .fold(self.virtual_time, |a, b| a.max(*b));
        }
        self.served.retain(|_, served| *served > self.virtual_time);
    }

    pub fn submit(&mut self, demand: TransferDemand, bytes: usize) -> Ticket {
        self.issued += 1;
        self.waiting.insert(Ticket(self.issued), (demand, bytes));
        Ticket(self.issued)
    }

    pub fn withdraw(&mut self, ticket: Ticket) {
        self.waiting.remove(&ticket);
    }

    /// The turns that begin now, and whether any transfer is left waiting for the link to be free.
    pub fn dispatch(
        &mut self,
        ledger: &mut Ledger,
        round_trip: Duration,
        is_held_back: impl Fn(&TransferDemand, &Ledger) -> bool,
        now: Time,
    ) -> (Vec<Grant>, bool) {
        let mut grants = Vec::new();
        let is_stream_held_back = self.waiting.values().any(|(demand, _)| {
            matches!(demand.service, Service::Stream(_)) && is_held_back(demand, ledger)
        });
        // Downloads that took a stream's turns would keep the link too busy for it to go.
        let has_minimum = self.has_minimum(Service::Download, now);
        let is_held_back = |demand: &TransferDemand, ledger: &Ledger| match demand.service {
            Service::Download if is_stream_held_back && !has_minimum => true,
            Service::Warming if is_stream_held_back => true,
            _ => is_held_back(demand, ledger),
        };
        if self.link.is_free(now) {
            let waiting = self.waiting.iter();
            let ready = waiting.filter(|(_, (demand, _))| !is_held_back(demand, ledger));
            let rank = |(ticket, (demand, _)): (&Ticket, &(TransferDemand, usize))| {
                (self.rank(demand, ledger, round_trip, now), *ticket)
            };
            let mut order: Vec<_> = ready.map(rank).collect();
            order.sort_unstable();
            for ((tier, ..), ticket) in order {
                if !self.link.is_free(now) {
                    break;
                }
                grants.extend(self.grant(ticket, tier, ledger, now));
            }
        }
        let mut waiting = self.waiting.values();
        (
            grants,
            waiting.any(|(demand, _)| !is_held_back(demand, ledger)),
        )
    }

    /// When to dispatch again, if anybody waits.
    pub fn next_turn(&self, now: Time) -> Option<Time> {
        let is_held_back = self.link.is_free(now);
        let next = if is_held_back {
            now + TURN
        } else {
            self.link.free_at
        };
        (!self.waiting.is_empty()).then_some(next)
    }

    /// Lower goes first. Within a tier comes the deadline where it counts, then fairness.
    fn rank(
        &self,
        demand: &TransferDemand,
        ledger: &Ledger,
        round_trip: Duration,
        now: Time,
    ) -> (ServiceTier, Time, u64, Time) {
        let due = match demand.service {
            Service::Stream(due) | Service::Small(due) => due,
            Service::Download | Service::Warming => now,
        };
        let has_minimum = self.has_minimum(demand.service, now);
        let tier = match demand.service {
            Service::Warming => ServiceTier::Idle,
            _ if has_minimum || ledger.has_credit(&demand.viewings, now) => ServiceTier::Guaranteed,
            _ if demand.is_urgent(round_trip, now) => ServiceTier::Urgent,
            _ => ServiceTier::Shared,
        };
        // Being long overdue earns nothing more than being due, or one laggard would take it all.
        let deadline = if tier <= ServiceTier::Urgent {
            due.max(now)
        } else {
            now
        };
        // The bits of a non-negative float sort as the float does.
        (tier, deadline, self.start(demand).to_bits(), due)
    }

    /// Whether `service` has some of its guaranteed minimum left.
    fn has_minimum(&self, service: Service, now: Time) -> bool {
        self.minimum(service)
            .is_some_and(|half| self.minimums[half].is_free(now))
    }

    fn minimum(&self, service: Service) -> Option<usize> {
        let half = match service {
            Service::Small(_) => 0,
            Service::Download => 1,
            Service::Stream(_) | Service::Warming => return None,
        };
        (self.half_minimum > Rate(0)).then_some(half)
    }

    fn start(&self, demand: &TransferDemand) -> f64 {
        let served = demand
            .viewings
            .first()
            .and_then(|viewing| self.served.get(viewing));
        served.map_or(self.virtual_time, |served| served.max(self.virtual_time))
    }

    fn grant(
        &mut self,
        ticket: Ticket,
        tier: ServiceTier,
        ledger: &mut Ledger,
        now: Time,
    ) -> Option<Grant> {
        let (demand, mut bytes) = self.waiting.remove(&ticket)?;
        if let Some(pace) = self.pace {
            bytes = bytes.min((pace.bytes_in(TURN) as usize).max(SMALLEST_TURN));
            self.link.spend(bytes, pace, BURST, now);
        }
        if !(tier == ServiceTier::Guaranteed && ledger.spend(&demand.viewings, bytes, now)) {
            if tier == ServiceTier::Guaranteed
                && let Some(half) = self.minimum(demand.service)
            {
                self.minimums[half].spend(bytes, self.half_minimum, MINIMUM_BURST, now);
            }
            let start = self.start(&demand);
            if tier >= ServiceTier::Shared {
                self.virtual_time = start;
            }
            let finish = start + bytes as f64 / demand.weight_at(now).max(1.0);
            self.served
                .extend(demand.viewings.first().map(|viewing| (*viewing, finish)));
        }
        Some(Grant { ticket, bytes })
    }
}
