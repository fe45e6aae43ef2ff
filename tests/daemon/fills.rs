//! What a cold range costs: fills are shared, merged and bounded, and end with their viewers.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::time::Duration;
use std::{fs, thread};

use crate::support::{BLOCK, KIB, MIB, Origin, Proxy, Reply, Response, assert_same, wait_until};

/// The default `cache.read_ahead`.
const READ_AHEAD: usize = 4 * MIB;

#[test]
fn thirty_viewers_of_a_cold_file_share_one_fill_from_its_first_byte() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 2 * MIB);
    let all_but_one_byte = origin.hold("/v.mp4", 1..film.len());
    origin.script(|exchange| {
        // A distant origin, so that viewers arrive before its head does as well as after.
        thread::sleep(Duration::from_millis(50));
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    let together = Barrier::new(30);
    let begin = |viewer: usize| {
        together.wait();
        let mut download = proxy.get("/v.mp4").by(&viewer.to_string()).open();
        assert_same(download.read(1), &film[..1]);
        download
    };
    let downloads: Vec<_> = thread::scope(|scope| {
        let viewers: Vec<_> = (0..30)
            .map(|viewer| scope.spawn(move || begin(viewer)))
            .collect();
        viewers
            .into_iter()
            .map(|viewer| viewer.join().unwrap())
            .collect()
    });
    all_but_one_byte.open();

    for download in downloads {
        download.finish().assert_whole(&film);
    }
    assert_eq!(origin.requests().len(), 1);
    assert_eq!(origin.bytes_sent(), film.len());
}

#[test]
fn a_viewer_who_joins_a_fill_keeps_it_when_the_first_leaves() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 2 * MIB);
    let gate = origin.hold("/v.mp4", KIB..film.len());
    let proxy = Proxy::before(&origin.url()).start();
    let first = proxy.get("/v.mp4").by("first").open();
    let second = proxy.get("/v.mp4").by("second").open();

    drop(first);
    proxy.wait_for_metric("strata_connections", 1);
    gate.open();

    second.finish().assert_whole(&film);
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_range_far_into_a_cold_file_fetches_only_its_blocks() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 200 * MIB);
    let proxy = Proxy::before(&origin.url()).start();

    let far = 150 * MIB - 1000..150 * MIB + 1000;
    proxy
        .get("/v.mp4")
        .range(far.clone())
        .send()
        .assert_part(&film, far);

    proxy.settle();
    assert_eq!(origin.bytes_sent(), 2 * BLOCK);
}

#[test]
fn looking_for_a_trailing_moov_does_not_fetch_the_middle() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 200 * MIB);
    let proxy = Proxy::before(&origin.url()).start();

    for range in [0..KIB, film.len() - 100 * KIB..film.len(), 48..100 * KIB] {
        proxy
            .get("/v.mp4")
            .range(range.clone())
            .send()
            .assert_part(&film, range);
        proxy.settle();
    }

    assert_eq!(origin.bytes_sent(), 2 * BLOCK);
}

/// The most that the kernel buffers for one socket, by its setting of this `name`.
fn socket_buffer(name: &str) -> usize {
    let limits = fs::read_to_string(format!("/proc/sys/net/ipv4/{name}")).unwrap();
    limits.split_whitespace().last().unwrap().parse().unwrap()
}

/// Makes the file known, so that a viewer's request is not the first and is fetched in windows.
fn look_at(proxy: &Proxy, target: &str) {
    assert_eq!(proxy.get(target).range(0..BLOCK).send().status, 206);
    proxy.settle();
}

#[test]
fn read_ahead_is_bounded_while_a_viewer_pauses_and_ends_when_they_leave() {
    // Between the proxy and a viewer who does not read sit the kernel's send buffer, and a mebibyte
    // in hyper's queue and the viewer's own socket.
    let in_transit = socket_buffer("tcp_wmem") + MIB;
    for is_first in [false, true] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", 200 * MIB);
        let proxy = Proxy::before(&origin.url()).start();
        let mut bound = MIB + in_transit + READ_AHEAD;
        if is_first {
            // Its one transfer is held back by TCP, and so fills the sockets from the origin too.
            bound += socket_buffer("tcp_wmem") + socket_buffer("tcp_rmem");
        } else {
            look_at(&proxy, "/v.mp4");
        }

        let mut download = proxy.get("/v.mp4").open();
        assert_same(download.read(MIB), &film[..MIB]);
        origin.wait_for_quiet();
        drop(download);
        proxy.settle();

        assert!(
            origin.bytes_sent() <= bound,
            "{} bytes",
            origin.bytes_sent()
        );
        assert!(proxy.metric("strata_origin_bytes_total") <= MIB + in_transit + READ_AHEAD);
    }
}

#[test]
fn a_fill_stops_at_the_next_block_when_its_viewer_leaves() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 20 * MIB);
    let rest_of_block = origin.hold("/v.mp4", MIB + KIB..MIB + BLOCK);
    let _later_blocks = origin.hold("/v.mp4", MIB + BLOCK..film.len());
    let proxy = Proxy::before(&origin.url())
        .set("upstream.read_timeout", "1h")
        .start();
    let mut download = proxy.get("/v.mp4").open();
    download.read(MIB + KIB);

    drop(download);
    proxy.wait_for_metric("strata_connections", 0);
    rest_of_block.open();

    // Only a fill that gives up on the later blocks can end.
    proxy.settle();
    let fetched = 0..MIB + BLOCK;
    proxy
        .get("/v.mp4")
        .range(fetched.clone())
        .send()
        .assert_part(&film, fetched)
        .assert_hit();
}

#[test]
fn a_second_range_on_a_connection_does_not_wait_for_the_first_ones_fill() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 20 * MIB);
    let _rest_of_first_block = origin.hold("/v.mp4", 2 * KIB..BLOCK);
    let proxy = Proxy::before(&origin.url())
        .set("upstream.read_timeout", "1h")
        .start();
    let mut connection = proxy.connect();

    for range in [0..KIB, 10 * MIB..10 * MIB + KIB] {
        let response = proxy
            .get("/v.mp4")
            .range(range.clone())
            .send_over(&mut connection);
        response.assert_part(&film, range);
    }
}

#[test]
fn a_long_download_is_a_few_merged_ranges_on_kept_connections() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 64 * MIB);
    let proxy = Proxy::before(&origin.url()).start();
    look_at(&proxy, "/v.mp4");

    proxy.watch("/v.mp4", &film);

    assert_eq!(origin.bytes_sent(), film.len());
    let requests = origin.requests();
    assert!(
        requests.len() <= film.len() / (READ_AHEAD / 2),
        "{requests:#?}"
    );
    assert!(
        origin.connections() <= 4,
        "{} connections",
        origin.connections()
    );
    for request in requests {
        let range = request.range(film.len()).expect("a range");
        assert!(
            range.start % BLOCK == 0 && range.end % BLOCK == 0,
            "{range:?}"
        );
        assert!(range.len() <= READ_AHEAD, "{range:?}");
    }
}

/// Else the link would stand idle for a round trip after every range.
#[test]
fn the_next_range_is_asked_for_before_the_last_has_arrived() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 4 * READ_AHEAD);
    let end_of_first_range = origin.hold("/v.mp4", READ_AHEAD - 1..READ_AHEAD);
    let proxy = Proxy::before(&origin.url())
        .set("upstream.read_timeout", "1h")
        .start();
    look_at(&proxy, "/v.mp4");

    let mut download = proxy.get("/v.mp4").open();
    download.read(READ_AHEAD - 1);
    wait_until("a second range is asked for", || {
        origin.requests().len() > 2
    });
    end_of_first_range.open();

    download.finish().assert_whole(&film);
}

#[test]
fn only_the_gaps_between_cached_blocks_are_fetched() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 12 * BLOCK);
    let proxy = Proxy::before(&origin.url()).start();
    for block in [0, 6] {
        proxy
            .get("/v.mp4")
            .range(block * BLOCK..(block + 1) * BLOCK)
            .send();
        proxy.settle();
    }

    proxy.watch("/v.mp4", &film);

    let mut gaps: Vec<_> = origin.requests()[2..]
        .iter()
        .flat_map(|r| r.range(film.len()))
        .collect();
    gaps.sort_by_key(|gap| gap.start);
    assert_eq!(gaps, [BLOCK..6 * BLOCK, 7 * BLOCK..12 * BLOCK]);
}

#[test]
fn a_viewer_who_reads_on_has_the_next_segment_prefetched() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 20 * MIB);
    let proxy = Proxy::before(&origin.url()).start();

    proxy.get("/v.mp4").range(0..BLOCK).send();
    proxy.get("/v.mp4").range(BLOCK..2 * BLOCK).send();
    wait_until("more is fetched than was read", || {
        origin.bytes_sent() >= 4 * BLOCK
    });
    proxy.settle();

    let next = 2 * BLOCK..4 * BLOCK;
    proxy
        .get("/v.mp4")
        .range(next.clone())
        .send()
        .assert_part(&film, next)
        .assert_hit();
}

#[test]
fn only_part_of_a_long_segment_is_prefetched() {
    let origin = Origin::start();
    origin.put("/v.mp4", 128 * MIB);
    let proxy = Proxy::before(&origin.url()).start();
    let last_segment = 64 * MIB;

    proxy
        .get("/v.mp4")
        .range(last_segment - 2 * BLOCK..last_segment - BLOCK)
        .send();
    proxy
        .get("/v.mp4")
        .range(last_segment - BLOCK..last_segment)
        .send();
    wait_until("more is fetched than was read", || {
        origin.bytes_sent() > 2 * BLOCK
    });
    proxy.settle();

    assert!(
        origin.bytes_sent() <= 2 * BLOCK + READ_AHEAD,
        "{} bytes",
        origin.bytes_sent()
    );
}

const CROWD: usize = 12;

/// Has a crowd ask for `/v.mp4` while the origin holds back its first reply.
fn ask_in_a_crowd(
    origin: &Origin,
    amend: impl Fn(&mut Reply) + Send + Sync + 'static,
) -> Vec<Response> {
    let proxy = Arc::new(Proxy::before(&origin.url()).start());
    let (own, is_first) = (Arc::downgrade(&proxy), AtomicBool::new(true));
    origin.script(move |exchange| {
        if is_first.swap(false, Relaxed) {
            own.upgrade()
                .unwrap()
                .wait_for_metric("strata_active_viewings", CROWD);
        }
        amend(&mut exchange.reply);
        exchange.send()
    });
    thread::scope(|scope| {
        let calls = (0..CROWD).map(|viewer| proxy.get("/v.mp4").by(&viewer.to_string()));
        let viewers: Vec<_> = calls.map(|call| scope.spawn(|| call.send())).collect();
        viewers
            .into_iter()
            .map(|viewer| viewer.join().unwrap())
            .collect()
    })
}

#[test]
fn a_reply_that_is_stale_on_arrival_serves_all_who_came_before_it_was_asked_for() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", KIB);
    origin.set_header("/v.mp4", "Cache-Control", "max-age=60");
    origin.set_header("/v.mp4", "Age", "100");

    for response in ask_in_a_crowd(&origin, |_| ()) {
        response.assert_whole(&film);
    }

    // The last of them may have been counted a moment before it took its place.
    assert!(origin.requests().len() <= 3, "{:?}", origin.requests());
}

#[test]
fn viewers_do_not_queue_for_replies_that_cannot_be_shared() {
    let origin = Origin::start();
    let asked = AtomicUsize::new(0);

    let responses = ask_in_a_crowd(&origin, move |reply| {
        *reply = Reply::new(403, "not you");
        if asked.fetch_add(1, Relaxed) >= 3 {
            wait_until("all have asked", || asked.load(Relaxed) == CROWD);
        }
    });

    assert!(responses.iter().all(|response| response.status == 403));
}
