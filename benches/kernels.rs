//! Times policy decisions, FGS cutting, MP4 assembly and Kaufman-Roberts.
//!
//! `cargo bench --features workbench --bench kernels`; docs/benchmarks.md has the figures.

use std::time::Duration;

use criterion::Criterion;
use strata::workbench::kernels;

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
        .sample_size(20)
        .configure_from_args();
    let mut time = |name: &str, step: &mut dyn FnMut()| {
        criterion.bench_function(name, |bencher| bencher.iter(&mut *step));
    };
    for policy in ["adaptive", "segment", "lru", "mcw"] {
        for titles in [10_000, 100_000] {
            time(
                &format!("viewing/{policy}/{titles}"),
                &mut kernels::viewing(policy, titles),
            );
        }
    }
    time("fgs-cut", &mut kernels::fgs_cut());
    for minutes in [12, 120] {
        time(
            &format!("mp4-assembly/{minutes}min"),
            &mut kernels::mp4_assembly(minutes),
        );
    }
    for (name, capacity) in [("100M", 1e8), ("10G", 1e10)] {
        time(
            &format!("kaufman-roberts/{name}"),
            &mut kernels::kaufman_roberts(capacity),
        );
    }
    criterion.final_summary();
}
