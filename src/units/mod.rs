//! Sizes, rates and shares, read as people write them and printed so that they read back exactly.

mod quantity;
mod rate;
mod share;
mod size;

pub use rate::Rate;
pub use share::Share;
pub use size::Size;

/// Why a text is not a quantity. The message leaves out the text, which the caller names.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("expected {0}")]
    Expected(&'static str),
    #[error("unknown unit {unit:?}; did you mean {nearest}?")]
    UnknownUnit { unit: String, nearest: &'static str },
    #[error("a comma is ambiguous; use a point for fractions and nothing between thousands")]
    Comma,
    #[error("could be bits or bytes; write a unit like Mbit/s or MB/s")]
    BitsOrBytes,
    #[error("too large")]
    TooLarge,
}
