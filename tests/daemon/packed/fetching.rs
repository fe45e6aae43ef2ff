//! What crosses the link for a packed title, and what a viewer gets when it does not fit.

use serde_json::Value;

use super::fixtures::{Title, titles};
use super::{PackedSite, list, number};
use crate::support::{KIB, Response, assert_contains};

const POLICIES: [&str; 3] = ["adaptive", "lru", "segment"];

fn site_with(policy: &str) -> PackedSite {
    PackedSite::with(|setup| setup.set("policy", policy))
}

fn site_behind(link: usize) -> PackedSite {
    PackedSite::with(|setup| {
        setup
            .set("policy", "lru")
            .set("link.rate", link.to_string())
    })
}

/// The start of a viewer's response, which is as far as a slow link need be waited for.
fn begin(site: &PackedSite, target: &str, viewer: &str) -> Response {
    let call = site.proxy.get(target).by(viewer);
    call.header("Range", "bytes=0-").open().leave()
}

#[test]
fn with_the_lower_layers_cached_only_the_top_one_crosses_the_link() {
    for site in POLICIES.map(site_with) {
        for title in titles("spatial").chain(titles("temporal")) {
            let sizes = title.each("size");
            let (top, all) = (sizes[sizes.len() - 1], title.stream("layers", sizes.len()));
            site.fetch(&title.stream("layers", sizes.len() - 1));
            assert_eq!(site.cached(&title, "layers").last(), Some(&0));

            let cost = site.cost_of(&all);

            assert!(
                (top..=top * 105 / 100).contains(&cost),
                "{}: {cost} for {top}",
                title.name
            );
            site.proxy.get(&all).send().assert_hit();
        }
    }
}

#[test]
fn a_higher_fgs_rate_takes_only_what_it_adds_to_within_one_slice() {
    for site in POLICIES.map(site_with) {
        for title in titles("fgs").chain(titles("mc-fgs")) {
            let (rates, sizes) = (title.each("rate"), title.each("size"));
            let [lower, higher] =
                [3, 7].map(|slice| title.stream("rate", rates[slice - 1].midpoint(rates[slice])));
            // Beyond the opening, a policy may wait for a second viewing.
            let [had, _] = [&lower; 2].map(|lower| site.fetch(lower).len());

            let cost = site.cost_of(&higher);

            assert_eq!(cost, sizes[4..=7].iter().sum::<usize>(), "{}", title.name);
            assert!(cost <= site.fetch(&higher).len() - had + sizes[7]);
            assert_eq!(site.cost_of(&title.stream("rate", rates[5] + 1000)), 0);
        }
    }
}

#[test]
fn every_rung_of_the_ladder_warms_the_cache_for_the_others() {
    let (site, title) = (site_with("lru"), Title::of("pyramid", "spatial"));
    let cost_of_rung = |layers: usize| -> usize {
        let playlist = site
            .proxy
            .get(&title.target(&format!("hls-{layers}.m3u8")))
            .send()
            .text();
        let parts = playlist.lines().filter(|line| !line.starts_with('#'));
        parts.map(|part| site.cost_of(&title.target(part))).sum()
    };
    let sizes = title.each("size");

    assert_eq!(
        [2, 1, 3].map(cost_of_rung),
        [sizes[0] + sizes[1], 0, sizes[2]]
    );
    assert_eq!(site.cost_of(&title.target("stream.mp4")), 0);
}

#[test]
fn a_thin_layer_is_fetched_only_seconds_ahead() {
    let (site, title) = (site_with("lru"), Title::of("long", "temporal"));
    let target = title.target("stream.mp4");
    // Two requests in a row, as a player's are, for the header and about five seconds.
    let end = 40 * KIB + title.each("rate")[2] / 8 * 5;
    for range in [0..end / 2, end / 2..end] {
        assert_eq!(site.proxy.get(&target).range(range).send().status, 206);
    }
    site.proxy.settle();

    for (cached, size) in site
        .cached(&title, "layers")
        .into_iter()
        .zip(title.each("size"))
    {
        let seconds = cached as f64 / size as f64 * title.seconds();
        assert!(
            (5.0..25.0).contains(&seconds),
            "{seconds} s of a layer of {size} bytes"
        );
    }
}

#[test]
fn a_full_cache_keeps_no_upper_layer_without_the_one_below() {
    let titles = [
        ("long", "temporal"),
        ("pyramid", "fgs"),
        ("pyramid", "spatial"),
    ]
    .map(|(clip, mode)| Title::of(clip, mode));
    for policy in POLICIES {
        let site = PackedSite::with(|setup| setup.set("policy", policy).set("cache.size", "3MiB"));
        let mut has_run_out_of_room = false;
        for watched in [0, 1, 1, 2, 0, 2, 1] {
            site.fetch(&titles[watched].target("stream.mp4"));

            for title in &titles {
                let (cached, sizes) = (site.cached(title, "layers"), title.each("size"));
                for upper in 1..sizes.len() {
                    // Layers are kept in whole blocks, which end at other moments in each.
                    let beyond_a_block =
                        cached[upper].saturating_sub(64 * KIB) as f64 / sizes[upper] as f64;
                    let below = cached[upper - 1] as f64 / sizes[upper - 1] as f64;
                    assert!(
                        cached[upper] == 0 || below > beyond_a_block,
                        "{policy}, {}: {cached:?} of {sizes:?}",
                        title.name
                    );
                }
                has_run_out_of_room |= cached[0] > 0 && cached != sizes;
            }
        }
        assert!(has_run_out_of_room, "{policy}");
    }
}

#[test]
fn a_stream_that_does_not_fit_the_link_is_redirected_to_the_most_layers_that_do() {
    let title = Title::of("pyramid", "spatial");
    let (rates, best) = (title.each("rate"), title.target("stream.mp4?lang=en"));
    let site = site_behind(rates[1].midpoint(rates[2]));

    let lowered = begin(&site, &best, "ann");

    assert_eq!(
        (lowered.status, lowered.header("location")),
        (307, "stream.mp4?lang=en&layers=2")
    );
    assert_contains(lowered.header("cache-control"), "no-store");
    assert_eq!(
        begin(&site, &title.target(lowered.header("location")), "ann").status,
        206
    );
    // A player asks the first URL again for each range.
    let again = site.proxy.get(&best).by("ann").range(100..200).send();
    assert_eq!(again.header("location"), lowered.header("location"));
}

#[test]
fn the_ladder_leaves_out_the_rungs_that_do_not_fit_the_link() {
    let title = Title::of("pyramid", "spatial");
    let rates = title.each("rate");
    let site = site_behind(rates[1].midpoint(rates[2]));

    let master = site.proxy.get(&title.target("master.m3u8")).send();

    let text = master.text();
    let rungs: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
    assert_eq!(rungs, ["hls-1.m3u8", "hls-2.m3u8"]);
    assert_contains(master.header("cache-control"), "no-store");
}

#[test]
fn a_player_that_starts_low_reserves_only_the_base_layer_and_may_climb_the_ladder() {
    let title = Title::of("pyramid", "spatial");
    let site = site_behind(10 * title.each("rate")[2]);
    let reserved = || number(&site.proxy.report("link")["reserved"]);
    site.proxy.get(&title.target("master.m3u8")).send();
    let for_best = reserved();
    let playlist = site.proxy.get(&title.target("hls-1.m3u8")).send().text();
    let first = playlist.lines().find(|line| !line.starts_with('#'));

    site.fetch(&title.target(first.unwrap()));

    assert!(reserved() < for_best / 2, "{} of {for_best}", reserved());
    assert_eq!(site.proxy.report("viewings")[0]["target_rung"], 2);
}

#[test]
fn only_the_missing_slices_are_reserved_so_a_cached_title_negotiates_higher() {
    let title = Title::of("pyramid", "fgs");
    let (rates, best) = (title.each("rate"), title.target("stream.mp4"));
    let link = rates[16] / 3;
    let granted = |site: &PackedSite| -> usize {
        let lowered = begin(site, &best, "ann");
        assert_eq!(lowered.status, 307);
        let rate = lowered.header("location").strip_prefix("stream.mp4?rate=");
        let viewings: Value =
            serde_json::from_slice(&site.proxy.admin_get("/api/viewings").send().body).unwrap();
        let reserved = number(&list(&viewings)[0]["reserved"]);
        assert!(
            (link / 2..=link).contains(&reserved),
            "{reserved} of {link}"
        );
        rate.unwrap().parse().unwrap()
    };
    let cold = granted(&site_behind(link));
    let next = rates.iter().find(|rate| **rate > cold).unwrap();
    assert!(
        cold <= link && *next > link * 9 / 10,
        "{cold} of {rates:?} on {link}"
    );

    let PackedSite { proxy, nginx } = site_with("lru");
    assert_eq!(proxy.get(&title.stream("rate", cold)).send().status, 200);
    proxy.settle();
    let proxy = proxy.stop().set("link.rate", link.to_string()).start();

    let warm = granted(&PackedSite { proxy, nginx });
    assert!(
        warm > link && warm <= cold + link,
        "{warm} after {cold} on {link}"
    );
}

#[test]
fn when_not_even_the_base_layer_fits_the_viewer_is_told_to_come_back() {
    let [first, second] = ["fgs", "temporal"].map(|mode| Title::of("pyramid", mode));
    let site = site_behind(second.each("rate")[0] + first.each("rate")[0] / 2);
    // A playlist is admitted like a stream, and fetches no layer that would end its reservation.
    assert_eq!(
        site.proxy
            .get(&second.target("hls-1.m3u8"))
            .by("ann")
            .send()
            .status,
        200
    );

    let refused = begin(&site, &first.target("stream.mp4"), "bob");

    assert_eq!((refused.status, refused.header("retry-after")), (503, "5"));
}
