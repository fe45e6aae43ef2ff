//! `?quality=`: layers or versions, under each preference.

use super::PackedSite;
use super::fixtures::Title;

fn site_preferring(preference: &str) -> PackedSite {
    PackedSite::with(|setup| setup.set("policy", "lru").set("viewing.prefer", preference))
}

/// Watches each of `qualities` in turn, and tells the queries that they led to.
fn watch<const N: usize>(site: &PackedSite, title: &Title, qualities: [usize; N]) -> [String; N] {
    qualities.map(|quality| {
        let sent_on = site.proxy.get(&title.stream("quality", quality)).send();
        assert_eq!(sent_on.status, 307);
        let location = sent_on.header("location");
        site.fetch(&title.target(location));
        location.strip_prefix("stream.mp4?").unwrap().into()
    })
}

/// Which layers and which versions have anything cached.
fn kept(site: &PackedSite, title: &Title) -> [Vec<usize>; 2] {
    ["layers", "versions"].map(|tracks| {
        let cached = (1..).zip(site.cached(title, tracks));
        cached
            .filter(|(_, bytes)| *bytes > 0)
            .map(|(number, _)| number)
            .collect()
    })
}

#[test]
fn pure_layers_never_touch_a_version() {
    let (site, title) = (site_preferring("layers"), Title::of("pyramid", "temporal"));

    assert_eq!(watch(&site, &title, [2, 1]), ["layers=2", "layers=1"]);
    assert_eq!(kept(&site, &title), [vec![1, 2], vec![]]);
}

#[test]
fn pure_versions_never_touch_a_layer() {
    let (site, title) = (
        site_preferring("versions"),
        Title::of("pyramid", "temporal"),
    );

    assert_eq!(
        watch(&site, &title, [3, 1, 3]),
        ["version=3", "version=1", "version=3"]
    );
    assert_eq!(kept(&site, &title), [vec![], vec![1, 3]]);
}

#[test]
fn the_first_heuristic_keeps_a_version_until_another_quality_is_wanted() {
    let (site, title) = (site_preferring("mixed-1"), Title::of("pyramid", "temporal"));

    assert_eq!(watch(&site, &title, [1, 1]), ["version=1", "version=1"]);
    assert_eq!(kept(&site, &title), [vec![], vec![1]]);

    assert_eq!(watch(&site, &title, [2, 1]), ["layers=2", "layers=1"]);
    assert_eq!(kept(&site, &title), [vec![1, 2], vec![]]);
}

#[test]
fn by_default_the_first_viewing_gets_a_version_uncached_and_later_ones_layers() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "temporal"));

    assert_eq!(watch(&site, &title, [2]), ["version=2"]);
    assert_eq!(kept(&site, &title), [Vec::<usize>::new(), vec![]]);

    assert_eq!(watch(&site, &title, [2, 3]), ["layers=2", "layers=3"]);
    assert_eq!(kept(&site, &title), [vec![1, 2, 3], vec![]]);
}

#[test]
fn the_heuristics_keep_to_versions_where_layers_measure_far_larger() {
    let (site, title) = (site_preferring("mixed-2"), Title::of("pyramid", "fgs"));

    assert_eq!(watch(&site, &title, [2, 3]), ["version=2", "version=3"]);
    assert_eq!(kept(&site, &title), [vec![], vec![2, 3]]);
}

#[test]
fn the_heuristics_turn_to_mc_fgs_layers_since_those_measure_little_larger() {
    let (site, title) = (site_preferring("mixed-2"), Title::of("pyramid", "mc-fgs"));

    assert_eq!(watch(&site, &title, [2, 3]), ["version=2", "layers=17"]);
}

#[test]
fn a_title_without_versions_gets_layers() {
    let (site, title) = (site_preferring("versions"), Title::of("hevc", "temporal"));

    assert_eq!(watch(&site, &title, [1]), ["layers=1"]);
}

#[test]
fn a_wish_that_cannot_be_met_is_explained() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "temporal"));
    for (file, status, reason) in [
        ("stream.mp4?layers=4", 404, "the maximum for layers is 3"),
        ("stream.mp4?quality=4", 404, "the maximum for quality is 3"),
        ("stream.mp4?version=4", 404, "the maximum for version is 3"),
        ("stream.mp4?layers=0", 400, "a whole number from 1"),
        ("stream.mp4?rate=fast", 400, "such as 800k"),
        ("stream.mp4?rate=1M&layers=1", 400, "only one of"),
        ("hls-1-99.m4s", 404, "no such rendition or media segment"),
    ] {
        let response = site.proxy.get(&title.target(file)).send();
        assert_eq!(response.status, status, "{file}");
        crate::support::assert_contains(&response.text(), reason);
    }
}
