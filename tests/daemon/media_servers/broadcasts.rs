//! Live sources: endless streams, and playlists that restart.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use bytes::Bytes;

use crate::support::films::{HLS, playlist};
use crate::support::{KIB, Origin, Proxy, assert_contains, content, wait_until};

const PACKET: usize = 188;

fn packet(number: u64) -> Vec<u8> {
    let mut packet = vec![0xff; PACKET];
    packet[..4].copy_from_slice(&[0x47, 1, 0, 0x10]);
    packet[4..12].copy_from_slice(&number.to_be_bytes());
    packet
}

/// The numbers of the first and the last of `packets`, which have to be whole and consecutive.
#[track_caller]
fn span_of(packets: &[u8]) -> (u64, u64) {
    let first = u64::from_be_bytes(packets[4..12].try_into().unwrap());
    let last = first + (packets.len() / PACKET) as u64 - 1;
    assert!(packets == (first..=last).flat_map(packet).collect::<Vec<_>>());
    (first, last)
}

/// Sends numbered packets for as long as anybody listens, in pieces that end within a packet. Returns
/// the number of the next one.
fn broadcast(origin: &Origin, fields: &'static str) -> Arc<AtomicU64> {
    let next = Arc::new(AtomicU64::new(0));
    let counter = next.clone();
    origin.script(move |exchange| {
        write!(
            exchange.socket,
            "HTTP/1.1 200 OK\r\nContent-Type: video/mp2t\r\n{fields}\r\n"
        )?;
        let mut unsent = Vec::new();
        loop {
            let first = counter.fetch_add(50, Relaxed);
            unsent.extend((first..first + 50).flat_map(packet));
            let piece: Vec<_> = unsent.drain(..unsent.len() - 77).collect();
            if fields.contains("chunked") {
                let size = format!("{:x}\r\n", piece.len());
                exchange
                    .socket
                    .write_all(&[size.as_bytes(), &piece, b"\r\n"].concat())?;
            } else {
                exchange.socket.write_all(&piece)?;
            }
            thread::sleep(Duration::from_millis(20));
        }
    });
    next
}

#[test]
fn a_second_viewer_joins_an_endless_stream_live_and_it_crosses_the_link_once() {
    let variants = [
        ("Transfer-Encoding: chunked\r\n", "unlimited"),
        (
            "Transfer-Encoding: chunked\r\nCache-Control: no-cache, no-store\r\n",
            "50M",
        ),
        ("Connection: close\r\n", "unlimited"),
    ];
    thread::scope(|scope| {
        for (fields, link) in variants {
            scope.spawn(move || {
                let origin = Origin::start();
                let next = broadcast(&origin, fields);
                let proxy = Proxy::before(&origin.url()).set("link.rate", link).start();
                let tune_in = |name| {
                    proxy
                        .get("/channel/1")
                        .by(name)
                        .header("Range", "bytes=0-")
                        .open()
                };
                let mut ann = tune_in("ann");
                let (first, watched) = span_of(ann.read(1000 * PACKET));

                let mut bob = tune_in("bob");
                let (joined, _) = span_of(bob.read(100 * PACKET));
                assert!(first == 0 && joined > watched, "{first}, {joined}");
                drop(ann);
                bob.read(3000 * PACKET);
                span_of(&bob.leave().body);
                assert_eq!(origin.requests().len(), 1, "{fields}");

                proxy.settle();
                let sent = next.load(Relaxed);
                assert!(span_of(tune_in("cat").read(PACKET)).0 >= sent);
            });
        }
    });
}

#[test]
fn an_endless_stream_starts_with_its_first_bytes() {
    let origin = Origin::start();
    origin.script(move |exchange| {
        let head =
            "HTTP/1.1 200 OK\r\nContent-Type: video/mp2t\r\nTransfer-Encoding: chunked\r\n\r\n";
        write!(exchange.socket, "{head}5\r\nfirst\r\n")?;
        // A proxy that waited for the end would get it, and answer with a range.
        thread::sleep(Duration::from_millis(1500));
        exchange.socket.write_all(b"0\r\n\r\n")
    });
    let proxy = Proxy::before(&origin.url()).start();

    let mut stream = proxy.get("/live.ts").header("Range", "bytes=0-").open();

    assert_eq!(stream.read(5), b"first");
    let response = stream.leave();
    assert_eq!(
        (response.status, response.headers.get("Accept-Ranges")),
        (200, None)
    );
}

#[test]
fn a_slow_file_without_a_length_is_not_taken_for_a_broadcast() {
    let (origin, film) = (Origin::start(), content("film", 40 * KIB));
    let bytes = film.clone();
    origin.script(move |exchange| {
        let head =
            "HTTP/1.1 200 OK\r\nContent-Type: video/mp4\r\nTransfer-Encoding: chunked\r\n\r\n";
        exchange.socket.write_all(head.as_bytes())?;
        for piece in bytes.chunks(KIB) {
            exchange
                .socket
                .write_all(&[b"400\r\n", piece, b"\r\n"].concat())?;
            thread::sleep(Duration::from_millis(50));
        }
        exchange.socket.write_all(b"0\r\n\r\n")
    });
    let proxy = Proxy::before(&origin.url()).start();
    let mut first = proxy.get("/transcode").open();
    first.read(30 * KIB);

    proxy
        .get("/transcode")
        .by("other")
        .send()
        .assert_whole(&film);

    first.finish().assert_whole(&film);
    assert_eq!(origin.requests().len(), 1);
}

/// Publishes a live playlist of `numbers`, and parts whose bytes tell of this `run` of the broadcast.
fn publish(origin: &Origin, run: u32, numbers: std::ops::Range<usize>) {
    let mut text = format!(
        "#EXTM3U\n#EXT-X-TARGETDURATION:10\n#EXT-X-MEDIA-SEQUENCE:{}\n#EXT-X-MAP:URI=\"init.mp4\"\n",
        numbers.start
    );
    origin.put_bytes("/live/init.mp4", "video/mp4", bytes_of(run, "init.mp4"));
    for name in numbers.map(|number| format!("{number}.ts")) {
        origin.put_bytes(&format!("/live/{name}"), "video/mp2t", bytes_of(run, &name));
        text += &format!("#EXTINF:10,\n{name}\n");
    }
    origin.put_text("/live/index.m3u8", HLS, &text);
    origin.set_header("/live/index.m3u8", "Cache-Control", "no-cache");
}

fn bytes_of(run: u32, name: &str) -> Bytes {
    content((run, name), KIB)
}

/// Plays all that the playlist names, and tells how many of those were hits.
#[track_caller]
fn play(proxy: &Proxy, run: u32) -> usize {
    let text = proxy.get("/live/index.m3u8").send().text();
    let names = text.lines().filter(|line| !line.starts_with('#'));
    let is_hit = |name: &&str| {
        proxy
            .watch(&format!("/live/{name}"), &bytes_of(run, name))
            .is_hit()
    };
    ["init.mp4"].into_iter().chain(names).filter(is_hit).count()
}

#[test]
fn no_old_part_is_served_after_a_broadcast_restarts_with_the_same_names() {
    let origin = Origin::start();
    let mut proxy = Proxy::before(&origin.url()).start();
    publish(&origin, 1, 0..4);
    play(&proxy, 1);
    publish(&origin, 1, 1..5);
    assert!(
        play(&proxy, 1) >= 4,
        "a broadcast that goes on keeps its parts"
    );

    // It goes backwards, comes back to the very same window, and restarts along with strata.
    for (run, numbers) in [(2, 0..3), (3, 0..3), (4, 0..4)] {
        if run == 4 {
            proxy = proxy.restart();
        }
        publish(&origin, run, numbers);
        play(&proxy, run);
        assert!(play(&proxy, run) >= 4);
    }
}

#[test]
fn a_guessed_lifetime_ends_when_a_finished_title_is_seen_to_have_changed() {
    let publish = |origin: &Origin, run| {
        origin.put_text("/index.m3u8", HLS, &playlist(3, 10));
        for name in ["0.ts", "1.ts", "2.ts"] {
            origin.put_bytes(&format!("/{name}"), "video/mp2t", bytes_of(run, name));
        }
    };
    for sign in ["/index.m3u8", "/2.ts"] {
        let origin = Origin::start();
        let proxy = Proxy::before(&origin.url()).start();
        publish(&origin, 1);
        proxy.warm("/index.m3u8");
        publish(&origin, 2);
        proxy.watch("/0.ts", &bytes_of(1, "0.ts")).assert_hit();

        proxy.get(sign).header("Cache-Control", "no-cache").send();

        for name in ["0.ts", "1.ts"] {
            proxy.watch(&format!("/{name}"), &bytes_of(2, name));
            proxy
                .watch(&format!("/{name}"), &bytes_of(2, name))
                .assert_hit();
        }
    }
}

#[test]
fn an_event_s_parts_are_kept_when_its_viewers_have_left_and_when_it_ends() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url())
        .set("viewing.silence", "50ms")
        .start();
    let finished = playlist(3, 10).replace("#EXTM3U\n", "#EXTM3U\n#EXT-X-PLAYLIST-TYPE:EVENT\n");
    let running = finished.replace("#EXT-X-ENDLIST\n", "");
    let put_list = |path, text: &str| {
        origin.put_text(path, HLS, text);
        origin.set_header(path, "Cache-Control", "no-cache");
    };
    put_list("/event/index.m3u8", &running);
    put_list(
        "/live/index.m3u8",
        &running.replace("#EXT-X-PLAYLIST-TYPE:EVENT\n", ""),
    );
    let parts = [0, 1, 2]
        .map(|part| format!("/event/{part}.ts"))
        .map(|path| (origin.put(&path, KIB), path));
    proxy.get("/event/index.m3u8").send();
    for (bytes, path) in &parts {
        proxy.watch(path, bytes);
    }
    proxy.get("/live/index.m3u8").send();

    wait_until("idle live streams are dropped", || {
        proxy.metric("strata_manifests") == 1
    });

    for text in [&running, &finished] {
        if text == &finished {
            put_list("/event/index.m3u8", text);
        }
        assert_contains(&proxy.get("/event/index.m3u8").send().text(), "2.ts");
        for (bytes, path) in &parts {
            proxy.watch(path, bytes).assert_hit();
        }
    }
}
