//! A caching proxy for video on demand.
