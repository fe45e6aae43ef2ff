//! Scenarios against the real binary, from outside. `tests/run` installs what they need.

mod commands;
mod conditionals;
#[cfg(feature = "corpus")]
mod corpus;
mod fills;
mod lifecycle;
mod link;
mod players;
mod policies;
mod random;
mod ranges;
mod relaying;
mod reporting;
mod store;
mod support;
