//! Runs the data quota on the real clock, and keeps the cache folder's record ahead of the truth.
//!
//! Bytes are charged before they are asked for, since an origin sends them whether or not they are
//! read. A charge is granted only from *credit*: bytes that the record on disk already counts as used.
//! So a kill loses some quota, and never gives any back.

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use jiff::civil::Date;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::config::Settings;
use crate::link::quota::{QuotaAccount, QuotaLevel, QuotaRecord, QuotaVerdict, Spending};
use crate::source::Error;
use crate::units::Rate;

/// The most that the socket buffers at both ends hold of one reply, with Linux's defaults.
pub const MOST_IN_FLIGHT: u64 = 10 << 20;

/// One request asks for at most one part in so many of what is left, so that the last ones are small.
const REQUESTS_LEFT: u64 = 16;

/// Credit is taken in steps of one part in so many of the quota, within these bounds.
const CREDIT_STEPS: u64 = 1000;
const SMALLEST_STEP: u64 = 256 << 10;
const LARGEST_STEP: u64 = 32 << 20;

/// How long a request waits for the other nodes of a fleet to leave it some of the quota.
const FLEET_TIMEOUT: Duration = Duration::from_secs(3);

struct QuotaState {
    account: QuotaAccount,
    credit: u64,
    /// What the charges that wait for credit need together.
    wanted: u64,
}

impl QuotaState {
    fn step(&self) -> u64 {
        let settings = &self.account.settings;
        let limits = [settings.daily, settings.monthly].into_iter().flatten();
        let least = limits.map(|size| size.0).min();
        least.map_or(0, |limit| {
            (limit / CREDIT_STEPS).clamp(SMALLEST_STEP, LARGEST_STEP)
        })
    }

    /// Tells whether more credit should be taken.
    fn spend(&mut self, bytes: u64) -> bool {
        self.account.usage_today().used += bytes;
        self.credit = self.credit.saturating_sub(bytes);
        self.credit < self.step() / 2
    }
}

pub struct Quota {
    state: Mutex<QuotaState>,
    /// Copies of the state, for hits. The level is 0 without a quota, and else 1 more than its number.
    level: AtomicU8,
    left: AtomicU64,
    /// Notified when the record has to be saved before more can be charged.
    pub needs_saving: Notify,
    changed: Notify,
}

impl Quota {
    pub(super) fn new(settings: &Settings) -> Self {
        let fleet = &settings.fleet;
        let account = QuotaAccount {
            settings: settings.quota.clone(),
            today: settings.link.local_time().date(),
            record: QuotaRecord::default(),
            fleet_nodes: fleet.redis.as_ref().map(|_| fleet.nodes),
            is_cut_off_from_fleet: false,
            slack: 2 * settings.cache.block_size.0,
        };
        let quota = Self {
            state: Mutex::new(QuotaState {
                account,
                credit: 0,
                wanted: 0,
            }),
            level: AtomicU8::new(0),
            left: AtomicU64::new(0),
            needs_saving: Notify::new(),
            changed: Notify::new(),
        };
        quota.update(|_| {});
        quota
    }

    pub fn is_set(&self) -> bool {
        self.level.load(Relaxed) != 0
    }

    pub fn level(&self) -> QuotaLevel {
        match self.level.load(Relaxed) {
            0 | 1 => QuotaLevel::Plenty,
            2 => QuotaLevel::Low,
            _ => QuotaLevel::Spent,
        }
    }

    /// Whether it is low or spent.
    pub fn is_short(&self) -> bool {
        self.level() != QuotaLevel::Plenty
    }

    /// The link's rate, if the quota is spent and there is one for that case.
    pub(super) fn trickle(&self) -> Option<Rate> {
        (self.level() == QuotaLevel::Spent)
            .then(|| self.read(|account| account.settings.trickle))?
    }

    /// Whether no content may cross the link.
    pub fn has_closed_link(&self) -> bool {
        self.level() == QuotaLevel::Spent && self.trickle().is_none()
    }

    /// The most bytes that one request should ask for.
    pub fn largest_request(&self) -> u64 {
        self.left.load(Relaxed) / REQUESTS_LEFT
    }

    pub fn read<T>(&self, look: impl FnOnce(&QuotaAccount) -> T) -> T {
        look(&self.state.lock().account)
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut QuotaAccount) -> T) -> T {
        let result = self.with_state(|state| change(&mut state.account));
        self.changed.notify_waiters();
        result
    }

    fn with_state<T>(&self, change: impl FnOnce(&mut QuotaState) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let (is_set, level) = (state.account.settings.is_set(), state.account.level());
        self.level
            .store(if is_set { level as u8 + 1 } else { 0 }, Relaxed);
        self.left.store(state.account.left(), Relaxed);
        result
    }

    pub(super) fn set_date(&self, today: Date) {
        self.with_state(|state| {
            if std::mem::replace(&mut state.account.today, today) != today {
                // The record has it under yesterday.
                state.credit = 0;
            }
        });
    }

    /// Adds bytes that were `received` from origins and `sent` to viewers. With a quota, the former
    /// have been charged already.
    pub fn count(&self, received: u64, sent: u64) {
        let uncharged = if self.is_set() { 0 } else { received };
        self.with_state(|state| {
            let today = state.account.usage_today();
            today.used += uncharged;
            today.sent += sent;
        });
    }

    /// Charges `bytes` that are about to be asked for. Nothing is charged if the wait is abandoned.
    pub(super) async fn charge(&self, bytes: u64, spending: Spending) -> Result<(), Error> {
        let deadline = Instant::now() + FLEET_TIMEOUT;
        loop {
            let changed = self.changed.notified();
            match self.try_charge(bytes, spending) {
                Some(QuotaVerdict::Granted) => return Ok(()),
                Some(QuotaVerdict::Refused(reset)) => return Err(Error::QuotaSpent(reset)),
                Some(QuotaVerdict::NotYet(reset)) => timeout_at(deadline, changed)
                    .await
                    .map_err(|_| Error::QuotaSpent(reset))?,
                None => changed.await,
            }
        }
    }

    /// `None` if it has to wait for credit.
    fn try_charge(&self, bytes: u64, spending: Spending) -> Option<QuotaVerdict> {
        self.with_state(|state| {
            let verdict = state.account.assess(bytes, spending);
            if verdict != QuotaVerdict::Granted {
                return Some(verdict);
            }
            let has_credit = bytes <= state.credit;
            if !has_credit {
                state.wanted += bytes;
            }
            if !has_credit || state.spend(bytes) {
                self.needs_saving.notify_one();
            }
            has_credit.then_some(verdict)
        })
    }

    /// Replaces a charge of `charged` bytes by the `actual` ones, which cannot be refused any more.
    pub(super) fn correct(&self, charged: u64, actual: u64) {
        self.with_state(|state| {
            let used = &mut state.account.usage_today().used;
            let refund = charged.min(*used);
            *used -= refund;
            state.credit += refund;
            if state.spend(actual) {
                self.needs_saving.notify_one();
            }
        });
    }

    /// The record to save, and the credit to [`Self::grant`] once it is on disk.
    pub fn record_with_credit(&self) -> (QuotaRecord, u64) {
        self.with_state(|state| {
            let goal = state.step() + std::mem::take(&mut state.wanted).min(LARGEST_STEP);
            // Refunds may have left more than a kill should cost.
            state.credit = state.credit.min(goal);
            (state.account.record_ahead(goal), goal - state.credit)
        })
    }

    pub fn grant(&self, credit: u64) {
        self.state.lock().credit += credit;
        self.changed.notify_waiters();
    }

    /// The exact record, for a clean stop.
    pub fn record_without_credit(&self) -> QuotaRecord {
        let mut state = self.state.lock();
        state.credit = 0;
        state.account.record_ahead(0)
    }
}
