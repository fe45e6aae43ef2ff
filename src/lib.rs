//! A caching proxy for video on demand.

mod config;
mod units;
