//! A number of bits per second.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ParseError;
use super::quantity::{self, DECIMAL, Quantity};

/// Bits per second. `M`, `Mbit`, `Mbps` and `Mb/s` count bits; `MB/s` counts bytes.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Rate(pub u64);

impl Rate {
    /// The rate at which `bytes` take `time`.
    pub fn of(bytes: u64, time: Duration) -> Self {
        Self((bytes as f64 * 8.0 / time.as_secs_f64()).round() as u64)
    }

    pub fn bytes_in(self, time: Duration) -> u64 {
        (self.0 as f64 / 8.0 * time.as_secs_f64()).round() as u64
    }

    /// How long `bytes` take, up to about a century.
    pub fn time_for(self, bytes: u64) -> Duration {
        Duration::from_secs_f64((bytes as f64 * 8.0 / self.0.max(1) as f64).min(u32::MAX.into()))
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor).round() as u64)
    }
}

/// Saturates, since rates come from manifests.
impl Add for Rate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

/// Stops at zero.
impl Sub for Rate {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Sum for Rate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self(0), Add::add)
    }
}

impl FromStr for Rate {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let quantity = Quantity::parse(text, "a rate like 800k, 16Mbit or 12MB/s")?;
        quantity.times(bits_per_unit(&quantity)?).map(Self)
    }
}

fn bits_per_unit(quantity: &Quantity) -> Result<u64, ParseError> {
    let unit = quantity.unit.to_lowercase();
    let per_second = ["/s", "/sec", "/second", "ps"]
        .iter()
        .find_map(|suffix| unit.strip_suffix(suffix));
    let capital_b = quantity.unit.starts_with('B');
    // No one means millibits: whoever writes `mb/s` ignores case, so the `b` says nothing.
    let case_ignored = quantity.prefix.starts_with(['m', 'g', 't', 'p']);

    match per_second.unwrap_or(&unit) {
        "" | "bit" | "bits" => Ok(1),
        "byte" | "bytes" => Ok(8),
        "b" if unit == "bps" => Ok(if quantity.unit == "Bps" { 8 } else { 1 }),
        "b" if capital_b && per_second.is_some() => Ok(8),
        "b" if capital_b || case_ignored => Err(ParseError::BitsOrBytes),
        "b" => Ok(1),
        _ => Err(quantity.unknown_unit(&["kbit", "Mbit", "Gbit", "Mbps", "kB/s", "MB/s", "GB/s"])),
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        quantity::write(f, self.0, &[DECIMAL], "bit/s")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_bits_from_bytes() {
        let bits = [
            "16000000",
            "16000k",
            "16000 kb/s",
            "16M",
            "16m",
            "16Mbit",
            "16 MBIT / S",
        ];
        let more_bits = ["16Mbps", "16mbps", "16MBPS", "16Mb/s", "0.016G"];
        let bytes = ["2MB/s", "2 MB/S", "2MBps", "2 mbyte/sec"];
        for text in [&bits[..], &more_bits, &bytes].concat() {
            assert_eq!(text.parse(), Ok(Rate(16_000_000)), "{text}");
        }
        assert_eq!(
            "1MiB/s"
                .parse::<Rate>()
                .unwrap()
                .bytes_in(Duration::from_secs(1)),
            1_048_576
        );
    }

    #[test]
    fn refuses_what_could_be_either() {
        for text in ["12mb/s", "12MB", "1gb"] {
            assert_eq!(text.parse::<Rate>(), Err(ParseError::BitsOrBytes), "{text}");
        }
    }

    #[test]
    fn prints_what_reads_back() {
        assert_eq!(Rate(16_000_000).to_string(), "16Mbit/s");
        for rate in [0, 1, 800_000, 1_500_000, u64::MAX].map(Rate) {
            assert_eq!(rate.to_string().parse(), Ok(rate));
        }
    }
}
