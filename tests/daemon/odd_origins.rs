//! Origins that get ranges wrong, or fail on the way. Viewers get exact bytes all the same.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::support::{BLOCK, Exchange, KIB, MIB, Origin, Proxy, Reply, assert_same, wait_until};

type Oddity = fn(&mut Exchange) -> io::Result<()>;

const SMALL_BLOCK: usize = 4 * KIB;
const WINDOW: usize = 4 * SMALL_BLOCK;

/// Files of awkward lengths are read in every way, cold and then warm, from an origin with
/// `oddity`: once with its validators, and once without any.
fn is_survived(oddity: Oddity) {
    read_in_every_way(oddity, false);
}

/// A 200 that ends just where the range does may be a part or the whole. Where it can be neither
/// measured nor resumed, a plain GET is visibly cut, and its retry is whole.
fn is_survived_with_a_retry(oddity: Oddity) {
    read_in_every_way(oddity, true);
}

fn read_in_every_way(oddity: Oddity, may_cut: bool) {
    for has_validators in [true, false] {
        let origin = Origin::start();
        origin.script(oddity);
        let proxy = Proxy::before(&origin.url())
            .set("cache.block_size", SMALL_BLOCK)
            .set("cache.read_ahead", WINDOW)
            .set("upstream.retries", 1)
            .start();

        for length in [1, SMALL_BLOCK, WINDOW, 3 * WINDOW + 5] {
            let middle = length / 2..length / 2 + length.div_ceil(8);
            let reads = [None, Some(0..1), Some(middle), Some(length - 1..length)];
            for first in 0..reads.len() {
                let path = format!("/{length}-{first}.mp4");
                let film = origin.put(&path, length);
                if !has_validators {
                    origin.remove_validators(&path);
                }
                if may_cut && !has_validators && reads[first].is_none() {
                    let attempt = proxy.get(&path).try_open().and_then(|d| d.try_finish());
                    attempt
                        .iter()
                        .for_each(|whole| _ = whole.assert_whole(&film));
                }
                for read in reads.iter().cycle().skip(first).take(reads.len()) {
                    println!("{read:?} of {path}, validators: {has_validators}");
                    assert_exact(&proxy, &path, &film, read.clone());
                }
            }
        }
    }
}

#[track_caller]
fn assert_exact(proxy: &Proxy, path: &str, film: &[u8], range: Option<Range<usize>>) {
    let call = proxy.get(path);
    match range {
        Some(range) => _ = call.range(range.clone()).send().assert_part(film, range),
        None => _ = call.send().assert_whole(film),
    }
}

/// Answers a range with the one that `change` makes of it.
fn send_other_range(
    exchange: &mut Exchange,
    change: fn(Range<usize>) -> Range<usize>,
) -> io::Result<()> {
    if exchange.reply.status == 206 {
        exchange.answer_as_if(Some(change(exchange.reply.range())));
    }
    exchange.send()
}

fn relabel(exchange: &mut Exchange, label: impl Fn(&str) -> String) {
    let headers = &mut exchange.reply.headers;
    if let Some(label) = headers.get("content-range").map(label) {
        headers.set("Content-Range", label);
    }
}

fn label_as_whole(exchange: &mut Exchange) {
    if exchange.reply.status == 206 {
        exchange.reply.status = 200;
        exchange.reply.headers.remove("Content-Range");
    }
}

#[test]
fn ranges_that_are_shorter_than_asked() {
    is_survived(|exchange| send_other_range(exchange, |r| r.start..r.end.min(r.start + 3000)));
}

#[test]
fn ranges_that_are_longer_than_asked() {
    is_survived(|exchange| send_other_range(exchange, |r| r.start..r.end + 5000));
}

#[test]
fn ranges_that_start_early() {
    is_survived(|exchange| send_other_range(exchange, |r| r.start.saturating_sub(100)..r.end));
}

#[test]
fn ranges_that_start_late() {
    is_survived(|exchange| send_other_range(exchange, |r| r.start + 1..r.end + 1));
}

#[test]
fn ranges_that_are_always_the_first() {
    is_survived(|exchange| send_other_range(exchange, |r| 0..r.len()));
}

#[test]
fn ranges_that_are_ignored() {
    is_survived(|exchange| {
        exchange.answer_as_if(None);
        exchange.send()
    });
}

#[test]
fn ranges_that_are_ignored_and_no_length_named() {
    is_survived_with_a_retry(|exchange| {
        exchange.answer_as_if(None);
        exchange.send_chunked()
    });
}

#[test]
fn ranges_in_chunks() {
    is_survived(|exchange| exchange.send_chunked());
}

#[test]
fn ranges_without_a_total() {
    is_survived(|exchange| {
        relabel(exchange, |label| {
            format!("{}/*", label.split_once('/').unwrap().0)
        });
        exchange.send()
    });
}

#[test]
fn ranges_whose_label_contradicts_their_length() {
    is_survived(|exchange| {
        relabel(exchange, |_| "bytes 0-99998/99999".into());
        exchange.send()
    });
}

#[test]
fn ranges_without_a_label() {
    is_survived(|exchange| {
        exchange.reply.headers.remove("Content-Range");
        exchange.send()
    });
}

#[test]
fn ranges_with_a_label_and_status_200() {
    is_survived(|exchange| {
        if exchange.reply.status == 206 {
            exchange.reply.status = 200;
        }
        exchange.send()
    });
}

#[test]
fn ranges_that_pass_for_the_whole() {
    is_survived(|exchange| {
        label_as_whole(exchange);
        exchange.send()
    });
}

#[test]
fn ranges_that_pass_for_the_whole_and_name_no_length() {
    is_survived_with_a_retry(|exchange| {
        label_as_whole(exchange);
        exchange.send_chunked()
    });
}

#[test]
fn ranges_that_pass_for_the_whole_and_no_head_to_tell() {
    is_survived(|exchange| {
        label_as_whole(exchange);
        if exchange.request.method == "HEAD" {
            exchange.reply = Reply::new(405, "");
        }
        exchange.send()
    });
}

/// 416 for a range that ends past the end, with the length or without.
fn refuse_late_ends(exchange: &mut Exchange, names_length: bool) -> io::Result<()> {
    let asked = exchange.request.range(usize::MAX);
    let length = exchange.reply.range().end;
    if asked.is_some_and(|asked| length < asked.end && asked.end < usize::MAX) {
        exchange.reply = Reply::new(416, "");
        if names_length {
            let label = format!("bytes */{length}");
            exchange.reply.headers.set("Content-Range", label);
        }
    }
    exchange.send()
}

#[test]
fn a_416_for_a_range_that_merely_ends_late() {
    is_survived(|exchange| refuse_late_ends(exchange, true));
    is_survived(|exchange| refuse_late_ends(exchange, false));
}

#[test]
fn connections_that_close_after_each_reply_without_warning() {
    is_survived(|exchange| exchange.send().and_then(|()| exchange.hang_up()));
}

#[test]
fn an_origin_that_ignores_ranges_is_read_once_from_the_start() {
    for is_chunked in [false, true] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", 10 * MIB);
        origin.script(move |exchange| {
            exchange.answer_as_if(None);
            if is_chunked {
                exchange.send_chunked()
            } else {
                exchange.send()
            }
        });
        let proxy = Proxy::before(&origin.url()).start();

        assert_exact(&proxy, "/v.mp4", &film, Some(0..2));
        proxy.settle();

        let late = 9 * MIB..9 * MIB + 10;
        let response = proxy.get("/v.mp4").range(late.clone()).send();
        response.assert_part(&film, late).assert_hit();
        assert_eq!(origin.requests().len(), 1);
    }
}

#[test]
fn a_transfer_that_drops_or_hangs_is_resumed_where_it_stopped() {
    for hangs in [false, true] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", MIB);
        origin.script(move |exchange| {
            let is_cut = exchange.reply.body.len() > 400_000;
            exchange.send_only(400_000)?;
            match (is_cut, hangs) {
                (false, _) => Ok(()),
                (true, true) => exchange.fall_silent(),
                (true, false) => exchange.hang_up(),
            }
        });
        let proxy = Proxy::before(&origin.url())
            .set("upstream.read_timeout", "500ms")
            .start();

        proxy.watch("/v.mp4", &film);

        let resumed = origin.last_request().range(film.len());
        assert_eq!(resumed, Some(800_000..film.len()));
        assert_eq!(proxy.metric("strata_cut_responses_total"), 0);
    }
}

#[test]
fn retries_are_bounded_and_then_the_response_is_visibly_cut() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    origin.script(|exchange| {
        exchange.send_only(BLOCK.saturating_sub(exchange.reply.offset))?;
        exchange.hang_up()
    });
    let proxy = Proxy::before(&origin.url())
        .set("upstream.retries", 2)
        .start();

    let (response, ending) = proxy.get("/v.mp4").open().salvage();

    assert!(ending.is_err());
    assert_same(&response.body, &film[..response.body.len()]);
    assert_eq!(proxy.metric("strata_origin_retries_total"), 3);
    origin.script(|exchange| exchange.send());
    proxy.watch("/v.mp4", &film);
}

#[test]
fn a_fill_waits_out_a_429_or_a_503_for_as_long_as_it_is_told() {
    for status in [429, 503] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", MIB);
        let turn = AtomicUsize::new(0);
        origin.script(move |exchange| {
            if turn.fetch_add(1, Relaxed) == 1 {
                exchange.reply = Reply::new(status, "later");
                exchange.reply.headers.set("Retry-After", 1);
            }
            exchange.send()
        });
        let proxy = Proxy::before(&origin.url()).start();
        assert_exact(&proxy, "/v.mp4", &film, Some(0..1));

        let start = Instant::now();
        proxy.watch("/v.mp4", &film);

        assert!(start.elapsed() >= Duration::from_secs(1));
    }
}

#[test]
fn a_429_for_a_cold_file_reaches_that_viewer_alone() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", KIB);
    origin.script(|exchange| {
        if exchange.request.headers.get("user-agent") == Some("greedy") {
            exchange.reply = Reply::new(429, "slow down");
            exchange.reply.headers.set("Retry-After", 7);
            exchange.reply.headers.set("Cache-Control", "max-age=60");
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    let refusal = proxy.get("/v.mp4").by("greedy").send();

    assert_eq!((refusal.status, refusal.header("retry-after")), (429, "7"));
    proxy.watch("/v.mp4", &film);
}

#[test]
fn a_body_that_ends_only_with_its_connection_is_not_stored() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    origin.script(|exchange| {
        exchange.answer_as_if(None);
        exchange.reply.headers.remove("Content-Length");
        exchange.send().and_then(|()| exchange.hang_up())
    });
    let proxy = Proxy::before(&origin.url()).start();

    for _ in 0..2 {
        let response = proxy.watch("/v.mp4", &film);
        assert!(response.cache_status().ends_with("detail=no-length"));
    }
}

#[test]
fn a_chunked_range_that_runs_past_its_label_is_not_served_as_right() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 100 * KIB);
    origin.script(|exchange| {
        let warning = b"Warning: something on line 1\n";
        exchange.reply.body = [warning, &exchange.reply.body[..]].concat().into();
        exchange.send_chunked()
    });
    let proxy = Proxy::before(&origin.url()).start();

    let result = proxy.get("/v.mp4").try_open().and_then(|d| d.try_finish());

    assert!(result.is_err() || result.is_ok_and(|response| response.status == 502));
    origin.script(|exchange| exchange.send());
    proxy.watch("/v.mp4", &film);
}

#[test]
fn an_empty_file_is_cached_like_any_other() {
    let origin = Origin::start();
    origin.put("/v.mp4", 0);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4", b"");

    let proxy = proxy.restart();

    proxy.watch("/v.mp4", b"").assert_hit();
    let refusal = proxy.get("/v.mp4").header("Range", "bytes=0-").send();
    assert_eq!(refusal.status, 416);
    assert_eq!(refusal.header("content-range"), "bytes */0");
}

#[test]
fn an_origin_without_head_never_sees_one() {
    let origin = Origin::start();
    origin.put("/v.mp4", MIB);
    let proxy = Proxy::before(&origin.url()).start();

    let response = proxy.call("HEAD", "/v.mp4").send();

    assert_eq!(response.header("content-length"), MIB.to_string());
    assert!(origin.requests().iter().all(|seen| seen.method == "GET"));
}

#[test]
fn the_origin_is_never_allowed_to_compress() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    origin.set_header("/v.mp4", "Vary", "Accept-Encoding");
    let proxy = Proxy::before(&origin.url()).start();

    for (codings, range) in [("gzip, br", 0..10), ("zstd", MIB - 10..MIB)] {
        let call = proxy.get("/v.mp4").header("Accept-Encoding", codings);
        call.range(range.clone()).send().assert_part(&film, range);
        let asked = origin.last_request();
        assert_eq!(asked.headers.get("accept-encoding"), Some("identity"));
    }
}

#[test]
fn a_body_that_is_compressed_regardless_is_never_served_in_parts() {
    let origin = Origin::start();
    let packed = origin.put("/v.vtt", 2 * BLOCK);
    origin.set_header("/v.vtt", "Content-Encoding", "gzip");
    let proxy = Proxy::before(&origin.url()).start();

    for is_hit in [false, true] {
        let response = proxy.get("/v.vtt").range(BLOCK..BLOCK + 9).send();
        assert_eq!(response.assert_whole(&packed).is_hit(), is_hit);
        assert_eq!(response.header("content-encoding"), "gzip");
        proxy.settle();
    }
}

#[test]
fn a_mislabelled_range_is_not_believed_because_another_fill_has_met_one() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 16 * BLOCK);
    let proxy = Proxy::before(&origin.url()).start();
    assert_exact(&proxy, "/v.mp4", &film, Some(0..1));
    let (ranges, is_released) = (AtomicUsize::new(0), Arc::new(AtomicBool::new(false)));
    let release = is_released.clone();
    origin.script(move |exchange| {
        if exchange.reply.status != 206 {
            return exchange.send();
        } else if ranges.fetch_add(1, Relaxed) == 0 {
            wait_until("the other fill is done", || is_released.load(Relaxed));
        }
        exchange.reply.status = 200;
        exchange.reply.headers.remove("Content-Range");
        exchange.send_chunked()
    });

    thread::scope(|scope| {
        scope.spawn(|| assert_exact(&proxy, "/v.mp4", &film, Some(BLOCK..4 * BLOCK)));
        wait_until("the first fill has asked", || origin.requests().len() == 2);
        assert_exact(&proxy, "/v.mp4", &film, Some(12 * BLOCK..12 * BLOCK + 1));
        release.store(true, Relaxed);
    });

    assert_exact(&proxy, "/v.mp4", &film, None);
}

#[test]
fn viewers_who_join_a_hanging_fill_do_not_put_off_its_timeout() {
    let origin = Origin::start();
    let film = origin.put("/v.bin", BLOCK);
    let replies = AtomicUsize::new(0);
    origin.script(move |exchange| match replies.fetch_add(1, Relaxed) {
        0 => exchange
            .send_only(KIB)
            .and_then(|()| exchange.fall_silent()),
        _ => exchange.send(),
    });
    let setup = Proxy::before(&origin.url()).set("link.rate", "100M");
    let proxy = setup.set("upstream.read_timeout", "1s").start();

    let mut viewers = Vec::new();
    wait_until("the fill is resumed", || {
        viewers.push(proxy.get("/v.bin").open());
        thread::sleep(Duration::from_millis(200));
        origin.requests().len() > 1
    });

    for viewer in viewers {
        viewer.finish().assert_whole(&film);
    }
}

#[test]
fn a_cut_without_a_length_is_a_reset_in_http_1_0() {
    let origin = Origin::start();
    origin.script(|exchange| {
        let reply = b"HTTP/1.1 200 \r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n";
        exchange.socket.write_all(reply)?;
        exchange.hang_up()
    });
    let proxy = Proxy::before(&origin.url()).start();
    let mut connection = proxy.connect();

    connection
        .get_mut()
        .write_all(b"GET /a HTTP/1.0\r\n\r\n")
        .unwrap();

    let ending = io::copy(&mut connection, &mut io::sink());
    assert_eq!(ending.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
}
