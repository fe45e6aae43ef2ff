//! What the tests and the benchmarks share: running other programs, and waiting for them.

mod identity;
mod process;
mod wait;

pub use identity::Identity;
pub use process::{Process, command};
pub use wait::{TIMEOUT, wait_for, wait_until};
