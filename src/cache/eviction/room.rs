//! How much space the policy has to give: `cache.size`, or less on a disk that lacks it, or less
//! while a scan has yet to find what is there.

use crate::store::{AllocationUnit, FreeSpace, StateFile};

/// The usage on record runs ahead of the true one by this share of the capacity, so that it is
/// seldom written.
const USAGE_STEPS: u64 = 64;

/// The inodes are running out when they suffice for only this share more segments.
const FEW_INODES: f64 = 0.125;

pub struct Room {
    /// The setting `cache.size`.
    pub size: u64,
    unit: AllocationUnit,
    /// What the segments take and the disk has free, together.
    on_disk: u64,
    /// At least what the segments take that the scan has not come to. `None` until that is known.
    pub unscanned: Option<u64>,
    /// What the folder says that its segments take at most.
    pub recorded: Option<u64>,
}

/// Small state files have this much room in any folder, out of its fixed overhead.
const SMALL_STATE: u64 = 8000;

/// The state files share 40 of these, in a folder of `size`.
fn state_unit(size: u64) -> u64 {
    (size / 4096).min(4 << 20)
}

/// The most bytes that a state file may have. The largest is on disk twice for a moment.
pub fn room_for_state(file: StateFile, size: u64) -> u64 {
    match file {
        StateFile::Titles => 13 * state_unit(size),
        StateFile::History | StateFile::Warming | StateFile::Admitted => {
            (2 * state_unit(size)).max(SMALL_STATE)
        }
        StateFile::Quota | StateFile::Origins | StateFile::Node => SMALL_STATE,
        _ => 4 * state_unit(size),
    }
}

/// What is left for segments of a folder of `size`.
pub fn capacity(size: u64, unit: AllocationUnit) -> u64 {
    size.saturating_sub(unit.fixed_overhead() + 40 * state_unit(size))
}

impl Room {
    pub fn new(size: u64, unit: AllocationUnit) -> Self {
        Self {
            size,
            unit,
            on_disk: u64::MAX,
            unscanned: None,
            recorded: None,
        }
    }

    /// What the folder may take.
    pub fn usable(&self) -> u64 {
        self.size.min(self.on_disk)
    }

    /// Whether the disk lacks more of the size than the folder's own files could account for.
    pub fn is_disk_short(&self) -> bool {
        self.on_disk < capacity(self.size, self.unit)
    }

    /// What the segments that the policy knows of may take. During a scan that grows with each one
    /// found, so a miss can displace those, and never overfills the folder.
    pub fn for_policy(&self) -> u64 {
        capacity(self.usable(), self.unit).saturating_sub(self.unscanned.unwrap_or(u64::MAX))
    }

    /// The disk had this much `free` when the segments took `used` bytes.
    pub fn note_free_space(&mut self, used: u64, free: &FreeSpace) {
        let mut bytes = free.bytes;
        if free.segments < FEW_INODES {
            bytes = bytes.min((used as f64 * free.segments) as u64);
        }
        self.on_disk = used.saturating_add(bytes);
    }

    /// The policy now knows of segments that take `charge`, and that were there before the scan.
    pub fn note_scanned(&mut self, charge: u64) {
        if let Some(unscanned) = &mut self.unscanned {
            *unscanned = unscanned.saturating_sub(charge);
        }
    }

    /// The usage to put on record, if the one there is too low for segments that take `used` bytes,
    /// or far too high.
    pub fn usage_to_record(&mut self, used: u64) -> Option<u64> {
        let (full, step) = (capacity(self.size, self.unit), self.size / USAGE_STEPS);
        let is_good = |recorded| (used..=used.saturating_add(2 * step)).contains(&recorded);
        if self.recorded.is_some_and(is_good) {
            return None;
        }
        self.recorded = Some(used.saturating_add(step).min(full).max(used));
        self.recorded
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 1 << 30;

    #[test]
    fn the_usage_on_record_is_never_too_low_and_seldom_written() {
        let (mut room, mut random) = (
            Room::new(SIZE, AllocationUnit::of(4096)),
            fastrand::Rng::with_seed(1),
        );
        let (mut used, mut writes) = (0u64, 0);
        for _ in 0..10_000 {
            used = (used + random.u64(..1 << 20)).min(capacity(SIZE, room.unit));
            used = used.saturating_sub(random.u64(..1 << 19));
            writes += u64::from(room.usage_to_record(used).is_some());
            assert!((Some(used)..=Some(capacity(SIZE, room.unit))).contains(&room.recorded));
        }
        assert!(writes <= USAGE_STEPS, "{writes}");
    }

    #[test]
    fn a_lack_of_bytes_or_of_inodes_limits_the_room() {
        let usable = |bytes, segments| {
            let mut room = Room::new(SIZE, AllocationUnit::of(4096));
            room.note_free_space(1000, &FreeSpace { bytes, segments });
            room.usable()
        };
        assert_eq!(usable(u64::MAX, f64::INFINITY), SIZE);
        assert_eq!(usable(500, 2.0), 1500);
        assert_eq!(usable(SIZE, 0.1), 1100);
    }
}
