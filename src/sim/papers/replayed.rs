//! The experiments that replay requests.

use clap::ValueEnum;
use fastrand::Rng;

use super::{PapersPage, percent, row};
use crate::config::{PlannerName, PolicyName, Preference, QueueOrder, Settings, WhenFull};
use crate::sim::generate::{BLOCK, WorkloadName, versions_workload};
use crate::sim::{
    ReplayError, ReplayResults, Reservations, Run, SimPolicy, Workload, charts, replay_all,
};
use crate::units::{Share, Size};

/// `adaptive` was tuned on seeds below 100 only.
const SEEDS: [u64; 3] = [101, 102, 103];

/// A workload, and a run of it in its own setting.
fn prepare(name: WorkloadName, seed: u64, defaults: &Settings) -> (Workload, Settings, usize) {
    let ((workload, setting), mut settings) = (name.generate(seed), defaults.clone());
    setting.apply(&mut settings);
    (workload, settings, setting.warmup)
}

fn vary<'a>(
    (workload, settings, warmup): &'a (Workload, Settings, usize),
    sim_policy: SimPolicy,
    change: impl FnOnce(&mut Settings),
) -> Run<'a> {
    let mut settings = settings.clone();
    change(&mut settings);
    Run {
        workload,
        settings,
        sim_policy,
        warmup: *warmup,
        reservations: Reservations::Fixed,
    }
}

fn both(hits: f64, delays: f64) -> String {
    format!("{hits:.3} / {delays:.3}")
}

pub fn adaptive(page: &mut PapersPage, defaults: &Settings) -> Result<(), ReplayError> {
    let (sim_policies, mut rows) = (
        [&SimPolicy::USUAL[..], &[SimPolicy::Lru2]].concat(),
        Vec::new(),
    );
    for name in WorkloadName::value_variants()
        .iter()
        .filter(|name| **name != WorkloadName::LayeredVbr)
    {
        let mut means = vec![[0.0; 2]; sim_policies.len()];
        for seed in SEEDS {
            let prepared = prepare(*name, seed, defaults);
            let runs: Vec<_> = sim_policies
                .iter()
                .map(|sim_policy| {
                    vary(&prepared, *sim_policy, |own| {
                        own.link = defaults.link.clone()
                    })
                })
                .collect();
            for ([hits, delays], figures) in means.iter_mut().zip(replay_all(&runs, &|_| {})?) {
                *hits += figures.byte_hit_ratio / SEEDS.len() as f64;
                *delays += figures.delayed_start_ratio / SEEDS.len() as f64;
            }
        }
        let lead = means[0][0] - means[1..].iter().map(|own| own[0]).fold(0.0, f64::max);
        let label = name
            .to_possible_value()
            .map(|value| format!("`{}`", value.get_name()));
        rows.push(
            label
                .into_iter()
                .chain(means.iter().map(|&[hits, delays]| both(hits, delays)))
                .chain([format!("{lead:+.3}")])
                .collect(),
        );
    }
    page.rows("adaptive", rows);
    Ok(())
}

pub fn segments(page: &mut PapersPage, defaults: &Settings) -> Result<(), ReplayError> {
    const SIZES: [u64; 5] = [300_000, 400_000, 500_000, 700_000, 900_000];
    const POLICIES: [PolicyName; 4] = [
        PolicyName::Lru,
        PolicyName::PrefixSuffix,
        PolicyName::Segment,
        PolicyName::Adaptive,
    ];
    let prepared = &prepare(WorkloadName::Segment, SEEDS[0], defaults);
    let at = |blocks: u64| {
        POLICIES.map(|policy| {
            vary(prepared, SimPolicy::Policy(policy), |own| {
                own.cache.size = Size(blocks * BLOCK)
            })
        })
    };
    let runs: Vec<_> = SIZES.into_iter().flat_map(at).collect();
    let figures = replay_all(&runs, &|_| {})?;
    let by_size: Vec<&[ReplayResults]> = figures.chunks(POLICIES.len()).collect();
    let gain = |own: &[ReplayResults]| percent(own[2].byte_hit_ratio / own[0].byte_hit_ratio - 1.0);
    page.fill("gain_small", gain(by_size[0]));
    page.fill("gain_large", gain(by_size[4]));
    page.fill("delayed_lru", percent(by_size[1][0].delayed_start_ratio));
    page.fill(
        "delayed_segment",
        percent(by_size[1][2].delayed_start_ratio),
    );
    page.plot("segments", &charts(&runs, &figures));
    Ok(())
}

pub fn full_link(page: &mut PapersPage, defaults: &Settings) -> Result<(), ReplayError> {
    let queue = |order| (WhenFull::Queue, order, 0.0);
    let rules = [
        (WhenFull::Refuse, QueueOrder::Arrival, 0.0),
        (WhenFull::Negotiate, QueueOrder::Arrival, 0.0),
        queue(QueueOrder::Arrival),
        queue(QueueOrder::Resource),
        queue(QueueOrder::Revenue),
        (WhenFull::Refuse, QueueOrder::Arrival, 0.2),
    ];
    let mut rows = Vec::new();
    for (label, name, size) in [
        ("12 GB", WorkloadName::Layered, 12),
        ("250 GB", WorkloadName::Layered, 250),
        ("250 GB, variable rates", WorkloadName::LayeredVbr, 250),
    ] {
        let prepared = prepare(name, SEEDS[0], defaults);
        let runs = rules.map(|(when_full, order, trunk)| {
            vary(&prepared, SimPolicy::Policy(PolicyName::Planned), |own| {
                (own.cache.size, own.plan.planner) =
                    (Size(size * 1_000_000_000), PlannerName::RevenueDensity);
                let admission = &mut own.admission;
                (admission.when_full, admission.queue_order, admission.trunk) =
                    (when_full, order, Share(trunk));
                admission.queue_timeout = std::time::Duration::from_secs(300);
            })
        });
        rows.push(row(
            label,
            replay_all(&runs, &|_| {})?
                .iter()
                .map(|figures| figures.revenue_share),
        ));
    }
    page.rows("full_link", rows);
    Ok(())
}

pub fn versions(page: &mut PapersPage, defaults: &Settings) -> Result<(), ReplayError> {
    let (mut prepared, mut rows) = (
        prepare(WorkloadName::Versions, SEEDS[0], defaults),
        Vec::new(),
    );
    for (low, overhead) in [(0.4, 0.0), (0.4, 0.1), (0.4, 0.5), (0.0, 0.1)] {
        prepared.0 = versions_workload(&mut Rng::with_seed(SEEDS[0]), low, overhead);
        let under = |policy, prefer| {
            vary(&prepared, SimPolicy::Policy(policy), |own| {
                (own.viewing.prefer, own.admission.when_full) = (prefer, WhenFull::Refuse)
            })
        };
        let mut runs = [
            Preference::Versions,
            Preference::Layers,
            Preference::Mixed1,
            Preference::Mixed2,
        ]
        .map(|prefer| under(PolicyName::Lru, prefer))
        .to_vec();
        runs.push(under(PolicyName::Adaptive, Preference::Mixed2));
        rows.push(row(
            format_args!("{low}, {overhead}"),
            replay_all(&runs, &|_| {})?
                .iter()
                .map(|figures| 1.0 - figures.blocking),
        ));
    }
    page.rows("online_versions", rows);
    Ok(())
}

pub fn media(page: &mut PapersPage, defaults: &Settings) -> Result<(), ReplayError> {
    let prepared = prepare(WorkloadName::MixedMedia, SEEDS[0], defaults);
    let runs = [
        SimPolicy::Lru2,
        SimPolicy::Policy(PolicyName::Mcw),
        SimPolicy::ADAPTIVE,
    ]
    .map(|sim_policy| vary(&prepared, sim_policy, |_| {}));
    let figures = replay_all(&runs, &|_| {})?;
    page.rows(
        "media",
        runs.iter().zip(figures).map(|(run, own)| {
            row(
                format_args!("`{}`", run.sim_policy),
                own.by_medium.into_values(),
            )
        }),
    );
    Ok(())
}
