//! A request's claim on the link, which tells the scheduler how urgent each of its bytes is.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::link::{Service, TransferDemand, ViewingId};
use crate::media::Medium;
use crate::time::Time;
use crate::units::Rate;

/// The first bytes of a file say what it is, and nothing can be decided until they are here.
pub const HEAD_SIZE: u64 = 16 * 1024;

/// Beyond this, text or an image is a download like any other.
const SMALL_SIZE: u64 = 4 << 20;

/// The weight of content with no known rate: that of a 1 Mbit/s stream of the lowest priority.
const NOMINAL_WEIGHT: f64 = 1e6;

#[derive(Clone, Copy, Debug)]
pub enum Priority {
    /// Part of a track. The object's first byte is due at `epoch`, and the rest follow at `rate`.
    Stream {
        epoch: Time,
        rate: Rate,
        medium: Medium,
    },
    /// Text or an image, and when it has waited long enough.
    Small(Time),
    /// Media that has not been looked at yet.
    Unknown,
    Download,
    Warming,
}

pub struct Claim {
    priority: Mutex<(ViewingId, Priority)>,
    /// When the object's first byte may be fetched, and the rate at which the rest may follow.
    limit: Mutex<Option<(Time, Rate)>>,
    /// Bytes whose turns were taken before the request was made, and that no reply has used.
    pub prepaid: AtomicU64,
}

impl Claim {
    pub fn new(viewing: ViewingId, priority: Priority) -> Arc<Self> {
        Arc::new(Self {
            priority: Mutex::new((viewing, priority)),
            limit: Mutex::default(),
            prepaid: AtomicU64::new(0),
        })
    }

    /// Takes up to `limit` of the prepaid bytes.
    pub fn withdraw(&self, limit: u64) -> u64 {
        let rest = |paid: u64| Some(paid.saturating_sub(limit));
        let (Ok(paid) | Err(paid)) = self.prepaid.fetch_update(Relaxed, Relaxed, rest);
        paid.min(limit)
    }

    pub fn set(&self, viewing: ViewingId, priority: Priority) {
        *self.priority.lock() = (viewing, priority);
    }

    /// Fetches the bytes from `offset` on no faster than `rate`, but for a `lead`, unless somebody
    /// else wants them too.
    pub fn limit_to(&self, rate: Rate, offset: u64, lead: Duration) {
        *self.limit.lock() = Some((Time::now() - lead - rate.time_for(offset), rate));
    }

    /// What the claim asks for the object's byte at `offset`.
    pub fn demand(&self, offset: u64) -> TransferDemand {
        let (viewing, priority) = *self.priority.lock();
        let (service, weight) = match priority {
            Priority::Stream {
                epoch,
                rate,
                medium,
            } => (
                Service::Stream(epoch + rate.time_for(offset)),
                rate.0 as f64 * medium.priority(),
            ),
            Priority::Small(due) if offset < SMALL_SIZE => (Service::Small(due), NOMINAL_WEIGHT),
            Priority::Unknown if offset < HEAD_SIZE => (Service::Small(Time(0)), NOMINAL_WEIGHT),
            Priority::Small(_) | Priority::Unknown | Priority::Download => {
                (Service::Download, NOMINAL_WEIGHT)
            }
            Priority::Warming => (Service::Warming, NOMINAL_WEIGHT),
        };
        let limit = *self.limit.lock();
        TransferDemand {
            service,
            viewings: vec![viewing],
            weight,
            not_before: limit.map_or(Time(0), |(start, rate)| start + rate.time_for(offset)),
            is_unsent: false,
        }
    }

    /// What a transfer that serves all of `claims` asks: as much as the most urgent of them.
    pub fn joint_demand(claims: &[Arc<Self>], offset: u64) -> TransferDemand {
        let mut demands: Vec<TransferDemand> =
            claims.iter().map(|claim| claim.demand(offset)).collect();
        demands.sort_by_key(|demand| match demand.service {
            Service::Stream(due) | Service::Small(due) => (0, due),
            Service::Download => (1, Time(0)),
            Service::Warming => (2, Time(0)),
        });
        let joint = demands.into_iter().reduce(|mut joint, other| {
            joint.viewings.extend(other.viewings);
            joint.not_before = joint.not_before.min(other.not_before);
            joint
        });
        // Strata's own odds and ends are small.
        joint.unwrap_or(TransferDemand {
            service: Service::Small(Time(0)),
            viewings: Vec::new(),
            weight: NOMINAL_WEIGHT,
            not_before: Time(0),
            is_unsent: false,
        })
    }
}
