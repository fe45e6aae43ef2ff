//! SIGHUP, and what systemd does: passing sockets, and waiting for readiness.

use std::fs;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use rustix::process::Signal;

use crate::support::films::on_link;
use crate::support::tools::curl;
use crate::support::{
    Call, Identity, KIB, MIB, Origin, Process, Proxy, TIMEOUT, assert_contains, command, wait_until,
};

#[test]
fn a_new_origin_and_new_limits_apply_while_a_download_goes_on() {
    let (old, new) = (Origin::start(), Origin::start());
    let (film, other, gate) = (
        old.put("/v.mp4", 8 * MIB),
        new.put("/w.mp4", KIB),
        old.hold("/v.mp4", MIB..8 * MIB),
    );
    let proxy = Proxy::before(&old.url()).start();
    let mut download = proxy.get("/v.mp4").open();
    download.read(KIB);

    let proxy = proxy.reload([
        ("origin", new.url().into()),
        ("limits.url_length", 20.into()),
        ("link.rate", "1G".into()),
        ("policy", "lru".into()),
    ]);

    gate.open();
    download.finish().assert_whole(&film);
    proxy.watch("/w.mp4", &other);
    assert_eq!(proxy.get("/w.mp4?rather-too-long-now").send().status, 414);
    assert_contains(
        &proxy.process.stderr(),
        "policy changes only with a restart",
    );
}

#[test]
fn a_file_that_has_gone_is_named_and_does_not_bring_back_the_defaults() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url())
        .set("name", "edge")
        .start_with(&["serve", "--origin", &origin.url()]);
    let film = origin.put("/v.mp4", KIB);

    std::fs::remove_file(proxy.setup.folder().join("proxy.toml")).unwrap();
    proxy.process.signal(rustix::process::Signal::HUP);

    proxy.wait_for_log("the previous settings stay in force: cannot read proxy.toml");
    let response = proxy.watch("/v.mp4", &film);
    assert_contains(response.header("cache-status"), "edge;");
}

#[test]
fn a_bad_file_is_reported_and_changes_nothing() {
    let (origin, other) = (Origin::start(), Origin::start());
    let (film, proxy) = (
        origin.put("/v.mp4", KIB),
        Proxy::before(&origin.url()).start(),
    );

    let proxy = proxy.reload([
        ("origin", other.url().into()),
        ("cache.size", "plenty".into()),
    ]);

    assert_contains(
        &proxy.process.stderr(),
        "the previous settings stay in force: proxy.toml",
    );
    proxy.watch("/v.mp4", &film);
    assert_eq!(proxy.metric("strata_reload_failed"), 1);
    assert_eq!(
        proxy
            .reload([("cache.size", "1GiB".into())])
            .metric("strata_reload_failed"),
        0
    );
}

#[test]
fn the_link_can_narrow_widen_and_go_and_nobody_who_plays_is_dropped() {
    let origin = Origin::start();
    ["a", "b", "c", "d"]
        .into_iter()
        .for_each(|film| origin.put_hls(film, &[6000]));
    let proxy = on_link(&origin).set("link.rate", "unlimited").start();
    let playing = [("ann", "a"), ("bob", "b")];
    playing
        .into_iter()
        .for_each(|(name, film)| _ = proxy.viewer(name, film).start(6000));

    let proxy = proxy.reload([("link.rate", "10M".into())]);
    playing
        .into_iter()
        .for_each(|(name, film)| assert_eq!(proxy.viewer(name, film).switch(6000, 1).status, 200));
    proxy.viewer("cy", "c").arrive().assert_refused();

    let proxy = proxy.reload([("link.rate", "20M".into())]);
    proxy.viewer("cy", "c").start(6000);
    proxy.viewer("di", "d").arrive().assert_refused();

    proxy
        .reload([("link.rate", "unlimited".into())])
        .viewer("di", "d")
        .start(6000);
}

#[test]
fn the_cache_shrinks_and_grows_under_every_policy() {
    let origin = Origin::start();
    let films: Vec<_> = (0..8)
        .map(|number| format!("/{number}.mp4"))
        .map(|path| (origin.put(&path, MIB), path))
        .collect();
    let watch_all = |proxy: &Proxy| {
        origin.cost_of(|| {
            films
                .iter()
                .for_each(|(film, path)| drop(proxy.watch(path, film)))
        })
    };
    for policy in ["adaptive", "segment", "lru", "mcw", "planned"] {
        let proxy = Proxy::before(&origin.url())
            .set("policy", policy)
            .set("cache.size", "20MiB")
            .start();
        watch_all(&proxy);

        let proxy = proxy.reload([("cache.size", "4MiB".into())]);
        wait_until("the cache has shrunk", || {
            proxy.metric("strata_cache_bytes") > 0 && proxy.setup.disk_use() <= 4 * MIB
        });

        let proxy = proxy.reload([("cache.size", "20MiB".into())]);
        assert!(watch_all(&proxy) >= 4 * MIB, "{policy}");
        assert_eq!(watch_all(&proxy), 0, "{policy}");
    }
}

#[test]
fn a_new_certificate_is_used_for_new_connections() {
    let (origin, [old, new]) = (
        Origin::start(),
        ["DNS:old.example", "IP:127.0.0.1"].map(Identity::of),
    );
    let film = origin.put("/v.mp4", KIB);
    let mut proxy = Proxy::before(&origin.url())
        .set("tls.listen", "127.0.0.1:0")
        .set("tls.certificate", old.certificate())
        .set("tls.key", old.key())
        .start();
    let url = format!(
        "https://{}/v.mp4",
        proxy.process.announced("listening on https://")
    );

    fs::copy(new.certificate(), old.certificate()).unwrap();
    let proxy = proxy.reload([]);
    assert_contains(&proxy.process.stderr(), "tls.key does not match");
    fs::copy(new.key(), old.key()).unwrap();
    let _proxy = proxy.reload([]);

    assert_eq!(curl(&url, &["--cacert", &new.certificate()]), film);
}

#[test]
fn on_a_socket_from_systemd_restarts_refuse_no_connection() {
    let (origin, listener) = (Origin::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (film, setup, address) = (
        origin.put("/v.mp4", KIB),
        Proxy::before(&origin.url()),
        listener.local_addr().unwrap(),
    );
    let systemd = UnixDatagram::bind(setup.folder().join("notify")).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let hear = |expected: &str| {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        assert_contains(str::from_utf8(&message[..length]).unwrap(), expected);
    };
    setup.command();
    let start = || {
        let mut shell = command("sh");
        shell.args([
            "-c",
            "LISTEN_PID=$$ LISTEN_FDS=1 exec \"$0\" serve 3<&0 </dev/null",
            env!("CARGO_BIN_EXE_strata"),
        ]);
        let daemon = Process::spawn(
            shell
                .current_dir(setup.folder())
                .env("NOTIFY_SOCKET", setup.folder().join("notify"))
                .stdin(OwnedFd::from(listener.try_clone().unwrap())),
        );
        hear("READY=1");
        daemon
    };
    let (served, is_done, mut daemon) = (AtomicUsize::new(0), AtomicBool::new(false), start());

    std::thread::scope(|scope| {
        let viewer = scope.spawn(|| {
            while !is_done.load(Relaxed) {
                Call::new(address, "GET", "/v.mp4")
                    .send()
                    .assert_whole(&film);
                served.fetch_add(1, Relaxed);
            }
        });
        for _ in 0..3 {
            let before = served.load(Relaxed);
            wait_until("requests are served", || {
                viewer.is_finished() || served.load(Relaxed) > before + 20
            });
            daemon.signal(Signal::TERM);
            hear("STOPPING=1");
            assert!(daemon.wait().success());
            daemon = start();
        }
        is_done.store(true, Relaxed);
    });
}
