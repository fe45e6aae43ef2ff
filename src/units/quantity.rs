//! What sizes and rates have in common: a decimal number, a prefix and a unit.

use std::fmt;

use super::ParseError;

/// Prefixes with their factors, largest first.
pub type Prefixes = [(&'static str, u64); 5];

pub const DECIMAL: Prefixes = [
    ("P", 1000_u64.pow(5)),
    ("T", 1000_u64.pow(4)),
    ("G", 1000_u64.pow(3)),
    ("M", 1000_u64.pow(2)),
    ("k", 1000),
];

pub const BINARY: Prefixes = [
    ("Pi", 1 << 50),
    ("Ti", 1 << 40),
    ("Gi", 1 << 30),
    ("Mi", 1 << 20),
    ("Ki", 1 << 10),
];

/// A text such as `1.5 GiB`, taken apart.
pub struct Quantity {
    /// The number is `digits / 10^decimals`: a float would lose bytes above 2^53.
    digits: u128,
    decimals: u32,
    factor: u64,
    /// As written, since letter case tells bits from bytes.
    pub prefix: String,
    /// What follows the prefix, as written but without spaces.
    pub unit: String,
}

impl Quantity {
    /// `expected` describes a valid text, for the error.
    pub fn parse(text: &str, expected: &'static str) -> Result<Self, ParseError> {
        let text = text.trim();
        if text.contains(',') {
            return Err(ParseError::Comma);
        }
        let (number, rest) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let number = number.trim_end().replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        let digits = format!("{whole}{fraction}");
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(ParseError::Expected(expected));
        }

        let rest: String = rest.split_whitespace().collect();
        let (prefix, factor) = BINARY
            .into_iter()
            .chain(DECIMAL)
            .find_map(|(prefix, factor)| {
                let written = rest.get(..prefix.len())?;
                written
                    .eq_ignore_ascii_case(prefix)
                    .then_some((written, factor))
            })
            .unwrap_or(("", 1));
        Ok(Self {
            digits: digits.parse().map_err(|_| ParseError::TooLarge)?,
            decimals: fraction
                .len()
                .try_into()
                .map_err(|_| ParseError::TooLarge)?,
            factor,
            prefix: prefix.to_owned(),
            unit: rest[prefix.len()..].to_owned(),
        })
    }

    /// The number times its prefix times `unit`, rounded down.
    pub fn times(&self, unit: u64) -> Result<u64, ParseError> {
        let scaled = self
            .digits
            .checked_mul(u128::from(self.factor) * u128::from(unit));
        scaled
            .zip(10_u128.checked_pow(self.decimals))
            .and_then(|(scaled, divisor)| (scaled / divisor).try_into().ok())
            .ok_or(ParseError::TooLarge)
    }

    /// The error for a unit that is not understood, naming the most similar of `usual`.
    pub fn unknown_unit(&self, usual: &[&'static str]) -> ParseError {
        let unit = format!("{}{}", self.prefix, self.unit);
        let distance =
            |known: &&str| strsim::levenshtein(&known.to_lowercase(), &unit.to_lowercase());
        let nearest = usual
            .iter()
            .copied()
            .min_by_key(distance)
            .unwrap_or_default();
        ParseError::UnknownUnit { unit, nearest }
    }
}

/// Writes `value` exactly, with the prefix that leaves the smallest whole number.
pub fn write(
    f: &mut fmt::Formatter<'_>,
    value: u64,
    prefixes: &[Prefixes],
    unit: &str,
) -> fmt::Result {
    let (prefix, factor) = prefixes
        .iter()
        .flatten()
        .filter(|(_, factor)| value > 0 && value.is_multiple_of(*factor))
        .max_by_key(|(_, factor)| factor)
        .unwrap_or(&("", 1));
    f.pad(&format!("{}{prefix}{unit}", value / factor))
}
