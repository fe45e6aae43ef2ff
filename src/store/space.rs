//! How much disk space the cache's files take.

use super::folder::{PAGE, SHARDS};

/// A file system that reports larger blocks, such as ZFS or NFS, means the size of its transfers.
const LARGEST_UNIT: u64 = 64 << 10;

/// The size of the blocks in which a file system allocates. Most use 4 KiB, but on a machine with
/// larger pages, such as a Raspberry Pi 5, some use the page size.
#[derive(Clone, Copy, Debug)]
pub struct AllocationUnit(u64);

impl AllocationUnit {
    /// For a file system that reports this block size.
    pub fn of(block_size: u64) -> Self {
        let is_plausible = (PAGE..=LARGEST_UNIT).contains(&block_size);
        Self(if is_plausible { block_size } else { PAGE })
    }

    /// Space that no segment is charged for: the directories, the marker, the small state files and
    /// the file being replaced.
    pub fn fixed_overhead(self) -> u64 {
        (SHARDS + 32) * self.0
    }

    /// The space of a segment file and of its head. Each segment pays for the head, as any may be the
    /// last. The extra covers both names, and the segment's records in two generations of the files of
    /// popularity, counts and segments.
    pub fn charge(self, file_length: u64, head_room: u64) -> u64 {
        // A large file with holes may need a block for its list of extents.
        let extent_list = if file_length > 64 * PAGE { self.0 } else { 0 };
        let files = [file_length, head_room].map(|length| length.next_multiple_of(self.0));
        files[0] + files[1] + extent_list + 384
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_object_is_charged_for_whole_blocks_of_its_file_system() {
        let charge = |block_size| AllocationUnit::of(block_size).charge(PAGE + 1000, PAGE) - 384;
        assert_eq!(
            [0, 1024, 4096, 16_384, 1 << 20].map(charge),
            [12_288, 12_288, 12_288, 32_768, 12_288]
        );
    }
}
