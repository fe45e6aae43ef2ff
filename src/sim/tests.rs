//! The papers' figures, from few seeds. The expected ones come from a separate implementation.

use super::catalogs::{self, POPULATIONS};
use super::generate::WorkloadName;
use super::papers::planned::{earned, fgs_backbone, fgs_utility, mean, resources, throughputs};
use super::*;
use crate::config::{PlannerName, WhenFull};
use crate::units::Size;

#[track_caller]
fn assert_near<const N: usize>(ours: [f64; N], expected: [f64; N], tolerance: f64) {
    assert!(
        ours.iter()
            .zip(expected)
            .all(|(ours, expected)| (ours - expected).abs() <= tolerance),
        "{ours:.3?} is not {expected:?}"
    );
}

fn truncate(workload: &mut Workload, count: usize) {
    let workload::Requests::Generated(requests) = &mut workload.requests else {
        panic!("built-in workloads are generated");
    };
    requests.truncate(count);
}

/// The first `requests` of a workload, in its own setting but for `change`.
fn replay<const N: usize>(
    name: WorkloadName,
    requests: usize,
    sim_policies: [&str; N],
    change: impl Fn(&mut Settings),
) -> [ReplayResults; N] {
    let ((mut workload, setting), mut settings) =
        (name.generate(101), Settings::from_flags(&[]).unwrap());
    truncate(&mut workload, requests);
    setting.apply(&mut settings);
    change(&mut settings);
    sim_policies.map(|name| {
        Run {
            workload: &workload,
            settings: settings.clone(),
            sim_policy: name.parse().unwrap(),
            warmup: setting.warmup,
            reservations: Reservations::Fixed,
        }
        .replay(|_| {})
        .unwrap()
    })
}

#[test]
fn the_segment_paper_is_reproduced_and_adaptive_beats_it() {
    let [lru, prefix] = replay(
        WorkloadName::Segment,
        30_000,
        ["lru", "prefix-suffix"],
        |_| {},
    );
    let [segment, adaptive] = replay(
        WorkloadName::Segment,
        60_000,
        ["segment", "adaptive"],
        |_| {},
    );
    assert_near(
        [&lru, &prefix, &segment].map(|own| own.byte_hit_ratio),
        [0.405, 0.396, 0.467],
        0.02,
    );
    assert_near(
        [&lru, &prefix, &segment].map(|own| own.delayed_start_ratio),
        [0.60, 0.15, 0.15],
        0.02,
    );
    assert!(
        adaptive.byte_hit_ratio >= segment.byte_hit_ratio + 0.045
            && adaptive.delayed_start_ratio <= 0.02,
        "{adaptive:?} {segment:?}"
    );
}

#[test]
fn adaptive_forgets_quickly_where_titles_come_and_go() {
    let [lru, adaptive] = replay(WorkloadName::Release, 15_000, ["lru", "adaptive"], |_| {});
    assert!(
        adaptive.byte_hit_ratio >= lru.byte_hit_ratio + 0.04,
        "{adaptive:?} {lru:?}"
    );
}

#[test]
fn the_layer_planners_earn_what_was_recomputed_and_best_earns_more() {
    let planners = [
        PlannerName::Popularity,
        PlannerName::Revenue,
        PlannerName::RevenueDensity,
        PlannerName::Best,
    ];
    let shares = planners.map(|planner| {
        mean(
            10,
            |random| catalogs::layered(random, 1000),
            |catalog| earned(planner, catalog, resources(250, 10)).revenue_share,
        )
    });
    assert_near(shares, [0.777, 0.788, 0.842, 0.857], 0.02);
    assert!(shares[3] >= shares[2] + 0.012, "{shares:?}");
}

#[test]
fn the_fgs_paper_is_reproduced() {
    let expected = [
        [0.448, 0.465, 0.645, 0.874, 0.767],
        [0.272, 0.284, 0.645, 0.976, 0.922],
        [0.580, 0.597, 0.645, 0.707, 0.560],
    ];
    for ((_, shares), expected) in POPULATIONS.into_iter().zip(expected) {
        let catalog = catalogs::fgs_catalog(1, 0.0, shares);
        let [optimal, max_len, max_rate, _] = fgs_backbone(&catalog, 0.3);
        assert_near(
            [
                optimal,
                max_len,
                max_rate,
                fgs_utility(&catalog, 0.3, 0.15),
                fgs_utility(&catalog, 0.2, 0.1),
            ],
            expected,
            0.002,
        );
    }
}

#[test]
fn layers_and_versions_serve_what_was_recomputed() {
    for (low, overhead, expected) in [
        (1.0, 0.0, [0.980; 3]),
        (0.4, 0.0, [0.823, 0.880, 0.880]),
        (0.4, 0.1, [0.823, 0.869, 0.857]),
        (0.0, 0.1, [0.851, 0.839, 0.851]),
    ] {
        assert_near(throughputs(20, low, overhead), expected, 0.015);
    }
}

#[test]
fn a_full_link_refuses_lowers_or_queues() {
    let under = |rule| {
        replay(WorkloadName::Layered, 7000, ["planned"], |own| {
            (own.cache.size, own.admission.when_full, own.plan.planner) =
                (Size(50_000_000_000), rule, PlannerName::Revenue)
        })
    };
    let [[refused], [negotiated], [queued]] =
        [WhenFull::Refuse, WhenFull::Negotiate, WhenFull::Queue].map(under);
    assert!(
        refused.blocking > 0.2 && refused.lowered_ratio + refused.queued_ratio == 0.0,
        "{refused:?}"
    );
    assert!(
        negotiated.lowered_ratio > 0.0 && negotiated.revenue_share > refused.revenue_share,
        "{negotiated:?}"
    );
    assert!(queued.queued_ratio > 0.2, "{queued:?}");
}

#[test]
fn floors_refuse_fewer_than_the_fixed_reservations_of_the_papers() {
    let (mut workload, setting) = WorkloadName::Layered.generate(101);
    truncate(&mut workload, 1000);
    let mut settings = Settings::from_flags(&[]).unwrap();
    setting.apply(&mut settings);
    settings.cache.size = Size(50_000_000_000);
    settings.admission.when_full = WhenFull::Negotiate;
    let [fixed, floor] = [Reservations::Fixed, Reservations::Floor].map(|reservations| {
        let run = Run {
            workload: &workload,
            settings: settings.clone(),
            sim_policy: "planned".parse().unwrap(),
            warmup: 0,
            reservations,
        };
        run.replay(|_| {}).unwrap()
    });
    assert!(
        floor.blocking < fixed.blocking && floor.lowered_ratio > fixed.lowered_ratio,
        "{floor:?} {fixed:?}"
    );
}
