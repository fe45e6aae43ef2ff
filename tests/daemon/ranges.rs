//! The ranges that players ask for, from a cold cache and a warm one.

use crate::support::{BLOCK, MIB, Origin, Proxy};

/// Ends in the middle of a block.
const LENGTH: usize = MIB + 12_345;

#[test]
fn every_form_of_range_gets_206_with_a_numeric_total() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    let forms = [
        ("0-1".to_owned(), 0..2),
        ("0-".to_owned(), 0..LENGTH),
        ("-500".to_owned(), LENGTH - 500..LENGTH),
        (format!("-{}", LENGTH + 1), 0..LENGTH),
        (format!("1000-{}", 100 * LENGTH), 1000..LENGTH),
        (format!("1000-{}", u64::MAX), 1000..LENGTH),
        (format!("{}-", LENGTH - 1), LENGTH - 1..LENGTH),
        (format!("{}-{BLOCK}", BLOCK - 1), BLOCK - 1..BLOCK + 1),
    ];
    for (number, (form, range)) in forms.into_iter().enumerate() {
        let path = format!("/{number}.mp4");
        let film = origin.put(&path, LENGTH);
        let ask = || {
            proxy
                .get(&path)
                .header("Range", &format!("bytes={form}"))
                .send()
        };

        ask()
            .assert_part(&film, range.clone())
            .assert_forwarded("uri-miss");
        proxy.settle();
        ask().assert_part(&film, range).assert_hit();
    }
}

#[test]
fn a_start_at_or_past_the_end_gets_416_with_the_length() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    for start in [LENGTH, LENGTH + 1, 100 * LENGTH] {
        let path = format!("/{start}.mp4");
        let film = origin.put(&path, LENGTH);
        for _cold_then_warm in 0..2 {
            let response = proxy
                .get(&path)
                .header("Range", &format!("bytes={start}-"))
                .send();
            assert_eq!(response.status, 416);
            assert_eq!(
                response.header("content-range"),
                format!("bytes */{LENGTH}")
            );
            proxy.watch(&path, &film);
        }
    }
}

#[test]
fn a_range_that_cannot_be_understood_is_ignored() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", LENGTH);
    let proxy = Proxy::before(&origin.url()).start();

    for range in ["frames=0-10", "bytes=first-last"] {
        proxy
            .get("/v.mp4")
            .header("Range", range)
            .send()
            .assert_whole(&film);
    }
}

#[test]
fn a_plain_get_after_a_range_is_the_whole_file() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", LENGTH);
    let proxy = Proxy::before(&origin.url()).start();
    let middle = BLOCK + 10..BLOCK + 20;
    proxy
        .get("/v.mp4")
        .range(middle.clone())
        .send()
        .assert_part(&film, middle);
    proxy.settle();

    let whole = proxy.watch("/v.mp4", &film);

    whole.assert_forwarded("partial");
    assert_eq!(whole.headers.get("content-range"), None);
    assert_eq!(origin.bytes_sent(), LENGTH, "each block is fetched once");
}

#[test]
fn head_describes_the_file_without_fetching_it() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", LENGTH);
    let proxy = Proxy::before(&origin.url()).start();
    let mut connection = proxy.connect();

    for _cold_then_warm in 0..2 {
        let head = proxy.call("HEAD", "/v.mp4").send_over(&mut connection);
        assert_eq!(head.status, 200);
        assert_eq!(head.header("content-length"), LENGTH.to_string());
        assert_eq!(head.header("content-type"), "video/mp4");
        assert_eq!(head.header("accept-ranges"), "bytes");
    }

    assert_eq!(origin.requests().len(), 1);
    assert!(origin.bytes_sent() <= 1);
    // A body after either head would be taken for this response.
    proxy
        .get("/v.mp4")
        .send_over(&mut connection)
        .assert_whole(&film);
}

#[test]
fn files_that_end_around_a_block_boundary_are_exact() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    for length in [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 4 * BLOCK] {
        let path = format!("/{length}.mp4");
        let file = origin.put(&path, length);
        proxy.watch(&path, &file);
        proxy.watch(&path, &file).assert_hit();
    }
}
