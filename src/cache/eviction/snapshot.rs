//! The policy's segments as a clean stop leaves them, so that the next scan need only list files.
//!
//! Without it, the scan reads an inode for each file and a head for each object. A large cache has too
//! many for the page cache, and then each is a read from the disk.

use bytes::{Buf, BufMut};

use crate::ids::{ObjectId, SegmentId, TitleId, TrackId, Version};
use crate::media::Medium;
use crate::policy::{ResidentSet, Segment};

const RECORD_SIZE: usize = 54;
const MEDIA: [Medium; 3] = [Medium::Audio, Medium::Video, Medium::Other];

/// The settings that a segment's charge and marks follow from. Under others, a snapshot is void.
pub type Terms = [u64; 2];

/// The segments of one object, and their title.
pub struct Filing {
    pub title: TitleId,
    pub segments: Vec<Segment>,
}

struct Record {
    title: TitleId,
    segment: Segment,
    /// Whether its object has all its blocks.
    is_whole: bool,
}

/// Its records are in the order of their ids.
pub struct Snapshot(Vec<Record>);

impl Snapshot {
    pub fn encode(
        resident: &ResidentSet,
        terms: Terms,
        is_whole: impl Fn(SegmentId) -> bool,
    ) -> Vec<u8> {
        let mut bytes = Vec::from_iter(terms.into_iter().flat_map(u64::to_le_bytes));
        for (title, own) in resident.titles() {
            for segment in &own.segments {
                let id = segment.id;
                for word in [
                    id.object.0,
                    title.0,
                    segment.start,
                    segment.end,
                    segment.charge,
                ] {
                    bytes.put_u64_le(word);
                }
                for word in [id.version.0, id.index, segment.track.0] {
                    bytes.put_u32_le(word);
                }
                let marks = [
                    segment.opening,
                    segment.is_brief,
                    segment.is_upper,
                    is_whole(id),
                ];
                bytes.put_u8(
                    marks
                        .into_iter()
                        .rfold(0, |bits, mark| bits << 1 | u8::from(mark)),
                );
                bytes.put_u8(segment.medium as u8);
            }
        }
        bytes
    }

    /// Empty unless `bytes` were encoded under these `terms`.
    pub fn decode(bytes: &[u8], terms: Terms) -> Self {
        let expected = Vec::from_iter(terms.into_iter().flat_map(u64::to_le_bytes));
        let records = bytes.strip_prefix(&expected[..]).unwrap_or_default();
        let mut records =
            Vec::from_iter(records.chunks_exact(RECORD_SIZE).filter_map(decode_record));
        records.sort_unstable_by_key(|record| record.segment.id);
        Self(records)
    }

    /// What is known of an object with just these `files`, which are in order, and whether it is whole.
    pub fn recall(&self, files: &[SegmentId]) -> Option<(Filing, bool)> {
        let object = files.first()?.object;
        let first = self.0.partition_point(|own| own.segment.id.object < object);
        let rest = &self.0[first..];
        let count = rest
            .iter()
            .take_while(|own| own.segment.id.object == object)
            .count();
        let records = &rest[..count];
        let Record {
            title, is_whole, ..
        } = *records.first()?;
        // Two versions mean that one was still being read, and only the head knows which.
        let is_as_it_was = records.iter().map(|own| &own.segment.id).eq(files)
            && files.iter().all(|id| id.version == files[0].version)
            && records.iter().all(|own| own.title == title);
        let segments = records.iter().map(|own| own.segment).collect();
        is_as_it_was.then_some((Filing { title, segments }, is_whole))
    }
}

fn decode_record(mut bytes: &[u8]) -> Option<Record> {
    let [object, title, start, end, charge] = [(); 5].map(|()| bytes.get_u64_le());
    let [version, index, track] = [(); 3].map(|()| bytes.get_u32_le());
    let (marks, medium) = (bytes.get_u8(), *MEDIA.get(usize::from(bytes.get_u8()))?);
    let [opening, is_brief, is_upper, is_whole] = [1, 2, 4, 8].map(|bit| marks & bit != 0);
    let id = SegmentId {
        object: ObjectId(object),
        version: Version(version),
        index,
    };
    let segment = Segment {
        id,
        track: TrackId(track),
        start,
        end,
        charge,
        opening,
        is_brief,
        is_upper,
        medium,
    };
    Some(Record {
        title: TitleId(title),
        segment,
        is_whole,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::PolicyName;
    use crate::geometry::Geometry;
    use crate::policy::{self, CacheBudget};
    use crate::time::Time;

    #[test]
    fn an_object_is_recalled_only_with_the_same_files_and_under_the_same_terms() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut segment = |object, index: u32| Segment {
            id: SegmentId {
                object: ObjectId(object),
                version: Version(7),
                index,
            },
            track: TrackId(3),
            start: index.into(),
            end: random.u64(..),
            charge: random.u64(..1 << 30),
            opening: random.bool(),
            is_brief: random.bool(),
            is_upper: random.bool(),
            medium: MEDIA[random.usize(..3)],
        };
        let objects = Vec::from_iter((0..50).map(|object| [0, 1].map(|own| segment(object, own))));
        let budget = CacheBudget {
            capacity: 0,
            opening_share: 0.0,
            geometry: Geometry::new(4096),
        };
        let mut policy = policy::new(PolicyName::Lru, budget);
        for (number, segments) in (0..).zip(&objects) {
            let title = TitleId(number % 7);
            policy.alter(title, |own| own.restore(title, segments.into(), Time(1)));
        }

        let bytes = Snapshot::encode(policy.resident(), [1, 2], |id| id.object.0 % 2 == 0);

        let (same, other) = (
            Snapshot::decode(&bytes, [1, 2]),
            Snapshot::decode(&bytes, [1, 3]),
        );
        for (number, segments) in (0..).zip(&objects) {
            let files = segments.map(|segment| segment.id);
            let (filing, is_whole) = same.recall(&files).unwrap();
            assert_eq!(
                (filing.title, is_whole),
                (TitleId(number % 7), number % 2 == 0)
            );
            assert_eq!(filing.segments, segments);
            assert!(same.recall(&files[1..]).is_none() && other.recall(&files).is_none());
        }
    }
}
