//! What each policy keeps, judged by what the origin is asked for afterwards.

use bytes::Bytes;

use crate::support::{KIB, MIB, Origin, Proxy, wait_until};

/// Three segments of 64 KiB blocks.
const OPENING: usize = 256 * KIB;

/// A cache of 6 MiB, which has room for one film of 4 MiB and some openings.
fn small_cache(origin: &Origin, policy: &str) -> Proxy {
    Proxy::before(&origin.url())
        .set("policy", policy)
        .set("cache.size", "6MiB")
        .set("cache.block_size", "64KiB")
        .set("cache.opening_segments", 3)
        .set("cache.opening_share", "15%")
        .set("viewing.silence", "1h")
        .start()
}

/// Publishes a film and has it watched so many times.
#[track_caller]
fn watched(origin: &Origin, proxy: &Proxy, path: &str, length: usize, times: usize) -> Bytes {
    let film = origin.put(path, length);
    for _ in 0..times {
        proxy.watch(path, &film);
    }
    film
}

#[test]
fn segment_keeps_the_opening_at_once_and_the_rest_from_the_second_viewing() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 4 * MIB);
    let proxy = small_cache(&origin, "segment");

    let costs = [(); 3].map(|()| origin.cost_of(|| proxy.watch("/v.mp4", &film)));

    assert_eq!(costs, [film.len(), film.len() - OPENING, 0]);
}

#[test]
fn segment_counts_the_many_ranges_of_a_viewing_once() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 4 * MIB);
    let proxy = small_cache(&origin, "segment");

    for start in (0..film.len()).step_by(OPENING) {
        let range = start..start + OPENING;
        proxy
            .get("/v.mp4")
            .range(range.clone())
            .send()
            .assert_part(&film, range);
    }
    proxy.settle();

    assert_eq!(proxy.metric("strata_viewings_total"), 1);
    assert_eq!(
        origin.cost_of(|| proxy.watch("/v.mp4", &film)),
        film.len() - OPENING
    );
}

#[test]
fn viewers_are_told_apart_by_session_before_user_agent() {
    let origin = Origin::start();
    origin.put("/v.mp4", 4 * MIB);
    let proxy = small_cache(&origin, "segment");
    let start = |player| proxy.get("/v.mp4").range(0..OPENING).by(player);

    start("one player").send();
    start("another").send();
    assert_eq!(proxy.metric("strata_viewings_total"), 2);

    start("one player")
        .header("X-Playback-Session-Id", "a")
        .send();
    start("another").header("X-Playback-Session-Id", "a").send();
    assert_eq!(proxy.metric("strata_viewings_total"), 3);
}

#[test]
fn a_viewer_who_returns_after_a_silence_begins_a_new_viewing() {
    let origin = Origin::start();
    origin.put("/v.mp4", 4 * MIB);
    let proxy = Proxy::before(&origin.url())
        .set("viewing.silence", "1ms")
        .start();

    wait_until("a second viewing begins", || {
        proxy.get("/v.mp4").range(0..OPENING).send();
        proxy.metric("strata_viewings_total") > 1
    });
}

#[test]
fn segment_keeps_nothing_that_is_apart_from_the_cached_prefix() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 4 * MIB);
    let proxy = small_cache(&origin, "segment");
    proxy.watch("/v.mp4", &film);

    let second_half = 2 * MIB..4 * MIB;
    proxy
        .get("/v.mp4")
        .range(second_half.clone())
        .send()
        .assert_part(&film, second_half);
    proxy.settle();

    assert_eq!(
        origin.cost_of(|| proxy.watch("/v.mp4", &film)),
        film.len() - OPENING
    );
}

#[test]
fn segment_evicts_from_the_tail_of_the_colder_title() {
    let origin = Origin::start();
    let proxy = small_cache(&origin, "segment");
    let colder = watched(&origin, &proxy, "/colder.mp4", 4 * MIB, 2);

    let hotter = watched(&origin, &proxy, "/hotter.mp4", 2 * MIB, 2);

    assert_eq!(proxy.metric("strata_evictions_total"), 1);
    proxy.watch("/hotter.mp4", &hotter).assert_hit();
    let first_half = proxy.get("/colder.mp4").range(0..2 * MIB).send();
    first_half.assert_part(&colder, 0..2 * MIB).assert_hit();
    proxy
        .watch("/colder.mp4", &colder)
        .assert_forwarded("partial");
}

#[test]
fn no_policy_evicts_a_title_that_is_being_played() {
    for policy in ["segment", "lru", "prefix-suffix"] {
        let origin = Origin::start();
        let proxy = small_cache(&origin, policy);
        let playing = watched(&origin, &proxy, "/playing.mp4", 4 * MIB, 2);
        proxy
            .get("/playing.mp4")
            .range(0..MIB)
            .by("someone who goes on later")
            .send();

        let rival = watched(&origin, &proxy, "/rival.mp4", 4 * MIB, 3);

        proxy
            .watch("/rival.mp4", &rival)
            .assert_forwarded("partial");
        proxy.watch("/playing.mp4", &playing).assert_hit();
    }
}

#[test]
fn titles_seen_once_displace_a_favourite_under_lru_but_not_under_segment() {
    for (policy, favourite_stays) in [("segment", true), ("lru", false)] {
        let origin = Origin::start();
        let proxy = small_cache(&origin, policy);
        let favourite = watched(&origin, &proxy, "/favourite.mp4", 4 * MIB, 2);

        for path in ["/a.mp4", "/b.mp4"] {
            watched(&origin, &proxy, path, 4 * MIB, 1);
        }

        let again = proxy.watch("/favourite.mp4", &favourite);
        assert_eq!(again.is_hit(), favourite_stays, "{policy}");
    }
}

#[test]
fn segment_drops_the_least_recent_opening_as_a_unit() {
    let origin = Origin::start();
    let proxy = small_cache(&origin, "segment");
    let recalled = watched(&origin, &proxy, "/recalled.mp4", OPENING, 1);
    let forgotten = watched(&origin, &proxy, "/forgotten.mp4", OPENING, 1);

    for number in 0.. {
        watched(&origin, &proxy, &format!("/{number}.mp4"), OPENING, 1);
        proxy.watch("/recalled.mp4", &recalled).assert_hit();
        if proxy.metric("strata_evictions_total") > 0 {
            break;
        }
        assert!(number * OPENING < 6 * MIB, "the cache is past its size");
    }

    assert_eq!(
        origin.cost_of(|| proxy.watch("/forgotten.mp4", &forgotten)),
        OPENING
    );
}

#[test]
fn lru_keeps_whatever_is_read_and_drops_the_least_recent_title() {
    let origin = Origin::start();
    let proxy = small_cache(&origin, "lru");
    let recalled = watched(&origin, &proxy, "/recalled.mp4", 2 * MIB, 1);
    let forgotten = watched(&origin, &proxy, "/forgotten.mp4", 2 * MIB, 1);
    proxy.watch("/recalled.mp4", &recalled).assert_hit();

    let newcomer = watched(&origin, &proxy, "/newcomer.mp4", 2 * MIB, 1);

    proxy.watch("/newcomer.mp4", &newcomer).assert_hit();
    proxy.watch("/recalled.mp4", &recalled).assert_hit();
    assert_eq!(
        origin.cost_of(|| proxy.watch("/forgotten.mp4", &forgotten)),
        forgotten.len()
    );
}

#[test]
fn prefix_suffix_drops_a_suffix_and_keeps_its_prefix() {
    let origin = Origin::start();
    let proxy = small_cache(&origin, "prefix-suffix");
    let older = watched(&origin, &proxy, "/older.mp4", 4 * MIB, 1);

    let newer = watched(&origin, &proxy, "/newer.mp4", 4 * MIB, 1);

    proxy.watch("/newer.mp4", &newer).assert_hit();
    assert_eq!(
        origin.cost_of(|| proxy.watch("/older.mp4", &older)),
        older.len() - OPENING
    );
}
