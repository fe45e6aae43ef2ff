//! The default policy in the real daemon, and how well the simulator predicts it.

use std::fmt::Write;
use std::fs::{self, File};

use serde_json::Value;

use crate::support::{KIB, MIB, Nginx, Origin, Proxy};

/// It has room for two clips of 1 MiB, and not for three.
fn small_cache(origin: &Origin) -> Proxy {
    Proxy::before(&origin.url())
        .set("cache.size", "4MiB")
        .set("cache.block_size", "64KiB")
        .start()
}

#[test]
fn a_first_viewing_is_stored_and_a_crawl_does_not_displace_a_popular_title() {
    let origin = Origin::start();
    let (popular, proxy) = (origin.put("/popular.mp4", MIB), small_cache(&origin));
    assert_eq!(
        [(); 2].map(|()| origin.cost_of(|| proxy.watch("/popular.mp4", &popular))),
        [MIB, 0]
    );

    for path in (0..12).map(|number| format!("/{number}.mp4")) {
        proxy.watch(&path, &origin.put(&path, MIB));
    }

    assert_eq!(origin.cost_of(|| proxy.watch("/popular.mp4", &popular)), 0);
}

#[test]
fn viewings_of_a_title_that_was_refused_still_count_after_a_restart() {
    let origin = Origin::start();
    let mut proxy = small_cache(&origin);
    let watch = |proxy: &Proxy, path: &str, film: &[u8], times| {
        (0..times).for_each(|_| drop(proxy.watch(path, film)))
    };
    let [old, new] = ["/old.mp4", "/new.mp4"].map(|path| origin.put(path, 2 * MIB + 512 * KIB));
    watch(&proxy, "/old.mp4", &old, 4);
    watch(&proxy, "/new.mp4", &new, 3);
    assert_eq!(origin.cost_of(|| proxy.watch("/old.mp4", &old)), 0);

    proxy = proxy.restart();
    watch(&proxy, "/new.mp4", &new, 1);
    assert_eq!(origin.cost_of(|| proxy.watch("/old.mp4", &old)), 0);
    watch(&proxy, "/new.mp4", &new, 3);

    assert_eq!(origin.cost_of(|| proxy.watch("/new.mp4", &new)), 0);
}

#[test]
fn a_popular_middle_is_kept_without_what_comes_before_it() {
    let origin = Origin::start();
    let (film, proxy, scene) = (
        origin.put("/film.mp4", 40 * MIB),
        small_cache(&origin),
        MIB..2 * MIB,
    );
    let other = origin.put("/other.mp4", 2 * MIB + 512 * KIB);
    proxy.watch("/other.mp4", &other);
    let see = |viewer: &str| {
        proxy
            .get("/film.mp4")
            .range(scene.clone())
            .by(viewer)
            .send()
            .assert_part(&film, scene.clone());
        proxy.settle();
    };

    ["one", "two"].into_iter().for_each(see);

    assert_eq!(origin.cost_of(|| see("three")), 0);
    proxy
        .get("/film.mp4")
        .range(512 * KIB..MIB)
        .send()
        .assert_forwarded("miss");
}

#[test]
fn the_parts_of_a_popular_playlist_get_into_a_full_cache() {
    let origin = Origin::start();
    let (other, proxy) = (
        origin.put("/other.mp4", 2 * MIB + 512 * KIB),
        small_cache(&origin),
    );
    proxy.watch("/other.mp4", &other);
    let parts: Vec<_> = (0..6)
        .map(|number| origin.put(&format!("/{number}.ts"), 200 * KIB))
        .collect();
    let listed: String = (0..6)
        .map(|number| format!("#EXTINF:1,\n{number}.ts\n"))
        .collect();
    origin.put_text(
        "/v.m3u8",
        "application/vnd.apple.mpegurl",
        &format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n{listed}#EXT-X-ENDLIST\n"),
    );
    let play = |viewer: &str| {
        assert_eq!(proxy.get("/v.m3u8").by(viewer).send().status, 200);
        parts.iter().enumerate().for_each(|(number, part)| {
            _ = proxy
                .get(&format!("/{number}.ts"))
                .by(viewer)
                .send()
                .assert_whole(part)
        });
        proxy.settle();
    };

    ["one", "two"].into_iter().for_each(play);

    assert_eq!(origin.cost_of(|| play("three")), 0);
}

#[test]
fn zipf_viewings_take_less_than_under_slice_lru_and_as_much_as_the_simulator_says() {
    const VIEWINGS: usize = 1600;
    const WARMUP: usize = 600;
    let (mut random, folder) = (fastrand::Rng::with_seed(101), tempfile::tempdir().unwrap());
    let sizes: Vec<usize> = (0..400).map(|_| random.usize(2 * MIB..=6 * MIB)).collect();
    for (title, size) in sizes.iter().enumerate() {
        File::create(folder.path().join(format!("{title}.mp4")))
            .unwrap()
            .set_len(*size as u64)
            .unwrap();
    }
    let weights: Vec<f64> = (1..=400)
        .scan(0.0, |sum, rank| {
            *sum += f64::from(rank).powf(-0.8);
            Some(*sum)
        })
        .collect();
    let (origin, room) = (
        Nginx::serve(folder.path()),
        (sizes.iter().sum::<usize>() / 10).to_string(),
    );
    let proxy = Proxy::before(&origin.url())
        .set("cache.size", room.as_str())
        .start();

    let (mut trace, mut asked, mut before) = ("time,title,size,offset,length\n".to_owned(), 0, 0);
    for viewing in 0..VIEWINGS {
        if viewing == WARMUP {
            (asked, before) = (0, proxy.metric("strata_origin_bytes_total"));
        }
        let point = random.f64() * weights[399];
        let title = weights.partition_point(|sum| *sum < point);
        assert_eq!(
            proxy.get(&format!("/{title}.mp4")).send().body.len(),
            sizes[title]
        );
        asked += sizes[title];
        writeln!(trace, "{viewing},{title},{0},0,{0}", sizes[title]).unwrap();
    }
    proxy.settle();
    let fetched = (proxy.metric("strata_origin_bytes_total") - before) as f64;

    fs::write(proxy.setup.folder().join("trace.csv"), trace).unwrap();
    let simulated = proxy.setup.run(&[
        "sim",
        "--trace",
        "trace.csv",
        "--cache-size",
        &room,
        "--warmup",
        &WARMUP.to_string(),
        "--policy",
        "adaptive,slice-lru",
        "--json",
    ]);
    let simulated: Value = serde_json::from_str(&simulated).unwrap();
    let (hits, predicted) = (
        1.0 - fetched / asked as f64,
        simulated["byte_hit_ratio"].as_f64().unwrap(),
    );
    let of_slices = fetched / simulated["policies"][1]["origin_bytes"].as_f64().unwrap();
    println!(
        "byte hits {hits:.4}, simulated {predicted:.4}; origin bytes {of_slices:.3} of slice LRU's"
    );
    assert!(of_slices <= 0.85 && (hits - predicted).abs() <= 0.02);
}
