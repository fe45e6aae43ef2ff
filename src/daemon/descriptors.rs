//! Divides the process's file descriptors, so that no one use can starve the others.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For listeners, logs, the runtime, the writer and refusals.
const SPARE: usize = 24;

pub struct Budget {
    /// Segment files that may be kept open.
    pub files: usize,
    /// Connections of viewers. An eighth of all descriptors is left for origins.
    pub connections: usize,
}

/// Raises the limit on open files as far as allowed, and shares it out.
pub fn claim(max_open_files: usize) -> Budget {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _not_allowed = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
    let limit = getrlimit(Resource::Nofile)
        .current
        .map_or(usize::MAX, |limit| limit as usize);
    let files = max_open_files.min(limit / 4).max(1);
    Budget {
        files,
        connections: (limit - limit / 8).saturating_sub(files + SPARE).max(1),
    }
}
