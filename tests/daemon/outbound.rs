//! A site that must leave through an HTTP proxy, which is tinyproxy here.

use std::fs;

use serde_json::json;
use tempfile::TempDir;

use crate::support::{
    Identity, KIB, MIB, Nginx, Origin, Process, Proxy, Request, ReservedPort, assert_contains,
    command, content,
};

struct Tinyproxy {
    port: ReservedPort,
    process: Process,
    _folder: TempDir,
}

impl Tinyproxy {
    fn start() -> Self {
        let (port, folder) = (ReservedPort::take(), TempDir::new().unwrap());
        let settings = format!(
            "Port {}\nListen 127.0.0.1\nBasicAuth ship secret\n",
            port.address().port()
        );
        fs::write(folder.path().join("settings"), settings).unwrap();
        let mut process = Process::spawn(
            command("tinyproxy")
                .args(["-d", "-c", "settings"])
                .current_dir(folder.path()),
        );
        process.await_listening(port.address());
        Self {
            port,
            process,
            _folder: folder,
        }
    }

    fn url(&self, password: &str) -> String {
        format!("http://ship:{password}@{}", self.port.address())
    }
}

#[test]
fn http_goes_through_the_proxy_unless_the_host_is_exempt() {
    let (origin, outbound) = (Origin::start(), Tinyproxy::start());
    let film = origin.put("/v.mp4", 5 * MIB);
    let setup =
        |password| Proxy::before(&origin.url()).set("upstream.proxy", outbound.url(password));
    let is_proxied = |request: &Request| request.headers.to_string().contains("tinyproxy");

    setup("secret").start().watch("/v.mp4", &film);
    assert!(origin.requests().iter().all(is_proxied));
    assert_eq!(
        origin.last_request().headers.get("proxy-authorization"),
        None
    );

    let exempt = setup("wrong").set("upstream.no_proxy", json!(["127.0.0.0/8"]));
    exempt.start().watch("/v.mp4", &film);
    assert!(!is_proxied(&origin.last_request()));
}

#[test]
fn https_is_tunnelled_and_a_failure_names_the_proxy_and_not_its_password() {
    let (root, film, identity) = (
        TempDir::new().unwrap(),
        content("film", MIB),
        Identity::of("IP:127.0.0.1"),
    );
    fs::write(root.path().join("v.mp4"), &film).unwrap();
    let (nginx, outbound) = (Nginx::serve_tls(root.path(), &identity), Tinyproxy::start());
    let origins = json!([{ "url": nginx.url().replace("http:", "https:"), "ca_file": identity.certificate() }]);
    let through = |url: String| {
        Proxy::before_all(origins.clone())
            .set("upstream.proxy", url)
            .start()
    };

    through(outbound.url("secret")).watch("/v.mp4", &film);
    assert_contains(
        &outbound.process.stdout(),
        &nginx.url().replace("http://", "CONNECT "),
    );

    let nobody = ReservedPort::take();
    for proxy in [outbound.url("guessed"), nobody.url()].map(through) {
        let failure = proxy.get("/v.mp4").send();
        assert_eq!(failure.status, 502);
        assert_contains(&failure.text(), "the outbound proxy");
        assert!(!(failure.text() + &proxy.process.stderr()).contains("guessed"));
    }
}

#[test]
fn a_proxy_in_the_environment_is_not_used_and_the_log_says_so() {
    let (origin, nobody) = (Origin::start(), ReservedPort::take());
    let film = origin.put("/v.mp4", KIB);
    for name in ["HTTPS_PROXY", "http_proxy", "ALL_PROXY"] {
        let proxy = Proxy::before(&origin.url()).env(name, nobody.url()).start();
        proxy.watch("/v.mp4", &film);
        let log = proxy.process.stderr();
        assert!(
            log.lines()
                .any(|line| line.contains(name) && line.contains("upstream.proxy")),
            "{log}"
        );
    }
}
