//! The settings: defaults, then `proxy.toml`, then `STRATA_*` variables, then flags.
//!
//! Each setting is defined once, in [`settings`] or [`origin`]. Parsing, range checks, the output
//! of `strata check` and the tables of `docs/settings.md` all follow from that definition.

mod admission;
mod error;
mod fleet;
mod hours;
mod layers;
mod link;
mod load;
mod names;
mod origin;
mod path;
mod plan;
#[cfg(test)]
mod reference;
mod routing;
mod rtsp;
mod schema;
mod settings;
#[cfg(test)]
mod tests;
mod value;

pub use admission::{AdmissionSettings, QueueOrder, WhenFull};
pub use error::Error;
pub use fleet::FleetSettings;
#[cfg(feature = "workbench")]
pub use hours::WeeklyHours;
pub use link::{LinkRate, LinkSettings, QuotaSettings};
pub use names::{fold, nearest};
pub use origin::{Access, OriginSettings};
pub use path::{PathSettings, split_header};
pub use plan::{PlanSettings, PlannerName};
pub use routing::{after_prefix, prefix_names};
pub use rtsp::RtspSettings;
pub use settings::{
    AccessLog, LimitSettings, LogSettings, PolicyName, Preference, Settings, UpstreamSettings,
};
pub use value::{Secret, Value, choose};
