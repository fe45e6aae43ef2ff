//! A part of a whole.

use std::fmt;
use std::str::FromStr;

use super::ParseError;

/// A fraction from 0 to 1, written `10%` or `0.1`.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Share(pub f64);

impl FromStr for Share {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        let fraction = match text.strip_suffix('%') {
            // Dividing by 100 would round twice, and 0.7% would differ from 0.007.
            Some(percent) => format!("{}e-2", percent.trim_end()).parse(),
            None => text.parse(),
        };
        match fraction {
            Ok(fraction @ 0.0..=1.0) => Ok(Self(fraction)),
            _ => Err(ParseError::Expected(
                "a share from 0% to 100%, like 10% or 0.1",
            )),
        }
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = format!("{}%", (self.0 * 1e8).round() / 1e6);
        if percent.parse() == Ok(*self) {
            f.pad(&percent)
        } else {
            self.0.fmt(f)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_percentages_and_fractions() {
        for text in ["0.7%", " 0.7 % ", "0.007"] {
            assert_eq!(text.parse(), Ok(Share(0.007)), "{text}");
        }
        for text in ["10", "101%", "-1%", "NaN", "%", ""] {
            assert!(text.parse::<Share>().is_err(), "{text}");
        }
    }

    #[test]
    fn prints_what_reads_back() {
        assert_eq!(Share(0.07).to_string(), "7%");
        for share in [0.0, 0.125, 1.0 / 3.0, 1.0].map(Share) {
            assert_eq!(share.to_string().parse(), Ok(share));
        }
    }
}
