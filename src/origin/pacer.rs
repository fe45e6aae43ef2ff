//! Runs the link's budget on the real clock.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::config::Settings;
use crate::link::{Demand, Link, Ticket};
use crate::metrics::{self, Metrics};
use crate::time::Time;

const TICK: Duration = Duration::from_millis(250);

/// About how much of a reply crosses the link before anybody reads it, into the buffers of the
/// kernel and of the HTTP client.
const UNREAD: u64 = 256 << 10;

struct State {
    link: Link,
    waiters: HashMap<Ticket, oneshot::Sender<usize>>,
}

impl State {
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
    /// `None` for an unlimited link.
    state: Option<Mutex<State>>,
    backlog: Notify,
    /// Notified when there may be more room on the link.
    pub room: Notify,
    pub(super) metrics: Arc<Metrics>,
}

/// Does something to the link when a wait ends, however it ends.
pub(super) struct Wait<'a, F: FnMut(&mut Link)>(&'a Pacer, F);

impl<F: FnMut(&mut Link)> Drop for Wait<'_, F> {
    fn drop(&mut self) {
        self.0.with_link(&mut self.1);
    }
}

impl Pacer {
    pub fn new(settings: &Settings, metrics: Arc<Metrics>) -> Self {
        let link = Link::new(settings.link.rate, &settings.admission, Time::now());
        let state = link.map(|link| {
            Mutex::new(State {
                link,
                waiters: HashMap::new(),
            })
        });
        Self {
            state,
            backlog: Notify::new(),
            room: Notify::new(),
            metrics,
        }
    }

    pub fn is_limited(&self) -> bool {
        self.state.is_some()
    }

    /// `None` for an unlimited link.
    pub fn with_link<T>(&self, action: impl FnOnce(&mut Link) -> T) -> Option<T> {
        self.state
            .as_ref()
            .map(|state| action(&mut state.lock().link))
    }

    /// Hands out turns and watches the link, for as long as the process lives.
    pub async fn run(self: Arc<Self>) {
        let Some(state) = &self.state else { return };
        let mut next_tick = Time::now();
        loop {
            if Time::now() >= next_tick {
                next_tick = Time::now() + TICK;
                state.lock().link.tick(Time::now());
                self.room.notify_waiters();
            }
            let next = state
                .lock()
                .dispatch()
                .map_or(next_tick, |turn| turn.min(next_tick));
            let _nobody_came =
                tokio::time::timeout(next - Time::now(), self.backlog.notified()).await;
        }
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
    pub(super) async fn take(&self, bytes: usize, demand: impl FnOnce() -> Demand) -> usize {
        let Some(state) = &self.state else {
            return bytes;
        };
        let (demand, (waiter, turn)) = (demand(), oneshot::channel());
        let ticket = {
            let mut state = state.lock();
            let ticket = state.link.submit(demand, bytes);
            state.waiters.insert(ticket, waiter);
            if state.dispatch().is_some() {
                self.backlog.notify_one();
            }
            ticket
        };
        let _withdrawal = Withdrawal(state, ticket);
        turn.await
            .expect("a waiter is dropped only when it is woken or withdrawn")
    }

    /// Takes turns for a reply of `length` bytes that has not been asked for yet, and adds them to
    /// `paid`, until that covers what would cross the link unread. Read-ahead does this, since it
    /// would otherwise take its share of the real link before the scheduler had a say.
    pub async fn prepay(&self, length: u64, paid: &AtomicU64, demand: impl Fn() -> Demand) {
        while let rest @ 1.. = length.min(UNREAD).saturating_sub(paid.load(Relaxed)) {
            paid.fetch_add(self.take(rest as usize, &demand).await as u64, Relaxed);
        }
    }

    /// Tells the monitor that a transfer waits for the network, until the result is dropped.
    pub(super) fn wait_for_socket(&self) -> Wait<'_, impl FnMut(&mut Link)> {
        self.with_link(|link| link.monitor.note_socket_wait(true, Time::now()));
        Wait(self, |link: &mut Link| {
            link.monitor.note_socket_wait(false, Time::now())
        })
    }
}

/// Takes a ticket back if its transfer stops waiting.
struct Withdrawal<'a>(&'a Mutex<State>, Ticket);

impl Drop for Withdrawal<'_> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.waiters.remove(&self.1);
        state.link.withdraw(self.1);
    }
}
