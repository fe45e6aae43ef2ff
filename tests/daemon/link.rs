//! The link's rate: one total for all that comes from the origin, and none for hits.
//!
//! A busy machine only makes transfers slower, so no test here puts an upper bound on time.

use std::thread;
use std::time::Instant;

use crate::support::{MIB, Origin, Proxy};

#[test]
fn misses_and_relayed_replies_share_one_rate() {
    let origin = Origin::start();
    let files = ["/a.mp4", "/b.mp4", "/c.mp4", "/private.mp4"]
        .map(|path| (path, origin.put(path, 500_000)));
    origin.set_header("/private.mp4", "Cache-Control", "no-store");
    let proxy = Proxy::before(&origin.url()).start_with(&["serve", "--link-rate", "16Mbit"]);

    let start = Instant::now();
    thread::scope(|scope| {
        for (path, file) in &files {
            scope.spawn(|| _ = proxy.get(path).send().assert_whole(file));
        }
    });

    // Two megabytes take a second, less the link's burst. Any three of the files take 0.75 s.
    assert!(start.elapsed().as_secs_f64() > 0.9, "{:?}", start.elapsed());
    assert_eq!(proxy.metric("strata_link_rate_bytes_per_second"), 2_000_000);
}

#[test]
fn a_hit_beside_misses_does_not_wait_for_the_link() {
    let origin = Origin::start();
    let hot = origin.put("/hot.mp4", 8 * MIB);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/hot.mp4", &hot);
    // At this rate the hot file would take a quarter of an hour.
    let proxy = proxy.stop().set("link.rate", "80k").start();
    let _misses = ["/a.mp4", "/b.mp4", "/c.mp4"].map(|path| {
        origin.put(path, 8 * MIB);
        let mut download = proxy.get(path).open();
        download.read(1);
        download
    });

    proxy.get("/hot.mp4").send().assert_whole(&hot).assert_hit();

    assert!(proxy.metric("strata_origin_bytes_total") < MIB);
}
