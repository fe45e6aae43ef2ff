//! Divides the process's file descriptors, so that no one use can starve the others.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For listeners, logs, the runtime, the writer and refusals.
const SPARE: usize = 24;

#[derive(Clone, Copy)]
pub struct DescriptorBudget {
    /// For segment files and viewers together. An eighth of all descriptors is left for origins.
    shared: usize,
    /// Connections leave segment files this many, and those stay open up to this many.
    least_files: usize,
    most_files: usize,
}

impl DescriptorBudget {
    /// How many connections of viewers there may be.
    pub fn connections(self) -> usize {
        self.shared.saturating_sub(self.least_files).max(1)
    }

    /// How many segment files may stay open beside so many `connections`. Each of those may need a
    /// file of its own, and as many again may come.
    pub fn files(self, connections: usize) -> usize {
        self.shared
            .saturating_sub(3 * connections)
            .clamp(self.least_files.div_ceil(16), self.most_files)
    }
}

/// Raises the limit on open files as far as allowed, and shares it out.
pub fn claim(max_open_files: usize) -> DescriptorBudget {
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
    let files = |eighths: usize| max_open_files.min(limit / 8 * eighths).max(1);
    DescriptorBudget {
        shared: (limit - limit / 8).saturating_sub(SPARE),
        least_files: files(2),
        most_files: files(5),
    }
}
