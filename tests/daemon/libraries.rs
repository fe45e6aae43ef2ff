//! Libraries of HLS parts: what each costs on disk, and what a hit costs beyond the limits on open
//! files and loaded objects.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use rustix::fs::{Advice, fadvise};

use crate::support::films::{HLS, playlist};
use crate::support::{BLOCK, KIB, MIB, Origin, Proxy, wait_until};

/// Publishes `/index.m3u8` and its parts, and returns the parts with their paths.
fn put_title(origin: &Origin, parts: usize, size: usize) -> Vec<(String, Bytes)> {
    origin.put_text("/index.m3u8", HLS, &playlist(parts, 4));
    let put = |path: String| (path.clone(), origin.put(&path, size));
    (0..parts).map(|part| put(format!("/{part}.ts"))).collect()
}

fn watch_title(proxy: &Proxy, parts: &[(String, Bytes)]) {
    let mut connection = proxy.connect();
    proxy.get("/index.m3u8").send_over(&mut connection);
    for (path, part) in parts {
        let response = proxy.get(path).send_over(&mut connection);
        response.assert_whole(part);
    }
    drop(connection);
    proxy.settle();
}

/// The bytes that the daemon has copied out of files. `sendfile` counts as reading and as writing.
fn bytes_copied(proxy: &Proxy) -> i64 {
    let counts = fs::read_to_string(format!("/proc/{}/io", proxy.process.id())).unwrap();
    let count = |name| {
        let value = counts.lines().find_map(|line| line.strip_prefix(name));
        value.unwrap().parse::<i64>().unwrap()
    };
    count("rchar: ") - count("wchar: ")
}

#[test]
fn a_part_takes_two_inodes_whatever_its_size_and_whether_or_not_that_is_named() {
    for size in [200_000, 1_000_000, 9 * MIB] {
        for is_chunked in [false, true] {
            let origin = Origin::start();
            let parts = put_title(&origin, 3, size);
            if is_chunked {
                origin.script(|exchange| {
                    exchange.answer_as_if(None);
                    exchange.send_chunked()
                });
            }
            let proxy = Proxy::before(&origin.url()).start();

            watch_title(&proxy, &parts);

            // The playlist has two as well.
            assert_eq!(proxy.setup.object_files().len(), 2 * (parts.len() + 1));
            assert!(proxy.metric("strata_cache_bytes") < 3 * size + 100 * KIB);
            let proxy = proxy.restart();
            for (path, part) in &parts {
                proxy.watch(path, part).assert_hit();
            }
        }
    }
}

#[test]
fn plain_files_and_single_file_renditions_keep_their_doubling_segments() {
    for (path, is_listed, files) in [
        ("/film.mp4", false, 4),
        ("/0.ts", true, 4 + 2),
        // No manifest has named it, but it looks like a part.
        ("/0.ts", false, 2),
    ] {
        let origin = Origin::start();
        origin.put_text("/index.m3u8", HLS, &playlist(1, 4));
        let proxy = Proxy::before(&origin.url()).start();
        if is_listed {
            proxy.get("/index.m3u8").send();
        }

        proxy.watch(path, &origin.put(path, 4 * BLOCK));

        assert_eq!(proxy.setup.object_files().len(), files, "{path}");
    }
}

#[test]
fn a_part_is_not_checksummed_again_after_its_file_is_closed_and_its_object_unloaded() {
    let origin = Origin::start();
    let parts = put_title(&origin, 12, MIB);
    let proxy = Proxy::before(&origin.url())
        .set("cache.max_open_files", 1)
        .set("cache.max_loaded_objects", 1)
        .start();
    watch_title(&proxy, &parts);
    let proxy = proxy.restart();
    let copied_by_a_viewing = || {
        let before = bytes_copied(&proxy);
        assert_eq!(origin.cost_of(|| watch_title(&proxy, &parts)), 0);
        bytes_copied(&proxy) - before
    };

    let (first, second) = (copied_by_a_viewing(), copied_by_a_viewing());

    assert!(first > 11 * MIB as i64, "{first} bytes");
    assert!(second < MIB as i64 / 4, "{second} bytes");
}

#[test]
fn parts_that_have_left_the_page_cache_come_back_without_a_second_checksum() {
    for size in [100_000, 1_000_000, 3 * MIB] {
        let origin = Origin::start();
        let parts = put_title(&origin, 10, size);
        let proxy = Proxy::before(&origin.url()).start();
        watch_title(&proxy, &parts);
        watch_title(&proxy, &parts);
        for path in proxy.setup.object_files() {
            let file = File::open(path).unwrap();
            file.sync_all().unwrap();
            fadvise(file, 0, None, Advice::DontNeed).unwrap();
        }
        // For up to two seconds, a page that was seen in the page cache is taken to be there.
        std::thread::sleep(std::time::Duration::from_secs(2));
        let before = bytes_copied(&proxy);

        assert_eq!(origin.cost_of(|| watch_title(&proxy, &parts)), 0);

        assert!(bytes_copied(&proxy) - before < size as i64);
    }
}

#[test]
fn a_closed_file_that_somebody_has_changed_is_checksummed_again() {
    for loaded_objects in [1, 100] {
        let origin = Origin::start();
        let parts = put_title(&origin, 4, 2 * BLOCK);
        let proxy = Proxy::before(&origin.url())
            .set("cache.max_open_files", 1)
            .set("cache.max_loaded_objects", loaded_objects)
            .start();
        watch_title(&proxy, &parts);
        watch_title(&proxy, &parts);

        for path in proxy.setup.object_files() {
            let file = File::options().write(true).open(path).unwrap();
            if file.metadata().unwrap().len() > BLOCK as u64 {
                file.write_all_at(b"rot", 2 * BLOCK as u64).unwrap();
            }
        }

        assert_eq!(origin.cost_of(|| watch_title(&proxy, &parts)), 4 * BLOCK);
        assert_eq!(proxy.metric("strata_corrupt_blocks_total"), 4);
    }
}

#[test]
fn a_library_of_ten_times_the_limit_on_open_files_is_all_hits() {
    let origin = Origin::start();
    let parts = put_title(&origin, 640, 40 * KIB);
    let setup = Proxy::before(&origin.url()).set("link.rate", "1G");
    let proxy = setup.run_by(&["prlimit", "--nofile=64"]).start();
    watch_title(&proxy, &parts);

    assert_eq!(origin.cost_of(|| watch_title(&proxy, &parts)), 0);

    assert_eq!(proxy.metric("strata_disk_errors_total"), 0);
    assert_eq!(proxy.metric("strata_requests_total{outcome=\"error\"}"), 0);
}

#[test]
fn files_that_are_read_take_the_places_of_idle_ones() {
    let origin = Origin::start();
    let setup = Proxy::before(&origin.url());
    let proxy = setup.set("cache.max_open_files", 1).start();
    let [idle, busy] = [("/idle.mp4", KIB), ("/busy.mp4", BLOCK)];
    for (path, size) in [idle, busy] {
        let film = origin.put(path, size);
        proxy.watch(path, &film);
        proxy.watch(path, &film).assert_hit();
    }

    wait_until("the busy file is the open one", || {
        proxy.get(busy.0).send().assert_hit();
        proxy.settle();
        let open = fs::read_dir(format!("/proc/{}/fd", proxy.process.id())).unwrap();
        let mut open = open.filter_map(|link| fs::metadata(link.ok()?.path()).ok());
        open.any(|file| file.len() == (BLOCK + 4096) as u64)
    });
}
