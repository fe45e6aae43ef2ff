//! Conditional requests (RFC 9110 section 13), from viewers and to the origin.

use crate::support::{BLOCK, MIB, Origin, Proxy, assert_contains};

const MODIFIED: &str = "Wed, 01 Jan 2020 00:00:00 GMT";
const EARLIER: &str = "Tue, 01 Jan 2019 00:00:00 GMT";

/// Asks for the first 100 bytes under each condition, cold and then warm, and expects its status.
#[track_caller]
fn expect(cases: &[(&str, &str, u16)]) {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    for (number, &(name, value, status)) in cases.iter().enumerate() {
        let path = format!("/{number}.mp4");
        let film = origin.put(&path, MIB);
        origin.set_header(&path, "ETag", "\"now\"");
        origin.set_header(&path, "Last-Modified", MODIFIED);

        for cache in ["cold", "warm"] {
            let response = proxy.get(&path).range(0..100).header(name, value).send();
            assert_eq!(response.status, status, "{name}: {value}, {cache}");
            match status {
                200 => _ = response.assert_whole(&film),
                206 => _ = response.assert_part(&film, 0..100),
                304 => assert_eq!(response.header("etag"), "\"now\""),
                _ => {}
            }
            proxy.watch(&path, &film);
        }
    }
}

#[test]
fn if_range_gets_the_range_when_it_matches_and_else_the_whole_file() {
    expect(&[
        ("If-Range", "\"now\"", 206),
        ("If-Range", MODIFIED, 206),
        ("If-Range", "\"before\"", 200),
        ("If-Range", "W/\"now\"", 200),
        ("If-Range", EARLIER, 200),
    ]);
}

#[test]
fn a_viewer_who_has_the_present_version_gets_304() {
    expect(&[
        ("If-None-Match", "\"now\"", 304),
        ("If-None-Match", "\"before\", W/\"now\"", 304),
        ("If-None-Match", "*", 304),
        ("If-None-Match", "\"before\"", 206),
        ("If-Modified-Since", MODIFIED, 304),
        ("If-Modified-Since", EARLIER, 206),
    ]);
}

#[test]
fn a_failed_precondition_gets_412() {
    expect(&[
        ("If-Match", "\"now\"", 206),
        ("If-Match", "\"before\"", 412),
        ("If-Unmodified-Since", MODIFIED, 206),
        ("If-Unmodified-Since", EARLIER, 412),
    ]);
}

#[test]
fn a_stale_file_is_confirmed_and_not_fetched_again() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    origin.set_header("/v.mp4", "Cache-Control", "max-age=0");
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4", &film);

    let again = proxy.watch("/v.mp4", &film);

    assert_contains(again.cache_status(), "fwd=stale; fwd-status=304");
    assert_eq!(origin.bytes_sent(), MIB);
}

#[test]
fn a_stale_file_gives_way_to_its_new_version() {
    let origin = Origin::start();
    let old = origin.put("/v.mp4", MIB);
    origin.set_header("/v.mp4", "Cache-Control", "max-age=0");
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4", &old);

    let new = origin.put("/v.mp4", MIB);

    proxy.watch("/v.mp4", &new).assert_forwarded("stale");
    proxy.watch("/v.mp4", &new).assert_hit();
}

#[test]
fn a_failed_if_range_gets_the_whole_of_a_file_that_has_no_validator() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 4 * BLOCK);
    origin.remove_validators("/v.mp4");
    let proxy = Proxy::before(&origin.url()).start();

    let call = proxy.get("/v.mp4").header("If-Range", "\"old\"");

    call.range(0..1).send().assert_whole(&film);
}

#[test]
fn the_origin_judges_a_precondition_on_what_is_not_stored() {
    let origin = Origin::start();
    origin.put("/v.mp4", 1);
    origin.set_header("/v.mp4", "Cache-Control", "private");
    let proxy = Proxy::before(&origin.url()).start();

    proxy.get("/v.mp4").header("If-Match", "\"old\"").send();

    assert_eq!(
        origin.last_request().headers.get("if-match"),
        Some("\"old\"")
    );
}

#[test]
fn only_if_cached_goes_by_the_blocks_that_are_wanted() {
    let origin = Origin::start();
    origin.put("/v.mp4", 4 * BLOCK);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.get("/v.mp4").range(0..BLOCK).send();

    let statuses = [0..1, 3 * BLOCK..4 * BLOCK].map(|range| {
        let call = proxy
            .get("/v.mp4")
            .header("Cache-Control", "only-if-cached");
        call.range(range).send().status
    });

    assert_eq!(statuses, [206, 504]);
}
