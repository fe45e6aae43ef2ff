//! A number of bytes.

use std::fmt;
use std::str::FromStr;

use super::ParseError;
use super::quantity::{self, BINARY, DECIMAL, Quantity};

/// Bytes. `GB` and `G` are powers of 1000, `GiB` and `Gi` powers of 1024, in any letter case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let quantity = Quantity::parse(text, "a size like 1048576, 512MiB or 250GB")?;
        match quantity.unit.to_lowercase().as_str() {
            "" | "b" | "byte" | "bytes" => quantity.times(1).map(Self),
            _ => Err(quantity.unknown_unit(&["KiB", "MiB", "GiB", "TiB", "kB", "MB", "GB", "TB"])),
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        quantity::write(f, self.0, &[BINARY, DECIMAL], "B")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_any_case_and_spacing() {
        for (text, bytes) in [
            ("1048576", 1 << 20),
            ("1_000 bytes", 1000),
            ("512MiB", 512 << 20),
            (" 512\u{a0}mib ", 512 << 20),
            ("10Gi", 10 << 30),
            ("250GB", 250_000_000_000),
            ("250g", 250_000_000_000),
            ("1.5GB", 1_500_000_000),
            (".5KIB", 512),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
    }

    #[test]
    fn says_why_a_text_is_refused() {
        for (text, why) in [
            ("", "expected a size"),
            ("-1GB", "expected a size"),
            ("1 5GB", "expected a size"),
            ("1.2.3", "expected a size"),
            ("1,5GB", "comma"),
            ("10GiBB", "did you mean GiB?"),
            ("10é", "unknown unit"),
            ("18446744073709551616", "too large"),
            ("99999999999999999999999999999999999PiB", "too large"),
        ] {
            let error = text.parse::<Size>().unwrap_err().to_string();
            assert!(error.contains(why), "{text}: {error}");
        }
    }

    #[test]
    fn prints_what_reads_back() {
        for text in ["0B", "1023B", "256KiB", "10GiB", "250GB", "1500MB"] {
            assert_eq!(text.parse::<Size>().unwrap().to_string(), text);
        }
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let size = Size(random.u64(..) << random.u32(..64));
            assert_eq!(size.to_string().parse(), Ok(size));
        }
    }
}
