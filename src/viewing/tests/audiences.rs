//! What whole audiences get, over several seeds.

use std::time::Duration;

use super::library::{DENSE_LADDER, LADDER, PARTS, Rung, START, ladder, settings};
use super::players::{DASH_JS, HLS_JS, Model, SCRIPT, SHAKA};
use super::site::Site;
use crate::link::ViewingId;
use crate::units::Rate;
use crate::viewing::Player;

const SEEDS: [u64; 3] = [1, 2, 3];

/// A site that is told the true rate of its link, in Mbit/s.
fn site(link: u64) -> Site {
    Site::new(settings(&format!("{link}M"), &[]), Rate(link * 1_000_000))
}

/// Expects hls.js, dash.js and Shaka in turn, each for a title of its own.
fn expect_crowd(site: &mut Site, (count, spacing): (u64, f64), rates: &[u64], seed: u64) {
    for number in 0..count {
        let model = [HLS_JS, DASH_JS, SHAKA][number as usize % 3];
        site.expect(
            spacing * number as f64,
            model,
            ladder(100 * seed + number, rates),
        );
    }
}

#[derive(Debug)]
struct Outcome {
    playing: usize,
    smooth: usize,
    mean_stall: f64,
    mean_kbps: f64,
}

fn outcome(site: &Site) -> Outcome {
    let playing = site.players().count();
    let smooth = site
        .players()
        .filter(|own| own.played > 0.0 && own.stalled < 0.5);
    Outcome {
        playing,
        smooth: smooth.count(),
        mean_stall: site.players().map(|own| own.stalled).sum::<f64>() / playing as f64,
        mean_kbps: site.players().map(|own| own.mean_kbps()).sum::<f64>() / playing as f64,
    }
}

#[test]
fn a_roomy_link_plays_everybody_above_their_floors() {
    for (seed, (rates, spacing, round_trip, least_kbps)) in SEEDS.into_iter().zip([
        (&LADDER[..], 2.0, 80, 720.0),
        (&DENSE_LADDER, 2.0, 80, 720.0),
        // A crowd that comes at once spends its first half minute on its floors, filling buffers.
        (&LADDER, 0.5, 600, 650.0),
    ]) {
        let mut site = site(16);
        site.round_trip = Duration::from_millis(round_trip);
        expect_crowd(&mut site, (15, spacing), rates, seed);
        site.run(90);
        let got = outcome(&site);
        assert!(
            got.playing == 15 && got.smooth >= 14 && got.mean_kbps > least_kbps,
            "{seed}: {got:?}"
        );
    }
}

#[test]
fn an_overloaded_link_plays_as_many_as_have_floors_and_none_stalls() {
    for seed in SEEDS {
        let mut site = site(5);
        expect_crowd(&mut site, (15, 2.0), &LADDER, seed);
        site.run(90);
        let got = outcome(&site);
        assert_eq!((got.playing, got.smooth), (9, 9), "{seed}: {got:?}");
    }
}

#[test]
fn a_crowd_that_fills_the_link_at_once_waits_for_its_first_picture_and_not_after_it() {
    for seed in SEEDS {
        let mut site = site(5);
        expect_crowd(&mut site, (15, 0.0), &LADDER, seed);
        site.run(30);
        let got = outcome(&site);
        assert!(got.playing == 9 && got.mean_stall < 0.15, "{seed}: {got:?}");
    }
}

#[test]
fn a_crowd_starts_low_on_a_link_that_has_not_been_measured() {
    let mut site = Site::new(settings("auto", &[]), Rate(12_000_000));
    for title in 0..6 {
        site.expect(0.0, SHAKA, ladder(title, &LADDER));
    }
    site.run(20);
    let first_rungs: Vec<_> = site.players().map(|own| own.parts[0].kbps).collect();
    // The first viewer was alone.
    assert_eq!(first_rungs[1..], [480; 5]);
}

#[test]
fn with_pacing_off_no_part_is_paced() {
    let buffered = |pacing| {
        let mut site = Site::new(
            settings("3M", &[("admission.pacing", pacing)]),
            Rate(3_000_000),
        );
        site.cache.store(
            Rung {
                title: 1,
                kbps: 480,
            },
            0..PARTS,
        );
        let mut modest = HLS_JS;
        modest.caution = (0.0, 0.0);
        site.expect(0.0, modest, ladder(1, &[480, 990, 2060, 2500]));
        site.expect(0.0, SCRIPT, ladder(2, &[2000]));
        site.run(20);
        site.viewers[0].player.parts.len()
    };
    let (paced, unpaced) = (buffered("true"), buffered("false"));
    assert!(paced < 25 && unpaced > 80, "{paced} {unpaced}");
}

#[test]
fn the_disk_carries_an_audience_over_a_dip_and_an_outage() {
    let dip: fn(f64) -> u64 = |time| {
        if (35.0..55.0).contains(&time) {
            4_000_000
        } else {
            16_000_000
        }
    };
    let outage: fn(f64) -> u64 = |time| {
        if (40.0..53.0).contains(&time) {
            0
        } else {
            16_000_000
        }
    };
    for (seed, wire) in SEEDS.into_iter().zip([dip, outage, outage]) {
        let mut site = Site::new(settings("auto", &[]), Rate(0));
        site.wire = Box::new(move |time| Rate(wire(time)));
        expect_crowd(&mut site, (12, 2.0), &LADDER, seed);
        site.run(90);
        let got = outcome(&site);
        assert!(got.playing == 12 && got.mean_stall < 1.0, "{seed}: {got:?}");
    }
}

#[test]
fn auto_does_not_admit_a_crowd_that_comes_before_its_first_estimate() {
    let mut site = Site::new(settings("auto", &[]), Rate(16_000_000));
    for number in 0..16 {
        site.expect(0.2 * number as f64, SCRIPT, ladder(number, &[2000]));
    }
    site.run(20);
    assert_eq!(outcome(&site).playing, 7);
}

#[test]
fn players_are_kept_on_the_rung_that_is_cached() {
    for seed in SEEDS {
        let mut site = site(6);
        expect_crowd(&mut site, (12, 2.0), &LADDER, seed);
        for title in (0..12).step_by(2).map(|number| 100 * seed + number) {
            site.cache.store(Rung { title, kbps: 2060 }, 0..PARTS);
        }
        site.run(90);
        let got = outcome(&site);
        assert!(
            got.playing == 12 && got.smooth >= 11 && got.mean_kbps >= 1100.0,
            "{seed}: {got:?}"
        );
    }
}

#[test]
fn players_climb_again_when_the_crowd_has_left() {
    let mut site = site(5);
    expect_crowd(&mut site, (9, 2.0), &LADDER, 1);
    for viewer in &mut site.viewers[..8] {
        viewer.leaves_at = START + Duration::from_secs(40);
    }
    site.run(120);
    assert_eq!(site.viewers[8].player.parts.last().unwrap().kbps, 2060);
}

#[test]
fn a_lecture_crosses_the_link_once_for_all_who_follow() {
    let mut site = site(6);
    for number in 0..30 {
        site.expect(1.2 * number as f64, SCRIPT, ladder(1, &[2000]));
    }
    site.run(50);
    // The reservation passes on from a leader who leaves.
    site.viewers[0].leaves_at = START;
    site.run(40);

    assert_eq!(outcome(&site).smooth, 30);
    assert_eq!(site.link.report().reservations, 1);
    let cached: u64 = site
        .cache
        .0
        .iter()
        .map(|(rung, part)| rung.size(*part))
        .sum();
    assert!(site.origin_bytes < cached + 2_000_000);
}

#[test]
fn a_lecture_on_a_ladder_plays_for_all_and_above_its_floor() {
    let mut site = site(6);
    for number in 0..30 {
        let model = [HLS_JS, DASH_JS, SHAKA][number % 3];
        site.expect(1.2 * number as f64, model, ladder(1, &LADDER));
    }
    site.run(90);
    let got = outcome(&site);
    assert!(
        got.playing == 30 && got.smooth >= 29 && got.mean_kbps > 950.0,
        "{got:?}"
    );
}

#[test]
fn a_viewer_who_returns_from_a_pause_is_first_in_line() {
    let mut site = site(7);
    site.expect(0.0, SCRIPT, ladder(0, &[2000]));
    site.run(20);
    site.viewers[0].player.is_paused = true;
    for title in 1..=3 {
        site.expect(42.0 + title as f64, SCRIPT, ladder(title, &[2000]));
    }
    site.expect(80.0, SCRIPT, ladder(4, &[300]));
    site.run(60);
    assert_eq!(site.link.report().reservations, 3);

    site.viewers[0].player.is_paused = false;
    site.run(25);
    assert!(site.viewers[4].is_refused);
    site.viewers[1].leaves_at = START;
    site.run(60);

    assert_eq!(site.link.ledger.shortfall(), Rate(0));
    assert!(site.viewers[0].player.played > 100.0);
}

#[test]
fn viewers_play_on_through_a_restart() {
    let mut site = site(5);
    expect_crowd(&mut site, (6, 2.0), &LADDER, 2);
    site.run(40);
    site.restart();
    for title in 0..2 {
        site.expect(0.0, HLS_JS, ladder(title, &LADDER));
    }
    site.run(50);
    let got = outcome(&site);
    assert_eq!((got.playing, got.smooth), (8, 8), "{got:?}");
}

#[test]
fn players_that_keep_to_the_best_rung_are_shown_only_what_fits() {
    let mut site = site(16);
    for number in 0..16 {
        site.expect(
            2.0 * number as f64,
            SCRIPT,
            ladder(number, &[500, 1000, 2000]),
        );
    }
    site.run(90);
    let got = outcome(&site);
    assert!(
        got.playing >= 9 && got.playing < 16 && got.mean_stall < 1.0,
        "{got:?}"
    );
}

#[test]
fn a_browser_that_is_set_to_one_rung_gets_that_for_its_floor() {
    let mut site = site(8);
    let mut stubborn: Model = SCRIPT;
    stubborn.looks = Player::Adaptive;
    site.expect(0.0, stubborn, ladder(0, &LADDER));
    expect_crowd(&mut site, (4, 1.0), &LADDER, 1);
    site.run(60);
    let earlier = site.viewers[0].player.parts.len();
    site.run(60);

    let granted = site.link.ledger.granted(ViewingId(0));
    assert!((5_030_000..5_400_000).contains(&granted.0), "{granted:?}");
    let parts = (0..).zip(&site.viewers[0].player.parts).skip(earlier);
    let bytes = parts.map(|(part, rung)| rung.size(part)).sum();
    let received = Rate::of(bytes, Duration::from_secs(60));
    assert!(received >= Rate(5_030_000), "{received:?}");
}
