//! Packed titles under the `planned` policy.

use serde_json::json;

use super::PackedSite;
use super::fixtures::Title;
use crate::support::{Setup, wait_for, wait_until};

fn planned(setup: Setup, planner: &str) -> Setup {
    setup
        .set("policy", "planned")
        .set("plan.planner", planner)
        .set("plan.period", "300ms")
        .set("viewing.silence", "50ms")
}

/// The rate that a new viewer of all of `title` is sent on to, if any.
fn cap(site: &PackedSite, title: &Title) -> Option<usize> {
    let response = site
        .proxy
        .get(&title.target("stream.mp4"))
        .range(0..100_000)
        .by(&fastrand::u64(..).to_string())
        .send();
    (response.status == 307).then(|| {
        response
            .header("location")
            .strip_prefix("stream.mp4?rate=")
            .unwrap()
            .parse()
            .unwrap()
    })
}

#[test]
fn a_class_gets_no_more_than_its_rate_and_the_fgs_plan_fills_just_that() {
    let title = Title::of("pyramid", "fgs");
    let rate = title.each("rate")[3];
    let site = PackedSite::with(|setup| {
        planned(setup, "fgs").set("plan.classes", json!([format!("127.0.0.0/8={rate}")]))
    });

    assert_eq!(cap(&site, &title), Some(rate));

    let sizes = title.each("size");
    wait_until("the class's slices are cached", || {
        site.cached(&title, "layers")[..4] == sizes[..4]
    });
    assert_eq!(site.cost_of(&title.stream("rate", rate)), 0);
    assert_eq!(site.cached(&title, "layers")[5..].iter().sum::<usize>(), 0);
}

#[test]
fn the_fgs_plan_caps_a_title_that_neither_cache_nor_link_can_carry() {
    let title = Title::of("pyramid", "fgs");
    let rates = title.each("rate");
    let site = PackedSite::with(|setup| {
        let setup = planned(setup, "fgs")
            .set("plan.half_life", "1s")
            .set("admission.when_full", "refuse");
        setup
            .set("cache.size", "2MiB")
            .set("link.rate", 2 * rates[rates.len() - 1])
    });

    let cap = wait_for("the plan to cap the rate", || cap(&site, &title));

    assert!((rates[0]..rates[rates.len() - 1]).contains(&cap), "{cap}");
}

#[test]
fn the_mixed_plan_keeps_layers_for_several_qualities_and_sends_viewers_there() {
    let (site, title) = (
        PackedSite::with(|setup| planned(setup, "mixed")),
        Title::of("pyramid", "temporal"),
    );
    let location = |quality| {
        site.proxy
            .get(&title.stream("quality", quality))
            .send()
            .header("location")
            .to_owned()
    };
    for quality in [1, 3] {
        site.fetch(&title.target(&location(quality)));
    }

    wait_until("all layers are cached", || {
        site.cached(&title, "layers") == title.each("size")
    });
    assert_eq!(
        [1, 3].map(location),
        ["stream.mp4?layers=1", "stream.mp4?layers=3"]
    );
}
