//! Admission follows what the link really carries.

use std::io::Write;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use crate::support::films::{master, on_link};
use crate::support::{MIB, Origin, Proxy, wait_for};

/// Lets the origin's replies through at no more than 1 Mbit/s in all.
fn slow_down(origin: &Origin) {
    let wire = Mutex::new(());
    origin.script(move |exchange| {
        let body = std::mem::take(&mut exchange.reply.body);
        exchange.send()?;
        body.chunks(2500).try_for_each(|bytes| {
            let _turn = wire.lock();
            thread::sleep(Duration::from_millis(20));
            exchange.socket.write_all(bytes)
        })
    });
}

/// Keeps the link busy until it has been measured, and expects a viewer to be lowered to fit.
fn admission_follows_the_estimate(origin: &Origin, proxy: &Proxy) {
    let downloads = ["/one.bin", "/other.bin"];
    for path in downloads {
        origin.put(path, 8 * MIB);
    }
    origin.put_hls("a", &[50, 4000]);
    slow_down(origin);
    let _downloads = downloads.map(|path| proxy.get(path).open());

    let estimate = wait_for("an estimate", || proxy.report("link")["estimate"].as_u64());

    assert!(estimate < 1_500_000, "{estimate}");
    assert_eq!(proxy.viewer("ann", "a").arrive().text(), master(&[50]));
}

#[test]
fn a_link_that_delivers_less_than_was_set_admits_less() {
    let origin = Origin::start();
    let proxy = on_link(&origin).start();
    assert_eq!(proxy.report("link")["capacity"], 10_000_000);

    admission_follows_the_estimate(&origin, &proxy);
}

#[test]
fn auto_goes_by_measurement_alone_and_remembers_it() {
    let origin = Origin::start();
    let proxy = on_link(&origin).start_with(&["serve", "--link-rate", "auto"]);
    assert!(proxy.report("link")["capacity"].is_null());

    admission_follows_the_estimate(&origin, &proxy);

    let proxy = proxy.stop().start_with(&["serve", "--link-rate", "auto"]);
    let remembered = proxy.report("link")["capacity"].as_u64().unwrap();
    assert!(remembered < 1_500_000, "{remembered}");
}

#[test]
fn a_title_that_is_slow_at_its_origin_does_not_pass_for_a_slow_link() {
    let origin = Origin::start();
    origin.put_mp4("/slow.mp4", 4000, 20);
    slow_down(&origin);
    let proxy = on_link(&origin).start();

    // Four seconds of it, where two make an estimate.
    proxy.get("/slow.mp4").open().read(500_000);

    assert_eq!(proxy.report("link")["capacity"], 10_000_000);
}

#[test]
fn a_stream_that_trickles_and_a_reply_that_hangs_do_not_pass_for_a_slow_link() {
    let origin = Origin::start();
    origin.put("/hangs.bin", MIB);
    let _gate = origin.hold("/hangs.bin", 1000..MIB);
    origin.script(|exchange| {
        if exchange.request.path() != "/radio" {
            return exchange.send();
        }
        let head = "HTTP/1.1 200 OK\r\nCache-Control: no-store\r\nTransfer-Encoding: chunked";
        write!(exchange.socket, "{head}\r\n\r\n")?;
        loop {
            write!(exchange.socket, "64\r\n{:100}\r\n", "")?;
            thread::sleep(Duration::from_millis(20));
        }
    });
    let proxy = on_link(&origin).start();
    let _hanging = proxy.get("/hangs.bin").open();

    // Three and a half seconds of it, where two make an estimate.
    proxy.get("/radio").open().read(17_500);

    assert_eq!(proxy.report("link")["capacity"], 10_000_000);
}

#[test]
fn the_round_trip_is_measured() {
    let origin = Origin::start();
    let file = origin.put("/a.bin", 100);
    origin.script(|exchange| {
        thread::sleep(Duration::from_millis(200));
        exchange.send()
    });
    let proxy = on_link(&origin).start();

    proxy.watch("/a.bin", &file);

    assert!(proxy.report("link")["round_trip_ms"].as_u64() >= Some(200));
}
