//! Instants that pure code can take as arguments and that keep their meaning across restarts.

use std::ops::{Add, Sub};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// Microseconds since the Unix epoch. All arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    /// The wall clock at start-up plus the monotonic time since, so it never runs backwards.
    pub fn now() -> Self {
        Self::by(ClockId::Monotonic)
    }

    /// The same, as of the kernel's last tick some milliseconds ago, and far quicker to read.
    pub fn roughly_now() -> Self {
        Self::by(ClockId::MonotonicCoarse)
    }

    /// The wall clock as it is now, for comparing with other machines. It may run backwards.
    pub fn wall() -> Self {
        Self(micros(
            SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default(),
        ))
    }

    /// Since 1970, as the API gives times.
    pub fn millis(self) -> u64 {
        self.0 / 1000
    }

    fn by(clock: ClockId) -> Self {
        static OFFSET: LazyLock<u64> = LazyLock::new(|| {
            Time::wall()
                .0
                .saturating_sub(since_boot(ClockId::Monotonic))
        });
        Self(*OFFSET + since_boot(clock))
    }
}

fn since_boot(clock: ClockId) -> u64 {
    let time = clock_gettime(clock);
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}

fn micros(duration: Duration) -> u64 {
    u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}
