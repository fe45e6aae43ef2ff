//! TLS on both sides, with nginx as the origin and curl as the viewer.

use std::fs;
use std::io::Read;
use std::net::TcpStream;

use serde_json::json;
use tempfile::TempDir;

use crate::support::tools::curl;
use crate::support::{
    Identity, KIB, MIB, Nginx, Origin, Process, Proxy, Setup, TIMEOUT, assert_contains,
    assert_same, command, content, wait_until,
};

const LOOPBACK: &str = "IP:127.0.0.1";

/// Starts a proxy with a TLS listener, and returns that listener's URL too.
fn with_tls(setup: Setup, identity: &Identity) -> (Proxy, String) {
    let mut proxy = setup
        .set("tls.listen", "127.0.0.1:0")
        .set("tls.certificate", identity.certificate())
        .set("tls.key", identity.key())
        .start();
    let address = proxy.process.announced("listening on https://");
    (proxy, format!("https://{address}"))
}

#[test]
fn an_https_origin_is_believed_only_by_the_given_or_the_systems_roots() {
    let (root, film) = (TempDir::new().unwrap(), content("film", 5 * MIB));
    fs::write(root.path().join("v.mp4"), &film).unwrap();
    let [own, misnamed] = [LOOPBACK, "DNS:other.example"].map(Identity::of);
    let [origin, impostor] = [&own, &misnamed].map(|id| Nginx::serve_tls(root.path(), id));
    let https = |nginx: &Nginx| nginx.url().replace("http:", "https:");
    let trusting = |nginx, identity: &Identity| {
        Proxy::before_all(json!([{ "url": https(nginx), "ca_file": identity.certificate() }]))
    };
    let by_system = Proxy::before(&https(&origin)).env("SSL_CERT_FILE", own.certificate());

    for setup in [trusting(&origin, &own), by_system] {
        setup.start().watch("/v.mp4", &film);
    }
    for setup in [
        Proxy::before(&https(&origin)),
        trusting(&origin, &misnamed),
        trusting(&impostor, &misnamed),
    ] {
        let response = setup.start().get("/v.mp4").send();
        assert_eq!(response.status, 502);
        assert_contains(&response.text(), "certificate");
    }
}

/// The status for a film from an nginx that has `identity`, with that as the `ca_file`.
fn status_from(identity: &Identity, host: &str, host_header: Option<&str>) -> u16 {
    let root = TempDir::new().unwrap();
    fs::write(root.path().join("v.mp4"), "a film").unwrap();
    let nginx = Nginx::serve_tls(root.path(), identity);
    let url = nginx
        .url()
        .replace("http://127.0.0.1", &format!("https://{host}"));
    let mut origin = json!({ "url": url, "ca_file": identity.certificate() });
    if let Some(name) = host_header {
        origin["host_header"] = name.into();
    }
    Proxy::before_all(json!([origin]))
        .start()
        .get("/v.mp4")
        .send()
        .status
}

#[test]
fn an_origins_own_certificate_from_openssls_defaults_is_trusted_for_its_name_until_it_expires() {
    let by_common_name = Identity::made_with(&["-subj", "/CN=localhost"]);
    assert_eq!(status_from(&by_common_name, "localhost", None), 200);
    assert_eq!(status_from(&by_common_name, "127.0.0.1", None), 502);

    let by_address =
        Identity::made_with(&["-subj", "/CN=any", "-addext", "subjectAltName=IP:127.0.0.1"]);
    assert_eq!(status_from(&by_address, "127.0.0.1", None), 200);

    let (certificate, key) = (by_common_name.certificate(), by_common_name.key());
    let expire = [
        "x509",
        "-in",
        &certificate,
        "-signkey",
        &key,
        "-days",
        "0",
        "-out",
        &certificate,
    ];
    Process::output_of(command("openssl").args(expire));
    wait_until("the expired certificate is refused", || {
        status_from(&by_common_name, "localhost", None) == 502
    });
}

#[test]
fn an_origin_that_is_known_by_its_address_is_verified_by_its_host_header() {
    let [named, numbered] = ["DNS:films.example", LOOPBACK].map(Identity::of);
    for (identity, host_header, status) in [
        (&named, Some("films.example"), 200),
        (&named, Some("films.example:8443"), 200),
        (&named, Some("other.example"), 502),
        (&named, None, 502),
        (&numbered, Some("films.example"), 200),
    ] {
        assert_eq!(
            status_from(identity, "127.0.0.1", host_header),
            status,
            "{host_header:?}"
        );
    }
}

#[test]
fn curl_gets_exact_bytes_over_both_versions_of_http() {
    let (origin, identity) = (Origin::start(), Identity::of(LOOPBACK));
    let (proxy, site) = with_tls(Proxy::before(&origin.url()), &identity);
    let root = identity.certificate();

    for (option, status_line) in [("--http1.1", "HTTP/1.1 200"), ("--http2", "HTTP/2 200")] {
        let path = format!("/{option}.mp4");
        let film = origin.put(&path, 3 * MIB + 1);
        let get = |more: &[&str]| {
            let options = [&["--cacert", &root, option], more].concat();
            curl(&format!("{site}{path}"), &options)
        };

        for _ in 0..2 {
            assert_same(&get(&["--range", "1000-299999"]), &film[1000..300_000]);
            assert_same(&get(&[]), &film);
            proxy.settle();
        }

        assert_contains(&String::from_utf8(get(&["--head"])).unwrap(), status_line);
        proxy.watch(&path, &film).assert_hit();
    }
    let told = origin.last_request().headers;
    assert_eq!(told.get("x-forwarded-proto"), Some("https"));
}

#[test]
fn http2_names_its_host_and_splits_its_cookies_in_its_own_way() {
    let (origin, identity) = (Origin::start(), Identity::of(LOOPBACK));
    origin.put("/v.mp4", KIB);
    let origins = json!([{ "url": origin.url(), "host": "tv.example" }]);
    let (_proxy, site) = with_tls(Proxy::before_all(origins), &identity);

    let root = identity.certificate();
    let mut options = vec!["--cacert", &root, "--http2"];
    for field in ["Host: tv.example", "Cookie: a=1", "Cookie: b=2"] {
        options.extend(["--header", field]);
    }
    curl(&format!("{site}/v.mp4"), &options);

    let told = &origin.requests()[0].headers;
    assert_eq!(told.get("cookie"), Some("a=1; b=2"));
}

#[test]
fn a_cut_response_is_visibly_cut_over_http2() {
    let (origin, identity) = (Origin::start(), Identity::of(LOOPBACK));
    origin.put("/v.mp4", MIB);
    origin.remove_validators("/v.mp4");
    origin.script(|exchange| {
        exchange
            .send_only(300 * KIB)
            .and_then(|()| exchange.hang_up())
    });
    let (_proxy, site) = with_tls(Proxy::before(&origin.url()), &identity);

    let mut curl = command("curl");
    curl.args(["--disable", "--fail", "--http2", &format!("{site}/v.mp4")]);
    let status = Process::spawn(curl.args(["--cacert", &identity.certificate()])).wait();

    // A partial file, or an error in an HTTP/2 stream.
    assert!(matches!(status.code(), Some(18 | 92)), "{status}");
}

#[test]
fn signed_links_are_required_on_the_tls_listener_too() {
    let (origin, identity) = (Origin::start(), Identity::of(LOOPBACK));
    let film = origin.put("/v.mp4", KIB);
    let secrets = ["a secret of a decent length"];
    let origins = json!([{ "url": origin.url(), "access": "signed", "link_secrets": secrets }]);
    let (proxy, site) = with_tls(Proxy::before_all(origins), &identity);
    let (url, root) = (format!("{site}/v.mp4"), identity.certificate());
    let link = proxy.setup.run(&["sign", &url]);

    for version in ["--http1.1", "--http2"] {
        let options = ["--cacert", &root, version, "--no-fail"];
        assert_same(&curl(link.trim(), &options), &film);
        assert_same(
            &curl(&url, &options),
            b"strata: this link needs a signature\n",
        );
    }
}

#[test]
fn a_handshake_that_never_begins_is_given_up() {
    let (origin, identity) = (Origin::start(), Identity::of(LOOPBACK));
    let setup = Proxy::before(&origin.url()).set("limits.read_timeout", "100ms");
    let (_proxy, site) = with_tls(setup, &identity);

    let mut silent = TcpStream::connect(site.trim_start_matches("https://")).unwrap();

    silent.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_key_that_does_not_fit_its_certificate_is_named() {
    let [one, other] = [LOOPBACK; 2].map(Identity::of);
    let setup = Proxy::before(&Origin::start().url())
        .set("tls.listen", "127.0.0.1:0")
        .set("tls.certificate", one.certificate())
        .set("tls.key", other.key());

    assert_contains(&setup.refusal(), "tls.key does not match");
}
