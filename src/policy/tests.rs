//! The policies, played against each other's rules with one-byte blocks and two-segment openings.

use std::collections::BTreeSet;
use std::time::Duration;

use super::*;
use crate::ids::{ObjectId, Version};

struct Bench {
    policy: Box<dyn Policy>,
    now: Time,
    has_films: bool,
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
        is_brief: true,
        is_upper: false,
        medium: Medium::Video,
    }
}

impl Bench {
    fn new(name: PolicyName, openings: u64, later: u64) -> Self {
        let capacity = openings + later;
        let opening_share = (openings as f64 + 0.5) / capacity as f64;
        let budget = CacheBudget {
            capacity,
            opening_share,
            geometry: Geometry::new(1),
        };
        Self {
            policy: new(name, budget),
            now: Time(1),
            has_films: false,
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
            let segment = Segment {
                is_brief: !self.has_films,
                ..segment
            };
            self.policy.reach(
                TitleId(title),
                Reach {
                    track: segment.track,
                    stretch: segment.id.index,
                    bytes: segment.charge,
                },
                self.now,
            );
            if let CacheVerdict::Keep(evicted) =
                self.policy.offer(TitleId(title), segment, self.now)
            {
                assert!(evicted.iter().all(|id| self.stored.remove(id)));
                self.stored.insert(segment.id);
            }
        }
    }

    fn watch(&mut self, title: u64, segments: impl IntoIterator<Item = u32>) {
        self.start(title, segments);
        self.end(title);
    }

    fn end(&mut self, title: u64) {
        let evicted = self.policy.end(TitleId(title));
        assert!(evicted.iter().all(|id| self.stored.remove(id)));
    }

    fn plan(&mut self, titles: &[u64]) {
        let keeps = titles.iter().map(|title| Keep {
            title: TitleId(*title),
            track: TrackId(0),
            length: u64::MAX,
        });
        assert!(
            self.policy
                .follow(keeps.collect())
                .iter()
                .all(|id| self.stored.remove(id))
        );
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
fn adaptive_admits_while_there_is_room_and_a_crawl_displaces_nothing_popular() {
    let mut bench = Bench::new(PolicyName::Adaptive, 0, 32);
    bench.watch(1, 0..5);
    assert_eq!(bench.cached(1).len(), 5);
    bench.watch(1, 0..5);
    (100..20_000).for_each(|title| bench.watch(title, 0..5));
    assert_eq!(bench.cached(1).len(), 5);
}

#[test]
fn adaptive_keeps_a_popular_middle_and_drops_an_unwatched_end() {
    let mut bench = Bench::new(PolicyName::Adaptive, 0, 16);
    bench.watch(1, 0..5);
    (0..5).for_each(|_| bench.watch(1, [3]));
    (0..3).for_each(|_| bench.watch(2, [3, 4]));
    assert_eq!((bench.cached(1), bench.cached(2)), (vec![3], vec![3, 4]));
}

#[test]
fn adaptive_keeps_the_opening_of_a_film_that_is_watched_now_and_then() {
    let mut bench = Bench {
        has_films: true,
        ..Bench::new(PolicyName::Adaptive, 0, 64)
    };
    for _ in 0..3 {
        bench.watch(1, 0..5);
        (0..40).for_each(|turn| bench.watch(2 + turn % 5, 0..5));
    }
    assert_eq!(bench.cached(1), [0, 1]);
}

#[test]
fn adaptive_remembers_what_it_refused_across_a_restart() {
    let mut bench = Bench::new(PolicyName::Adaptive, 0, 16);
    (0..6).for_each(|_| bench.watch(1, 0..5));
    (0..4).for_each(|_| bench.watch(2, 0..5));
    let mut later = Bench::new(PolicyName::Adaptive, 0, 16);
    later
        .policy
        .load_counts(&bench.policy.save_counts(1000).unwrap());
    (0..3).for_each(|_| later.watch(3, 0..5));
    later.watch(2, 0..5);
    assert_eq!([2, 3].map(|title| later.cached(title).len()), [5, 0]);
}

#[test]
fn mcw_admits_everything_at_the_cost_of_the_least_frequent() {
    let mut bench = Bench::new(PolicyName::Mcw, 0, 32);
    (0..8).for_each(|_| bench.watch(1, 0..5));
    bench.watch(2, 0..5);
    bench.wait(3000);
    bench.watch(3, 0..5);
    assert_eq!([1, 2, 3].map(|title| bench.cached(title).len()), [5, 0, 5]);
}

#[test]
fn planned_holds_the_plan_and_drops_what_left_it_only_after_its_viewing() {
    let mut bench = Bench::new(PolicyName::Planned, 0, 32);
    bench.plan(&[1]);
    [1, 2, 3]
        .into_iter()
        .for_each(|title| bench.watch(title, 0..5));
    assert_eq!([1, 2, 3].map(|title| bench.cached(title).len()), [5, 0, 5]);
    bench.start(1, 0..1);
    bench.plan(&[3]);
    assert_eq!(bench.cached(1).len(), 5);
    bench.end(1);
    assert_eq!([1, 3].map(|title| bench.cached(title).len()), [0, 5]);
}

#[test]
fn no_policy_exceeds_its_budget_or_evicts_what_is_playing() {
    for name in [
        PolicyName::Adaptive,
        PolicyName::Segment,
        PolicyName::Lru,
        PolicyName::PrefixSuffix,
        PolicyName::Mcw,
        PolicyName::Planned,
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
                bench.end(playing.remove(0));
            }
            let used: u64 = bench
                .stored
                .iter()
                .map(|id| segment(0, id.index).charge)
                .sum();
            assert_eq!(used, bench.policy.resident().used());
            assert!(used <= 120, "{name}");
        }
    }
}
