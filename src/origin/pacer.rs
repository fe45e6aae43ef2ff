//! Runs the link's budget on the real clock.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::Quota;
use crate::config::{LinkRate, LinkSettings, Settings};
use crate::fatal::{exit_on_panic, spawn_vital};
use crate::link::lease::{LeaseRequest, RENEWAL};
use crate::link::{Link, LinkReport, Ticket, TransferDemand, ViewingId};
use crate::metrics::{self, Metrics};
use crate::time::Time;
use crate::units::Rate;

const SCHEDULER: &str = "the link's scheduler";

const TICK: Duration = Duration::from_millis(100);

/// About how much of a reply crosses the link before anybody reads it, into the buffers of the
/// kernel and of the HTTP client.
const UNREAD: u64 = 256 << 10;

struct PacerState {
    link: Link,
    /// The rate that the schedule gives, and the one in force, which a spent quota may lower.
    scheduled: LinkRate,
    rate: LinkRate,
    /// What viewings that are applying lack of a shared link, and since when none has had an answer.
    asked: Rate,
    asked_since: Time,
    /// When a transfer last had to wait.
    waited_at: Time,
    /// The bytes from origins that the monitor has been told of.
    received: u64,
    waiters: HashMap<Ticket, oneshot::Sender<usize>>,
}

impl PacerState {
    /// Wakes the transfers whose turn it is, and tells when the next turn begins.
    fn dispatch(&mut self) -> Option<Time> {
        let (grants, next) = self.link.dispatch(Time::now());
        for grant in grants {
            let _has_left = self
                .waiters
                .remove(&grant.ticket)
                .map(|waiter| waiter.send(grant.bytes));
        }
        next
    }
}

/// The one gate that every byte from every origin passes.
pub struct Pacer {
    /// Unset for as long as the link has always been unlimited.
    state: OnceLock<Mutex<PacerState>>,
    /// When it got a rate, if that was not from the start.
    limited_since: OnceLock<Time>,
    settings: ArcSwap<LinkSettings>,
    is_off_peak: AtomicBool,
    pub quota: Quota,
    backlog: Notify,
    last_id: AtomicU64,
    /// Notified when there may be more room on the link.
    pub room: Notify,
    pub(super) metrics: Arc<Metrics>,
}

/// Asks the other nodes of a fleet for so much of the link, until it is dropped.
pub struct FleetRequest<'a>(&'a Pacer, Rate);

impl Drop for FleetRequest<'_> {
    fn drop(&mut self) {
        self.0.with_state(|state| {
            state.asked.0 -= self.1.0.min(u32::MAX.into());
            state.asked_since = Time::now();
        });
    }
}

/// Does something to the link when a wait ends, however it ends.
pub(super) struct WaitGuard<'a, F: FnMut(&mut Link)>(&'a Pacer, F);

impl<F: FnMut(&mut Link)> Drop for WaitGuard<'_, F> {
    fn drop(&mut self) {
        self.0.with_link(&mut self.1);
    }
}

impl Pacer {
    pub fn new(settings: &Settings, metrics: Arc<Metrics>) -> Self {
        let pacer = Self {
            state: OnceLock::new(),
            limited_since: OnceLock::new(),
            settings: ArcSwap::from_pointee(settings.link.clone()),
            is_off_peak: AtomicBool::new(false),
            quota: Quota::new(settings),
            backlog: Notify::new(),
            last_id: AtomicU64::new(0),
            room: Notify::new(),
            metrics,
        };
        pacer.open_link(settings);
        pacer
    }

    /// Tells whether the link has just come to need decisions.
    fn open_link(&self, settings: &Settings) -> bool {
        let link = &settings.link;
        if link.rate == LinkRate::Unlimited && link.schedule.is_empty() && !settings.quota.is_set()
        {
            return false;
        }
        let rate = link.rate_at(link.local_time());
        let state = PacerState {
            link: Link::new(rate, &settings.admission, Time::now()),
            scheduled: rate,
            rate,
            asked: Rate(0),
            asked_since: Time(0),
            waited_at: Time(0),
            received: self.metrics.origin_bytes.get(),
            waiters: HashMap::new(),
        };
        self.state.set(Mutex::new(state)).is_ok()
    }

    pub fn reload(&self, settings: &Settings) {
        let now = Time::now();
        if self.open_link(settings) {
            self.limited_since.get_or_init(|| now);
        }
        self.settings.store(Arc::new(settings.link.clone()));
        self.quota
            .update(|account| account.settings = settings.quota.clone());
        self.follow_calendar();
        self.backlog.notify_one();
    }

    pub fn settings(&self) -> Arc<LinkSettings> {
        self.settings.load_full()
    }

    pub fn is_off_peak(&self) -> bool {
        self.is_off_peak.load(Relaxed)
    }

    /// Moves the schedule and the quota on to the local time. Called every second, and may block.
    pub fn follow_calendar(&self) {
        let settings = self.settings();
        let now = settings.local_time();
        self.is_off_peak.store(settings.is_off_peak(now), Relaxed);
        self.quota.set_date(now.date());
        self.with_state(|state| state.scheduled = settings.rate_at(now));
        self.apply_limits();
    }

    /// Holds the link to the schedule and to what is left of the quota.
    pub fn apply_limits(&self) {
        let trickle = self.quota.trickle();
        self.with_state(|state| {
            state.link.is_saving_data = self.quota.is_short();
            let rate = trickle.map_or(state.scheduled, |limit| state.scheduled.at_most(limit));
            if std::mem::replace(&mut state.rate, rate) != rate {
                state.link.set_rate(rate, Time::now());
                self.backlog.notify_one();
            }
        });
    }

    /// Whether the link has a rate, a schedule or a quota, or has had one.
    pub fn is_limited(&self) -> bool {
        self.state.get().is_some()
    }

    /// Whether a viewing that `began` then did so on an unlimited link.
    pub fn predates_limit(&self, began: Time) -> bool {
        self.limited_since.get().is_some_and(|since| began < *since)
    }

    /// The whole link's rate, and what this node would like of it. `None` unless the rate is fixed.
    pub fn wants(&self) -> Option<(Rate, LeaseRequest)> {
        let request = self.with_state(|state| {
            let is_busy = Time::now() - state.waited_at < 5 * RENEWAL;
            let request = state.link.wants(state.asked, state.asked_since, is_busy);
            Some((state.link.monitor.ceiling()?, request))
        });
        request.flatten()
    }

    pub fn set_lease(&self, lease: Option<Rate>) {
        self.with_link(|link| {
            link.lease = lease;
            link.tick(Time::now());
        });
        self.backlog.notify_one();
        self.room.notify_waiters();
    }

    /// If a fleet shares the link and less than `rate` is free here, gives the other nodes a moment
    /// to make room. They leave it for as long as the result is held.
    pub async fn ask_fleet(&self, rate: impl FnOnce() -> Rate) -> Option<FleetRequest<'_>> {
        self.with_link(|link| link.lease).flatten()?;
        let rate = rate();
        let is_short = || {
            self.with_link(|link| link.lease.is_some() && link.ledger.free() < Some(rate))
                == Some(true)
        };
        if !is_short() {
            return None;
        }
        self.with_state(|state| {
            if state.asked == Rate(0) {
                state.asked_since = Time::now();
            }
            state.asked.0 += rate.0.min(u32::MAX.into());
        });
        let (asking, deadline) = (
            FleetRequest(self, rate),
            tokio::time::Instant::now() + 6 * RENEWAL,
        );
        while is_short()
            && tokio::time::timeout_at(deadline, self.room.notified())
                .await
                .is_ok()
        {}
        Some(asking)
    }

    /// `None` for an unlimited link.
    pub fn with_link<T>(&self, action: impl FnOnce(&mut Link) -> T) -> Option<T> {
        self.with_state(|state| action(&mut state.link))
    }

    /// A panic under the lock may leave turns that are never granted, so it ends the process.
    fn with_state<T>(&self, action: impl FnOnce(&mut PacerState) -> T) -> Option<T> {
        let state = self.state.get()?;
        Some(exit_on_panic(SCHEDULER, || action(&mut state.lock())))
    }

    /// `None` for an unlimited link.
    pub fn report(&self) -> Option<LinkReport> {
        self.with_link(|link| link.report())
    }

    /// An id under which to share the link. A request that is part of no viewing has its own.
    pub fn next_id(&self) -> ViewingId {
        ViewingId(self.last_id.fetch_add(1, Relaxed) + 1)
    }

    /// Starts the task that hands out turns and watches the link, for as long as the process lives.
    pub fn start(self: &Arc<Self>) {
        spawn_vital(SCHEDULER, self.clone().run());
    }

    async fn run(self: Arc<Self>) {
        while !self.is_limited() {
            self.backlog.notified().await;
        }
        let mut next_tick = Time::now();
        loop {
            if Time::now() >= next_tick {
                self.tick(Time::now() - next_tick);
                next_tick = Time::now() + TICK;
                self.room.notify_waiters();
            }
            let next_turn = self.with_state(PacerState::dispatch).flatten();
            let next = next_turn.map_or(next_tick, |turn| turn.min(next_tick));
            let _nobody_came =
                tokio::time::timeout(next - Time::now(), self.backlog.notified()).await;
        }
    }

    fn tick(&self, lateness: Duration) {
        let received = self.metrics.origin_bytes.get();
        self.with_state(|state| {
            let bytes = received - std::mem::replace(&mut state.received, received);
            state.link.monitor.note_bytes(bytes);
            state.link.monitor.note_lateness(lateness);
            state.link.tick(Time::now());
        });
    }

    /// Brings the link's gauges up to date.
    pub fn measure(&self) {
        let (Some((report, ceiling)), metrics) = (
            self.with_link(|link| (link.report(), link.monitor.ceiling())),
            &self.metrics,
        ) else {
            return;
        };
        metrics::set(&metrics.link_rate, ceiling.unwrap_or_default().0 / 8);
        metrics::set(&metrics.link_capacity, report.capacity.unwrap_or(0) / 8);
        metrics::set(&metrics.link_reserved, report.reserved / 8);
        metrics::set(&metrics.reservations, report.reservations);
        metrics::set(&metrics.queued, report.queued);
        metrics.round_trip.set(report.round_trip_ms as f64 / 1000.0);
    }

    /// Waits for a turn on the link, and returns how many of `bytes` it covers.
    pub(super) async fn take(
        &self,
        bytes: usize,
        demand: impl FnOnce() -> TransferDemand,
    ) -> usize {
        if !self.is_limited() {
            return bytes;
        }
        let (demand, (waiter, turn)) = (demand(), oneshot::channel());
        if demand.not_before > Time::now() {
            tokio::time::sleep(demand.not_before - Time::now()).await;
        }
        let _ticket = self.with_state(|state| {
            let ticket = state.link.submit(demand, bytes);
            state.waiters.insert(ticket, waiter);
            if state.dispatch().is_some() {
                state.waited_at = Time::now();
                self.backlog.notify_one();
            }
            TicketGuard(self, ticket)
        });
        turn.await
            .expect("a waiter is dropped only when it is woken or withdrawn")
    }

    /// Takes turns for a reply of `length` bytes that has not been asked for yet, and adds them to
    /// `paid`, until that covers what would cross the link unread. Read-ahead does this, since it
    /// would otherwise take its share of the real link before the scheduler had a say.
    pub async fn prepay(&self, length: u64, paid: &AtomicU64, demand: impl Fn() -> TransferDemand) {
        let demand = || TransferDemand {
            is_unsent: true,
            ..demand()
        };
        while let rest @ 1.. = length.min(UNREAD).saturating_sub(paid.load(Relaxed)) {
            paid.fetch_add(self.take(rest as usize, &demand).await as u64, Relaxed);
        }
    }

    /// Tells the monitor that a transfer waits for the network, until the result is dropped.
    pub(super) fn wait_for_socket(
        &self,
        demand: &TransferDemand,
    ) -> Option<WaitGuard<'_, impl FnMut(&mut Link) + use<>>> {
        let waiter = self.with_link(|link| {
            let waiter = link.waiter(demand);
            link.monitor.note_socket_wait(waiter, true, Time::now());
            waiter
        })?;
        Some(WaitGuard(self, move |link: &mut Link| {
            link.monitor.note_socket_wait(waiter, false, Time::now())
        }))
    }
}

/// Takes a ticket back if its transfer stops waiting.
struct TicketGuard<'a>(&'a Pacer, Ticket);

impl Drop for TicketGuard<'_> {
    fn drop(&mut self) {
        self.0.with_state(|state| {
            state.waiters.remove(&self.1);
            state.link.withdraw(self.1);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fatal::assert_exits_over;

    #[test]
    fn a_panic_in_the_link_s_scheduler_ends_the_process() {
        assert_exits_over("the link's scheduler", || {
            let settings = Settings::from_flags(&[("link.rate", "1M".into())]).unwrap();
            Pacer::new(&settings, Arc::default()).with_link(|_| panic!("a bug"));
        });
    }
}
