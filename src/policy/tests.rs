//! The policies, played against each other's rules with one-byte blocks and two-segment openings.

use std::collections::BTreeSet;
use std::time::Duration;

use super::*;
use crate::ids::{ObjectId, Version};

struct Bench {
    policy: Box<dyn Policy>,
    now: Time,
    /// What a store that obeyed every verdict would hold.
    stored: BTreeSet<SegmentId>,
}

fn segment(title: u64, index: u32) -> Segment {
    let bytes = Geometry::new(1).segment_bytes(index, None);
    Segment {
        id: SegmentId {
            object: ObjectId(title),
            version: Version(0),
            index,
        },
        track: TrackId(0),
        start: bytes.start,
        end: bytes.end,
        charge: bytes.end - bytes.start,
        opening: index < 2,
        is_upper: false,
    }
}

impl Bench {
    fn new(name: PolicyName, openings: u64, later: u64) -> Self {
        let capacity = openings + later;
        let opening_share = (openings as f64 + 0.5) / capacity as f64;
        let budget = Budget {
            capacity,
            opening_share,
            geometry: Geometry::new(1),
        };
        Self {
            policy: new(name, budget),
            now: Time(1),
            stored: BTreeSet::new(),
        }
    }

    fn wait(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
    }

    fn start(&mut self, title: u64, segments: impl IntoIterator<Item = u32>) {
        self.wait(1);
        self.policy
            .begin(TitleId(title), Purpose::Viewing, self.now);
        for segment in segments.into_iter().map(|index| segment(title, index)) {
            if let Verdict::Keep(evicted) = self.policy.offer(TitleId(title), segment, self.now) {
                assert!(evicted.iter().all(|id| self.stored.remove(id)));
                self.stored.insert(segment.id);
            }
        }
    }

    fn watch(&mut self, title: u64, segments: impl IntoIterator<Item = u32>) {
        self.start(title, segments);
        self.policy.end(TitleId(title));
    }

    fn watch_twice(&mut self, title: u64, segments: u32) {
        self.watch(title, 0..segments);
        self.watch(title, 0..segments);
    }

    fn cached(&self, title: u64) -> Vec<u32> {
        let own = self.stored.iter().filter(|id| id.object == ObjectId(title));
        own.map(|id| id.index).collect()
    }
}

#[test]
fn a_first_viewing_leaves_only_the_opening() {
    let mut bench = Bench::new(PolicyName::Segment, 10, 100);
    bench.watch(1, 0..5);
    assert_eq!(bench.cached(1), [0, 1]);
    bench.watch(1, 0..5);
    assert_eq!(bench.cached(1), [0, 1, 2, 3, 4]);
}

#[test]
fn later_segments_stay_contiguous() {
    let mut bench = Bench::new(PolicyName::Segment, 10, 100);
    bench.watch(1, 0..2);
    bench.watch(1, [2, 4]);
    assert_eq!(bench.cached(1), [0, 1, 2]);
}

#[test]
fn a_hotter_title_takes_the_tail_of_a_colder_one() {
    let mut bench = Bench::new(PolicyName::Segment, 10, 14);
    bench.watch_twice(1, 5);
    bench.wait(100);
    bench.watch_twice(2, 4);
    assert_eq!(bench.cached(1), [0, 1, 2, 3]);
    assert_eq!(bench.cached(2), [0, 1, 2, 3]);
}

#[test]
fn a_colder_title_takes_nothing() {
    let mut bench = Bench::new(PolicyName::Segment, 10, 14);
    bench.watch(2, 0..5);
    bench.wait(100);
    bench.watch_twice(1, 5);
    bench.watch(2, 0..5);
    assert_eq!(bench.cached(1), [0, 1, 2, 3, 4]);
    assert_eq!(bench.cached(2), [0, 1]);
}

#[test]
fn openings_leave_whole_and_least_recent_first() {
    let mut bench = Bench::new(PolicyName::Segment, 6, 2);
    bench.watch_twice(1, 3);
    for title in [2, 3, 1] {
        bench.watch(title, 0..2);
    }
    bench.watch(4, 0..1);
    assert_eq!(
        [1, 2, 3, 4].map(|title| bench.cached(title).len()),
        [3, 0, 2, 1]
    );
}

#[test]
fn openings_give_borrowed_space_back() {
    let mut bench = Bench::new(PolicyName::Segment, 2, 6);
    (1..=4).for_each(|title| bench.watch(title, 0..2));
    assert_eq!(bench.stored.len(), 8);
    bench.watch(4, 0..4);
    assert_eq!(
        [1, 2, 3, 4].map(|title| bench.cached(title).len()),
        [0, 0, 0, 4]
    );
}

#[test]
fn lru_evicts_whole_titles_and_prefix_suffix_only_suffixes() {
    for (name, left) in [(PolicyName::Lru, 0), (PolicyName::PrefixSuffix, 2)] {
        let mut bench = Bench::new(name, 6, 14);
        bench.watch(1, 0..5);
        bench.watch(2, 0..5);
        assert_eq!(
            [1, 2].map(|title| bench.cached(title).len()),
            [left, 5],
            "{name}"
        );
    }
}

#[test]
fn no_policy_exceeds_its_budget_or_evicts_what_is_playing() {
    for name in [
        PolicyName::Segment,
        PolicyName::Lru,
        PolicyName::PrefixSuffix,
    ] {
        let mut random = fastrand::Rng::with_seed(2001);
        let mut bench = Bench::new(name, 20, 100);
        let mut playing = Vec::new();
        for _ in 0..3000 {
            let before: Vec<_> = playing.iter().map(|title| bench.cached(*title)).collect();
            let title = random.u64(1..30).min(random.u64(1..30));
            bench.start(title, 0..random.u32(1..8));
            for (title, before) in playing.iter().zip(before) {
                assert!(
                    before
                        .iter()
                        .all(|index| bench.cached(*title).contains(index))
                );
            }
            playing.push(title);
            while playing.len() > random.usize(..4) {
                bench.policy.end(TitleId(playing.remove(0)));
            }
            let used: u64 = bench
                .stored
                .iter()
                .map(|id| segment(0, id.index).charge)
                .sum();
            assert_eq!(used, bench.policy.shelf().used());
            assert!(used <= 120, "{name}");
        }
    }
}
