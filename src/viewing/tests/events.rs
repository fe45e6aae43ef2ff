//! How single events change one viewing's bid and pace.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::library::{LADDER, ModelCache, PART, PARTS, Rung, START, ladder, settings};
use crate::link::{Link, ViewingId};
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::{
    Applicant, Choice, Consumption, Pace, Player, Request, Rules, Verdict, ViewingMachine,
};

const ID: ViewingId = ViewingId(1);

struct Stage {
    machine: ViewingMachine<Rung>,
    link: Link,
    cache: ModelCache,
    now: Time,
    /// How often the machine has turned to the link.
    bids: usize,
}

impl Stage {
    fn admitted(link_rate: &str, rates: &[u64], cache: ModelCache) -> Self {
        let settings = settings(link_rate, &[]);
        let mut link = Link::new(settings.link.rate, &settings.admission, START);
        let mut machine = ViewingMachine::new(Rules::new(&settings));
        let applicant = Applicant {
            ladder: ladder(1, rates),
            choice: Choice::Player,
            player: Player::Adaptive,
            position: Duration::ZERO,
            is_time_shifted: false,
        };
        let application =
            machine.apply((ID, Ipv4Addr::LOCALHOST.into()), &applicant, &cache, START);
        let verdict = application.decide(&mut link, START);
        assert!(matches!(verdict, Verdict::Admitted(_)));
        machine.on_verdict(applicant, &verdict, START);
        let mut stage = Self {
            machine,
            link,
            cache,
            now: START,
            bids: 0,
        };
        stage.sync();
        stage
    }

    fn sync(&mut self) {
        if let Some(bid) = self.machine.poll_bid(&self.cache, self.now) {
            self.link.update(ID, Ipv4Addr::LOCALHOST.into(), bid);
            self.link.share();
            self.machine.on_allowance(self.link.allowance(ID, self.now));
            self.bids += 1;
        }
    }

    /// Asks for a part of its rung's mean size, and takes it at once.
    fn play(&mut self, kbps: u64, part: u32) -> Option<Pace> {
        let request = Request {
            length: PART,
            ..Request::at(Rung { title: 1, kbps }, PART * part)
        };
        let id = self.machine.on_request(request, self.now);
        self.sync();
        let pace = self.machine.pace(id, kbps * 375, self.now);
        self.machine
            .on_delivered(id, (PART * (part + 1), PART * part), false, self.now);
        self.machine.on_close(id, self.now);
        self.sync();
        pace
    }

    fn wait(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.now = self.now + Duration::from_secs(1);
            self.machine.on_tick(self.now);
            self.sync();
        }
    }

    fn reservations(&self) -> usize {
        self.link.report().reservations
    }
}

fn cached(rates: &[u64]) -> ModelCache {
    let mut cache = ModelCache::default();
    for rung in ladder(1, rates) {
        cache.store(rung, 0..PARTS);
    }
    cache
}

#[test]
fn a_part_is_paced_just_under_what_the_next_rung_takes() {
    let stage = Stage::admitted("1500k", &LADDER, ModelCache::default());
    assert_eq!(stage.link.report().reserved, 513_600);
    assert_eq!(stage.machine.ladder(), ladder(1, &[480, 990]));

    let mut stage = Stage::admitted("6M", &LADDER, ModelCache::default());
    stage.link.set_rate(settings("1500k", &[]).link.rate, START);
    stage.wait(1);
    let steering = Rate(2_060_000).scaled(1.03);
    for part in 0..10 {
        assert_eq!(stage.play(990, part).unwrap().rate, steering);
    }
    let above = stage.play(5030, 10).unwrap();
    assert!(above.is_above_target && above.rate == steering);
}

#[test]
fn a_starving_player_above_its_target_gets_no_more_than_its_rung_s_bitrate() {
    let mut stage = Stage::admitted("6M", &LADDER, ModelCache::default());
    stage.link.set_rate(settings("600k", &[]).link.rate, START);
    stage.wait(1);
    assert_eq!(stage.play(2060, 0).unwrap().rate, Rate(2_060_000));
}

#[test]
fn a_long_buffer_does_not_cost_a_player_the_throughput_to_climb() {
    let next_part_is_due_in = |kbps, parts| {
        let mut stage = Stage::admitted("1500k", &LADDER, ModelCache::default());
        for part in 0..parts {
            stage.play(kbps, part);
        }
        let id = stage.machine.playheads().latest_of_any().unwrap().id();
        let epoch = stage.machine.epoch(id, stage.now).unwrap();
        (epoch + PART * parts - stage.now).as_secs()
    };
    assert_eq!(next_part_is_due_in(480, 10), 6);
    assert_eq!(next_part_is_due_in(990, 10), 30);
    // With a minute buffered it has had its chance.
    assert_eq!(next_part_is_due_in(480, 25), 75);
}

#[test]
fn nothing_is_paced_while_every_higher_rung_is_cached_or_fits() {
    assert_eq!(
        Stage::admitted("6M", &LADDER, ModelCache::default()).play(480, 0),
        None
    );
    assert_eq!(
        Stage::admitted("1M", &LADDER, cached(&[5030])).play(5030, 0),
        None
    );
}

#[test]
fn a_steady_hit_never_turns_to_the_link() {
    let mut stage = Stage::admitted("1M", &LADDER, cached(&LADDER));
    stage.play(2060, 0);
    let bids = stage.bids;
    for part in 1..50 {
        stage.play(2060, part);
        stage.wait(3);
    }
    assert_eq!(stage.bids, bids);
}

#[test]
fn a_playhead_keeps_its_floor_until_it_has_been_silent_past_its_buffer() {
    let mut stage = Stage::admitted("6M", &[2000], ModelCache::default());
    for part in 0..6 {
        stage.play(2000, part);
    }
    stage.wait(18 + 10);
    assert_eq!(stage.reservations(), 1);
    stage.wait(1);
    assert_eq!(stage.reservations(), 0);
    stage.play(2000, 6);
    assert_eq!(stage.reservations(), 1);
}

#[test]
fn seeks_move_one_floor_and_a_room_of_identical_laptops_has_one_for_each_place() {
    let mut stage = Stage::admitted("20M", &[2000], ModelCache::default());
    for part in [0, 50, 100, 20, 52, 150] {
        stage.play(2000, part);
        assert_eq!(stage.reservations(), 1);
    }
    for step in 1..5 {
        for part in [20, 100, 150] {
            stage.play(2000, part + step);
        }
        stage.wait(3);
    }
    assert_eq!(stage.reservations(), 3);
    for step in 5..20 {
        stage.play(2000, 20 + step);
        stage.wait(3);
    }
    assert_eq!(stage.reservations(), 1);
}

#[test]
fn prefetch_grows_with_the_time_watched_up_to_a_minute() {
    let mut stage = Stage::admitted("6M", &[2000], ModelCache::default());
    let mut depths = Vec::new();
    for part in 0..150 {
        stage.play(2000, part);
        depths.push(stage.machine.read_ahead(stage.now).unwrap().as_secs());
        stage.wait(3);
    }
    assert_eq!([0, 20, 149].map(|part| depths[part]), [4, 12, 57]);
}

#[test]
fn only_a_viewer_who_holds_the_transfer_back_shows_a_bitrate() {
    let rate_after = |is_download: bool| {
        let mut consumption = Consumption::default();
        consumption.note_delivered(20_000_000, START);
        for tenth in 1..300 {
            let now = START + Duration::from_millis(100 * tenth);
            if is_download {
                consumption.note_waiting(now - Duration::from_millis(95));
            }
            consumption.note_delivered(25_000, now);
        }
        consumption.rate().map(|rate| (rate.0 + 500) / 1000)
    };
    assert_eq!([false, true].map(rate_after), [Some(2200), None]);
}
