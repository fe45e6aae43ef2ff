//! A private bucket on moto, an S3 server that checks signatures with Amazon's own library.

use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::support::tools::installed;
use crate::support::{
    Call, KIB, MIB, Origin, Process, Proxy, Reply, assert_contains, command, content,
};

/// Keys as a careful client escapes them, each with another spelling that viewers may use.
const KEYS: [(&str, &str); 6] = [
    ("a%20b.mp4", "a%20b.mp4"),
    ("a%2Bb.mp4", "a+b.mp4"),
    ("100%25.mp4", "100%25.mp4"),
    ("%C3%A9t%C3%A9/%E6%98%A0.mp4", "%c3%a9té/映.mp4"),
    ("%28a%29%3D%26%24%40%2C%27%21%2A~.mp4", "(a)=&$@,'!*%7E.mp4"),
    ("a%5Cb%3F%23.mp4", "a\\b%3f%23.mp4"),
];

struct Moto {
    address: SocketAddr,
    _process: Process,
}

impl Moto {
    fn start() -> Self {
        let mut process = Process::spawn(
            command("python3")
                .env("PYTHONPATH", installed("moto-5.2.5"))
                .args(["-m", "moto.server", "--host", "127.0.0.1", "--port", "0"]),
        );
        Self {
            address: process.announced("Running on http://").parse().unwrap(),
            _process: process,
        }
    }

    /// Until it is told to check signatures, moto reads only the name of the service from them.
    fn call(&self, service: &str, method: &'static str, target: &str, body: &[u8]) -> String {
        let scope =
            format!("AWS4-HMAC-SHA256 Credential=a/20200101/us-east-1/{service}/aws4_request");
        let content_type = match service {
            "iam" => "application/x-www-form-urlencoded",
            _ => "video/mp4",
        };
        let call = Call::new(self.address, method, target).header("Authorization", &scope);
        let response = call.header("Content-Type", content_type).body(body).send();
        assert_eq!(response.status, 200, "{}", response.text());
        response.text()
    }

    /// Makes the one user who may do anything, shuts out all others, and returns that user's keys.
    fn lock(&self) -> [String; 2] {
        let iam = |action: &str| {
            let form = format!("Version=2010-05-08&UserName=reader&Action={action}");
            self.call("iam", "POST", "/", form.as_bytes())
        };
        let rule = json!({ "Effect": "Allow", "Action": "s3:*", "Resource": "*" });
        let policy = json!({ "Version": "2012-10-17", "Statement": [rule] });
        iam("CreateUser");
        iam(&format!(
            "PutUserPolicy&PolicyName=all&PolicyDocument={policy}"
        ));
        let keys = iam("CreateAccessKey");
        let switch = Call::new(self.address, "POST", "/moto-api/reset-auth");
        assert_eq!(switch.body(b"0").send().status, 200);
        ["<AccessKeyId>", "<SecretAccessKey>"].map(|tag| {
            let (_, rest) = keys.split_once(tag).unwrap();
            rest.split('<').next().unwrap().to_owned()
        })
    }
}

#[test]
fn a_private_bucket_is_read_with_the_right_key_and_with_no_other() {
    let moto = Moto::start();
    let film = content("film", 5 * MIB);
    moto.call("s3", "PUT", "/films", b"");
    moto.call("s3", "PUT", "/films/v.mp4", &film);
    for (key, _) in KEYS {
        moto.call("s3", "PUT", &format!("/films/{key}"), key.as_bytes());
    }
    let [access, secret] = moto.lock();
    let url = format!("http://{}/films", moto.address);
    let bucket = json!({ "url": url, "s3_region": "us-east-1" });
    let with_secret = |secret: &str| {
        let mut bucket = bucket.clone();
        bucket["s3_access_key"] = access.as_str().into();
        bucket["s3_secret_key"] = secret.into();
        Proxy::before_all(json!([bucket])).start()
    };

    let proxy = with_secret(&secret);
    let end = film.len() - KIB..film.len();
    let response = proxy.get("/v.mp4").range(end.clone()).send();
    response.assert_part(&film, end);
    proxy.watch("/v.mp4?acl", &film);
    let reload = proxy.get("/v.mp4").header("Cache-Control", "no-cache");
    assert_contains(reload.send().cache_status(), "fwd-status=304");
    for (key, other_spelling) in KEYS {
        proxy.watch(&format!("/{key}"), key.as_bytes());
        proxy.watch(&format!("/{other_spelling}"), key.as_bytes());
    }
    assert_eq!(proxy.get("/none.mp4").send().status, 404);

    let by_variables = Proxy::before_all(json!([bucket]))
        .env("AWS_ACCESS_KEY_ID", &access)
        .env("AWS_SECRET_ACCESS_KEY", &secret);
    by_variables.start().watch("/v.mp4", &film);

    let refusal = with_secret("a wrong secret").get("/v.mp4").send();
    assert_eq!(refusal.status, 403);
    assert_contains(&refusal.text(), "SignatureDoesNotMatch");
    assert_eq!(Proxy::before(&url).start().get("/v.mp4").send().status, 403);
}

fn bucket_at(origin: &Origin) -> Value {
    json!([{
        "url": origin.url() + "/films",
        "s3_region": "eu-west-1",
        "s3_access_key": "access",
        "s3_secret_key": "secret",
        "s3_session_token": "session",
    }])
}

#[test]
fn nothing_but_reads_of_single_objects_is_signed() {
    let origin = Origin::start();
    let proxy = Proxy::before_all(bucket_at(&origin)).start();

    for (method, target) in [
        ("GET", "/?list-type=2"),
        ("GET", "//"),
        ("GET", "/%2F"),
        ("PUT", "/v.mp4"),
        ("POST", "/v.mp4"),
        ("DELETE", "/v.mp4"),
    ] {
        assert_eq!(proxy.call(method, target).send().status, 403, "{target}");
    }
    assert_eq!(origin.connections(), 0);

    let call = proxy.get("/\\?acl").header("X-Amz-Copy-Source", "/other");
    call.send();
    let seen = origin.last_request();
    assert_eq!(seen.target, "/films/%5C");
    assert_eq!(seen.headers.get("x-amz-copy-source"), None);
    // SeaweedFS would check the signature against it.
    assert_eq!(seen.headers.get("x-forwarded-host"), None);
    assert_eq!(seen.headers.get("x-amz-security-token"), Some("session"));
}

#[test]
fn an_error_from_a_bucket_does_not_show_viewers_the_credentials() {
    let origin = Origin::start();
    origin.script(|exchange| {
        // As S3 does, for a signature that it does not accept.
        let told = &exchange.request.headers;
        let error = format!("<Error><Code>SignatureDoesNotMatch</Code>{told}</Error>");
        exchange.reply = Reply::new(403, error);
        exchange.send()
    });
    let proxy = Proxy::before_all(bucket_at(&origin)).start();

    let refusal = proxy.get("/v.mp4").send();

    assert_eq!(refusal.status, 403);
    assert!(!refusal.text().contains("session"), "{}", refusal.text());
}

#[test]
fn a_bare_endpoint_never_gives_a_listing_whatever_its_name() {
    for (content_type, has_etag) in [
        ("application/xml", false),
        ("application/xml", true),
        ("text/plain", false),
    ] {
        let origin = Origin::start();
        let film = origin.put("/films/v.mp4", KIB);
        let top = origin.put("/top.mp4", KIB);
        origin.put_text(
            "/films",
            content_type,
            "<ListBucketResult>secret.mp4</ListBucketResult>",
        );
        if !has_etag {
            origin.remove_validators("/films");
        }
        let mut endpoint = bucket_at(&origin);
        endpoint[0]["url"] = origin.url().into();
        endpoint[0]["host_header"] = "minio.s3.example".into();
        let proxy = Proxy::before_all(endpoint).start();

        for target in [
            "/films",
            "/films?list-type=2",
            "/%66ilms",
            "/films/",
            "/films/a/..",
            "/",
        ] {
            for call in [proxy.get(target), proxy.get(target).range(0..100)] {
                let response = call.send();
                assert!(matches!(response.status, 403 | 404), "{target}");
                assert!(!response.text().contains("secret"), "{target}");
            }
        }
        assert!(origin.times_asked("/films") > 0);
        proxy.watch("/films/v.mp4", &film);
        proxy.watch("/top.mp4", &top);
    }
}

#[test]
fn keys_at_the_top_of_a_bucket_are_served_whatever_its_host_is_called() {
    let origin = Origin::start();
    let film = origin.put("/top.mp4", KIB);
    for host in [
        "films.storage.googleapis.com",
        "films.ams3.digitaloceanspaces.com",
        "films.minio.lan",
        "films.s3.amazonaws.com",
    ] {
        let mut bucket = bucket_at(&origin);
        bucket[0]["url"] = origin.url().into();
        bucket[0]["host_header"] = host.into();
        Proxy::before_all(bucket).start().watch("/top.mp4", &film);
    }
}

#[test]
fn slow_down_is_retried_and_is_no_outage() {
    let (origin, asked) = (Origin::start(), AtomicUsize::new(0));
    let film = origin.put("/films/v.mp4", MIB);
    origin.script(move |exchange| {
        if asked.fetch_add(1, Relaxed) < 2 {
            exchange.reply = Reply::new(503, "<Error><Code>SlowDown</Code></Error>");
        }
        exchange.send()
    });
    let proxy = Proxy::before_all(bucket_at(&origin)).start();

    proxy.watch("/v.mp4", &film);

    assert_eq!(proxy.metric("strata_origin_retries_total"), 2);
    assert!(!proxy.process.stderr().contains("is down"));
}

#[test]
fn a_redirect_is_signed_anew_for_a_listed_endpoint_and_for_no_other() {
    let (moto, front, film) = (Moto::start(), Origin::start(), content("film", 5 * MIB));
    moto.call("s3", "PUT", "/films", b"");
    moto.call("s3", "PUT", "/films/v.mp4", &film);
    let ([access, secret], endpoint) = (moto.lock(), moto.address.to_string());
    let base = format!("http://{endpoint}");
    front.script(move |exchange| {
        exchange.reply = Reply::redirect(&format!("{base}{}", exchange.request.target));
        exchange.reply.status = 307;
        exchange.send()
    });
    let mut bucket = json!({ "url": front.url() + "/films", "s3_region": "us-east-1", "s3_access_key": access, "s3_secret_key": secret });

    let unlisted = Proxy::before_all(json!([bucket])).start();
    assert_ne!(unlisted.get("/v.mp4").send().status, 200);
    unlisted.wait_for_log("add that to redirect_hosts");

    bucket["redirect_hosts"] = json!([endpoint]);
    Proxy::before_all(json!([bucket]))
        .start()
        .watch("/v.mp4", &film);
}

#[test]
fn a_film_goes_on_when_its_temporary_credentials_are_replaced() {
    for is_by_file in [true, false] {
        let (origin, valid) = (Origin::start(), Arc::new(Mutex::new("first")));
        let (film, accepted) = (origin.put("/films/v.mp4", 24 * MIB), valid.clone());
        origin.script(move |exchange| {
            if exchange.request.headers.get("x-amz-security-token") != Some(*accepted.lock()) {
                exchange.reply = Reply::new(400, "<Error><Code>ExpiredToken</Code></Error>");
            }
            exchange.send()
        });
        let file = NamedTempFile::new().unwrap();
        let issue = |token| {
            let keys = format!(
                "[default]\naws_access_key_id=a\naws_secret_access_key=b\naws_session_token={token}\n"
            );
            fs::write(&file, keys).unwrap();
            let mut bucket = bucket_at(&origin);
            bucket[0]["s3_session_token"] = json!(token);
            let by_file = json!([{ "url": bucket[0]["url"], "s3_region": "eu-west-1", "s3_credentials_file": file.path() }]);
            if is_by_file { by_file } else { bucket }
        };
        let mut proxy = Proxy::before_all(issue("first")).start();
        // The film is fetched in several requests, once its size is known.
        proxy.get("/v.mp4").range(0..KIB).send();
        let gate = origin.hold("/films/v.mp4", MIB..2 * MIB);
        let mut download = proxy.get("/v.mp4").open();
        download.read(MIB / 2);

        let origins = issue("second");
        if !is_by_file {
            proxy = proxy.reload([("origins", origins)]);
        }
        *valid.lock() = "second";
        gate.open();

        download.finish().assert_whole(&film);
        assert_eq!(
            origin.last_request().headers.get("x-amz-security-token"),
            Some("second")
        );
        assert_eq!(proxy.metric("strata_cut_responses_total"), 0);
    }
}
