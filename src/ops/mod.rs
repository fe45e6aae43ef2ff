//! What the operator and the daemon's own timers do to the cache: warming, purging, following plans,
//! and housekeeping.

mod header_line;
mod housekeeping;
mod link_memory;
mod metering;
mod outages;
mod pins;
mod planner;
mod purge;
mod warm;
mod warming;

pub use header_line::HeaderLine;
pub use housekeeping::Housekeeper;
pub use outages::origin_reports;
pub use pins::Pins;
pub use planner::Planner;
pub use purge::{PurgeScope, Purger};
pub use warm::{LACKS_KEYS, WarmOrder, WarmProgress};
pub use warming::{Warming, WarmingReport};
