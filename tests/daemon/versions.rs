//! Files change at the origin, and no response holds bytes of two versions.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use serde_json::json;

use crate::support::{BLOCK, MIB, Origin, Proxy, Reply, assert_same, wait_until};

/// Longer than the read-ahead, so that it takes several transfers.
const LENGTH: usize = 6 * MIB;

#[test]
fn a_file_replaced_between_two_blocks_cuts_the_response_and_the_retry_is_whole() {
    for new_length in [LENGTH, LENGTH + 1, 10] {
        let origin = Origin::start();
        let old = origin.put("/v.mp4", LENGTH);
        let gate = origin.hold("/v.mp4", BLOCK..LENGTH);
        let proxy = Proxy::before(&origin.url()).start();
        // A cold file would come in one transfer.
        proxy.get("/v.mp4").range(0..10).send();
        let mut download = proxy.get("/v.mp4").open();
        wait_until("the next block is on its way", || {
            origin.requests().len() > 1
        });
        download.read(BLOCK);

        let new = origin.put("/v.mp4", new_length);
        gate.open();

        let (response, ending) = download.salvage();
        assert!(ending.is_err());
        assert_same(&response.body, &old[..response.body.len()]);
        proxy.watch("/v.mp4", &new);
        let start = || proxy.get("/v.mp4").range(0..10).send();
        assert_eq!(
            origin.cost_of(|| start().assert_part(&new, 0..10).status),
            0
        );
    }
}

#[test]
fn a_replacement_found_before_the_first_byte_costs_the_viewer_nothing() {
    let origin = Origin::start();
    origin.put("/v.mp4", LENGTH);
    let proxy = Proxy::before(&origin.url()).start();
    let old = proxy.get("/v.mp4").range(0..10).send();

    let new = origin.put("/v.mp4", LENGTH);

    let resumed = proxy.get("/v.mp4").range(MIB..2 * MIB);
    let resumed = resumed.header("If-Range", old.header("etag")).send();
    resumed.assert_whole(&new);
    assert_ne!(resumed.header("etag"), old.header("etag"));
}

#[test]
fn a_file_deleted_at_the_origin_takes_its_cached_part_with_it() {
    let origin = Origin::start();
    origin.put("/v.mp4", LENGTH);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.get("/v.mp4").range(0..10).send();

    origin.script(|exchange| {
        exchange.reply = Reply::new(404, "gone");
        exchange.send()
    });

    for range in [MIB..MIB + 10, 0..10] {
        assert_eq!(proxy.get("/v.mp4").range(range).send().status, 404);
    }
}

/// Servers behind one address, each with a tag of its own for the same file.
fn origin_with_many_tags() -> Origin {
    let origin = Origin::start();
    let server = AtomicUsize::new(0);
    origin.script(move |exchange| {
        let tag = format!("\"inode-{}\"", server.fetch_add(1, Relaxed));
        exchange.reply.headers.set("ETag", tag);
        exchange.send()
    });
    origin
}

#[test]
fn replies_with_different_tags_are_not_combined() {
    let origin = origin_with_many_tags();
    let film = origin.put("/v.mp4", LENGTH);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.get("/v.mp4").range(0..10).send();
    proxy.settle();

    assert!(proxy.get("/v.mp4").open().try_finish().is_err());

    proxy.watch("/v.mp4", &film);
}

#[test]
fn an_origin_can_be_trusted_on_length_and_date() {
    let origin = origin_with_many_tags();
    let film = origin.put("/v.mp4", LENGTH);
    let trusted = json!([{ "url": origin.url(), "trust_length_and_date": true }]);
    let proxy = Proxy::before_all(trusted).start();
    proxy.get("/v.mp4").range(0..10).send();

    proxy.watch("/v.mp4", &film);

    let confirm = || proxy.get("/v.mp4").header("Cache-Control", "no-cache");
    assert_eq!(origin.cost_of(|| confirm().send()), 0);
    let new = origin.put("/v.mp4", LENGTH);
    confirm().send().assert_whole(&new);
}

#[test]
fn without_a_strong_validator_each_response_comes_from_one_transfer() {
    let young = "Fri, 01 Jan 2100 00:00:00 GMT";
    for weak in [
        None,
        Some(("ETag", "W/\"same\"")),
        Some(("Last-Modified", young)),
    ] {
        let origin = Origin::start();
        let put = || {
            let film = origin.put("/v.mp4", LENGTH);
            origin.remove_validators("/v.mp4");
            weak.inspect(|(name, value)| origin.set_header("/v.mp4", name, value));
            film
        };
        let old = put();
        let proxy = Proxy::before(&origin.url()).start();
        let start = proxy.get("/v.mp4").range(0..10).send();
        start.assert_part(&old, 0..10);
        proxy.settle();

        let new = put();

        proxy.watch("/v.mp4", &new);
        proxy.watch("/v.mp4", &new).assert_hit();
    }
}

#[test]
fn a_transfer_without_a_validator_is_not_resumed() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    origin.remove_validators("/v.mp4");
    origin.script(|exchange| exchange.send_only(BLOCK).and_then(|()| exchange.hang_up()));
    let proxy = Proxy::before(&origin.url()).start();

    let cut = proxy.get("/v.mp4").try_open().and_then(|d| d.try_finish());

    assert!(cut.is_err());
    assert_eq!(proxy.metric("strata_origin_retries_total"), 0);
    origin.script(|exchange| exchange.send());
    proxy.watch("/v.mp4", &film);
}

#[test]
fn a_viewers_look_at_the_tail_does_not_cut_their_play_of_a_file_without_a_validator() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 48 * MIB);
    origin.remove_validators("/v.mp4");
    let proxy = Proxy::before(&origin.url())
        .set("cache.size", "8MiB")
        .start();
    let mut playing = proxy.get("/v.mp4").open();
    playing.read(12 * MIB);
    origin.wait_for_quiet();

    let tail = 47 * MIB..48 * MIB;
    proxy
        .get("/v.mp4")
        .range(tail.clone())
        .send()
        .assert_part(&film, tail);

    playing.finish().assert_whole(&film);
}
