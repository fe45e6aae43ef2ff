//! What the operator and the daemon's own timers do to the cache: warming, purging, following plans,
//! and housekeeping.

mod housekeeping;
mod link_memory;
mod planner;
mod purge;
mod warm;

pub use housekeeping::Housekeeper;
pub use planner::Planner;
pub use purge::{PurgeScope, Purger};
pub use warm::{WarmProgress, Warmer};
