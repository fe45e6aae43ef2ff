//! The planners on small cases whose answers can be seen. The papers' figures are tested in `sim`.

use std::time::Duration;

use super::*;
use crate::config::Settings;
use crate::time::Time;

fn catalog(rows: &str) -> Result<DemandCatalog, String> {
    let text = format!("title,layer,rate,seconds,requests_per_hour,revenue,version_rate\n{rows}");
    DemandCatalog::from_csv(crate::text::Lines::of_utf8(text.as_bytes()))
        .map_err(|error| error.to_string())
}

fn random_catalog(random: &mut fastrand::Rng) -> DemandCatalog {
    let titles = (0..random.usize(1..7)).map(|_| {
        let layers = (0..random.usize(1..4)).map(|_| LayerDemand {
            rate: f64::from(random.u32(1..30)) * 1e5,
            requests_per_hour: f64::from(random.u32(0..8)),
            revenue: f64::from(random.u32(0..9)),
            version_rate: random.bool().then_some(2e6),
        });
        let (layers, seconds) = (layers.collect(), f64::from(random.u32(10..4000)));
        TitleDemand {
            name: String::new(),
            seconds,
            early_leaving: random.f64(),
            prefix_seconds: seconds * random.f64(),
            layers,
        }
    });
    DemandCatalog {
        titles: titles.collect(),
    }
}

#[test]
fn the_heuristics_go_by_requests_by_revenue_and_by_revenue_for_a_byte() {
    let catalog = catalog("wanted,1,8M,100,9,1\ndear,1,8M,100,2,9\nsmall,1,1M,100,1,4").unwrap();
    let resources = Resources {
        cache: Size(100_000_000),
        link: Some(Rate(1)),
    };
    let cached = |planner| {
        plan(planner, &catalog, resources)
            .iter()
            .position(|allocation| *allocation == Allocation::Layers(1))
    };
    assert_eq!(
        [
            PlannerName::Popularity,
            PlannerName::Revenue,
            PlannerName::RevenueDensity,
            PlannerName::Best
        ]
        .map(cached),
        [0, 1, 2, 1].map(Some)
    );
}

#[test]
fn a_viewer_who_is_refused_may_settle_for_the_cached_base() {
    let catalog = catalog("a,1,1M,3600,0,3\na,2,1M,3600,1,4").unwrap();
    // One line and a load of one: half are refused.
    let score = score(&catalog, &[Allocation::Layers(1)], Some(Rate(1_000_000)));
    assert_eq!(
        [
            score.blocking,
            score.revenue_share,
            score.negotiated_revenue_share
        ],
        [0.5, 0.5, 0.875]
    );
}

#[test]
fn mixed_keeps_a_version_for_one_quality_and_layers_for_two() {
    let catalog =
        catalog("one,1,1M,8,0,1,1M\none,2,1.2M,8,5,1,2M\ntwo,1,1M,8,4,1,1M\ntwo,2,1.2M,8,3,1,2M")
            .unwrap();
    let allocations = plan(
        PlannerName::Mixed,
        &catalog,
        Resources {
            cache: Size(5_000_000),
            link: None,
        },
    );
    assert_eq!(
        allocations,
        [Allocation::Versions(0b10), Allocation::Layers(2)]
    );
}

#[test]
fn every_plan_fits_and_best_is_never_beaten_by_a_heuristic() {
    let mut random = fastrand::Rng::with_seed(2002);
    for _ in 0..40 {
        let catalog = random_catalog(&mut random);
        let resources = Resources {
            cache: Size(random.u64(..2_000_000_000)),
            link: Some(Rate(random.u64(1..80) * 100_000)),
        };
        let planners = [
            PlannerName::Best,
            PlannerName::Popularity,
            PlannerName::Revenue,
            PlannerName::RevenueDensity,
            PlannerName::Mixed,
            PlannerName::Fgs,
        ];
        let shares = planners.map(|planner| {
            let report = PlanReport::new(
                planner,
                &catalog,
                resources,
                &plan(planner, &catalog, resources),
            );
            assert!(
                report.cached_bytes <= resources.cache.0,
                "{planner} {catalog:?}"
            );
            assert!(
                (0.0..=1.0).contains(&report.score.blocking),
                "{planner} {catalog:?}"
            );
            report.score.revenue_share
        });
        assert!(
            shares[1..4].iter().all(|share| *share <= shares[0]),
            "{shares:?} {catalog:?}"
        );
    }
}

/// The paper's own method: a search over a grid of prefix sizes, and here of caps.
#[test]
fn no_point_of_a_grid_beats_the_fgs_planner() {
    let mut random = fastrand::Rng::with_seed(2004);
    for _ in 0..50 {
        let titles = &random_catalog(&mut random).titles[..1];
        let (title, base, top) = (&titles[0], titles[0].layers[0].rate, titles[0].top_rate());
        let cache = (base + (top - base) * random.f64()) * title.seconds;
        let link = fgs::CachedPortion {
            cap: top,
            ..Default::default()
        }
        .link_use(title)
            * random.f64()
            / 4.0;
        let planned = fgs::plan(titles, cache, Some(link));
        assert!(planned[0].link_use(title) <= link * 1.0001 + 1.0);
        let grid = || (0..=40).map(|step| base + (top - base) * f64::from(step) / 40.0);
        for (prefix_rate, cap) in grid().flat_map(|rate| grid().map(move |cap| (rate, cap))) {
            let suffix_rate = (cache - prefix_rate * title.prefix_seconds) / title.suffix_seconds();
            let other = fgs::CachedPortion {
                prefix_rate,
                suffix_rate,
                cached_seconds: title.seconds,
                cap,
            };
            if suffix_rate >= base && other.link_use(title) <= link {
                assert!(
                    fgs::utility(titles, &[other]) <= fgs::utility(titles, &planned) + 1e-4,
                    "{other:?} beats {planned:?}"
                );
            }
        }
    }
}

#[test]
fn a_catalog_with_a_hole_is_refused_with_its_row() {
    for (rows, message) in [
        (
            "a,1,1M,9,1,1\na,3,1M,9,1,1",
            "row 3: \"a\" has layer 3 but no layer 2",
        ),
        (
            "a,1,1M,9,1,1\nb,1,1M,9,1,1\na,1,1M,9,1,1",
            "row 4: \"a\" has layer 1 twice",
        ),
        ("a,0,1M,9,1,1", "row 2: layer \"0\" must be from 1 to 64"),
        ("a,1,0,9,1,1", "row 2: rate \"0\" must be above zero"),
        ("", "it has no rows of data"),
    ] {
        assert_eq!(catalog(rows).unwrap_err(), message);
    }
}

#[test]
fn demand_is_estimated_by_the_hour_with_early_leaving_and_within_its_bound() {
    let settings = Settings::from_flags(&[("plan.max_titles", "16".into())])
        .unwrap()
        .plan;
    let (mut now, title) = (
        Time(0),
        catalog("a,1,1M,1000,0,1\na,2,1M,1000,0,1")
            .unwrap()
            .titles
            .remove(0),
    );
    let mut demand = DemandEstimator::new(&settings, now);
    for minute in 1..=3000u32 {
        now = now + Duration::from_secs(60);
        demand.note_request(
            0,
            (),
            title.clone(),
            if minute % 3 == 0 { 2 } else { 1 },
            now,
        );
        demand.note_ending(0, if minute % 2 == 0 { 0.1 } else { 1.0 });
        demand.note_request(minute, (), title.clone(), 1, now);
    }
    let (DemandCatalog { titles }, _) = demand.catalog(now);
    assert!(titles.len() <= 16);
    let own = &titles[0];
    assert_eq!(
        [
            own.layers[0].requests_per_hour,
            own.layers[1].requests_per_hour,
            own.early_leaving * 100.0,
            own.prefix_seconds
        ]
        .map(f64::round),
        [40.0, 20.0, 50.0, 100.0]
    );
}
