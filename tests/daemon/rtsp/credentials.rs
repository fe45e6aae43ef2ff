//! Origins that ask for a password or a token, and who may use what another has opened.

use std::fs;

use serde_json::json;

use super::client::{RtspClient, RtspResponse};
use super::players::{assert_ffmpeg_shows, assert_gstreamer_shows, frames, hashes, short_clip};
use super::{RtspSite, at_once};
use crate::packed::fixtures;
use crate::support::{Origin, Process, Reply, assert_contains, command, wait_until};

/// `ann:s3cret`.
const PASSWORD: &str = "Authorization: Basic YW5uOnMzY3JldA==";
const BASIC: &str = r#"Basic realm="films, new""#;
const DIGEST: &str = r#"Digest realm="films", nonce="abc", qop="auth,auth-int""#;
const BEARER: &str = r#"Bearer realm="films""#;
const TITLES: [&str; 2] = ["/a.mp4", "/a.strata"];

/// The origin has the [`TITLES`], and wants the password for paths that contain `guarded`.
fn guarded_site(guarded: &'static str, challenges: &[&str]) -> (RtspSite, Origin) {
    let packed = fixtures::once("short.strata", |path| {
        let mut pack = command(env!("CARGO_BIN_EXE_strata"));
        Process::output_of(
            pack.arg("pack")
                .arg(short_clip())
                .args(["--mode", "temporal", "--out"])
                .arg(path),
        );
    });
    let files = fs::read_dir(packed).unwrap().map(Result::unwrap);
    let files = files.map(|file| {
        (
            format!("/a.strata/{}", file.file_name().display()),
            file.path(),
        )
    });
    let origin = Origin::start();
    for (target, path) in files.chain([("/a.mp4".into(), short_clip())]) {
        origin.put_bytes(
            &target,
            "application/octet-stream",
            fs::read(path).unwrap().into(),
        );
    }
    let challenges = challenges.join("\r\nWWW-Authenticate: ");
    origin.script(move |exchange| {
        let given = exchange.request.headers.get("Authorization");
        if exchange.request.path() == "/forbidden.mp4" {
            exchange.reply = Reply::new(403, "not for you");
        } else if exchange.request.path().contains(guarded)
            && given != PASSWORD.strip_prefix("Authorization: ")
        {
            exchange.reply = Reply::new(401, "who are you?");
            exchange.reply.headers.set("WWW-Authenticate", &challenges);
        }
        exchange.send()
    });
    let origins = json!([{ "url": origin.url() }]);
    let site = RtspSite::before(&origin.url(), |setup| setup.set("origins", origins));
    (site, origin)
}

fn with_password(site: &RtspSite, target: &str) -> String {
    site.url(target).replace("://", "://ann:s3cret@")
}

#[track_caller]
fn challenges(response: &RtspResponse) -> Vec<&str> {
    assert_eq!(response.status, 401, "{response:?}");
    let lines = response.head.lines();
    lines
        .filter_map(|line| line.strip_prefix("WWW-Authenticate: "))
        .collect()
}

#[test]
fn the_origin_s_challenges_reach_the_player_and_its_password_reaches_the_origin() {
    let (site, _origin) = guarded_site("", &[BEARER, BASIC]);
    for target in TITLES {
        let mut client = site.client(target);
        let wrong = "Authorization: Basic YW5uOm5v";

        assert_eq!(challenges(&client.ask("DESCRIBE", &[])), [BEARER, BASIC]);
        assert_eq!(challenges(&client.set_up(&[wrong])), [BEARER, BASIC]);
        client.set_up(&[PASSWORD]).ok();
        client.ask("PLAY", &[PASSWORD]).ok();

        assert_eq!(client.count_frames(), 25);
    }
    for (target, status) in [("/forbidden.mp4", 403), ("/absent.mp4", 404)] {
        assert_eq!(
            site.client(target).ask("DESCRIBE", &[PASSWORD]).status,
            status
        );
    }
}

#[test]
fn players_with_a_password_in_the_url_play_though_the_origin_prefers_digest() {
    let (site, _origin) = guarded_site("", &[&format!("{DIGEST}, {BASIC}")]);
    at_once(TITLES, |target| {
        let url = with_password(&site, target);
        let out = site
            .proxy
            .setup
            .folder()
            .join(format!("{}.mkv", &target[1..]));

        assert_ffmpeg_shows(&url, "tcp", &short_clip());
        assert_gstreamer_shows(&url, &short_clip());
        let mut play = command(env!("CARGO_BIN_EXE_strata"));
        Process::output_of(play.args(["play", &url, "--out"]).arg(&out));

        assert_eq!(hashes(&frames("", out.to_str().unwrap())[0]).len(), 25);
    });
}

#[test]
fn a_challenge_for_files_behind_a_public_manifest_reaches_the_player_too() {
    at_once([".bin", "/layer"], |guarded| {
        let (site, origin) = guarded_site(guarded, &[BASIC]);

        assert_ffmpeg_shows(&with_password(&site, "/a.strata"), "tcp", &short_clip());

        let mut requests = origin.requests().into_iter();
        assert!(requests.any(|seen| seen.headers.get("Authorization").is_some()));
    });
}

#[test]
fn the_log_and_the_error_say_that_digest_alone_cannot_work() {
    let (site, _origin) = guarded_site("", &[DIGEST]);

    let response = site.client("/a.mp4").ask("DESCRIBE", &[]);

    assert_eq!(challenges(&response), [DIGEST]);
    assert_contains(&response.body, "enable Basic authentication at the origin");
    site.proxy
        .wait_for_log("\"/a.mp4\": the origin asks for Digest");
}

#[test]
fn what_one_viewer_has_described_is_not_set_up_for_another() {
    let (site, _origin) = guarded_site("", &[BASIC]);
    for target in TITLES {
        let mut shared = site.client(target);
        shared.ask("DESCRIBE", &[PASSWORD]).ok();

        assert_eq!(challenges(&shared.set_up(&[])), [BASIC]);
    }
}

#[test]
fn a_session_s_id_does_not_stand_in_for_its_password_or_its_url() {
    let (site, _origin) = guarded_site("", &[BASIC]);
    at_once(TITLES, |target| {
        let mut owner = site.client(target);
        owner.set_up(&[PASSWORD]).ok();
        let mut stranger = site.client(target);
        stranger.session.clone_from(&owner.session);

        assert_eq!(stranger.set_up(&[]).status, 401);
        for method in ["PLAY", "PAUSE", "TEARDOWN"] {
            assert_eq!(stranger.ask(method, &[]).status, 401, "{method}");
        }
        stranger.url = "*".into();
        assert_eq!(stranger.ask("PLAY", &[PASSWORD]).status, 454);
        assert_eq!(owner.ask("PLAY", &[]).status, 401);

        owner.ask("PLAY", &[PASSWORD, "Cookie: new=1"]).ok();
        assert_eq!(owner.count_frames(), 25);
    });
}

#[test]
fn the_origin_gets_a_player_s_credentials_and_none_of_rtsp_s_own_headers() {
    let (site, origin) = guarded_site("", &[BASIC]);
    let passed = [
        PASSWORD,
        "Cookie: a=1",
        "X-Media-Token: t",
        "Referer: http://site/",
    ];
    let kept = [
        "Accept: application/sdp",
        "Bandwidth: 99000000",
        "Blocksize: 1200",
        "Date: Thu, 01 Jan 2026 00:00:00 GMT",
        "If-None-Match: \"v\"",
        "Proxy-Authorization: Basic eDp5",
        "Range: npt=0-",
        "Require: strata.repair",
        "Scale: 1",
        "Speed: 1",
        "x-Dynamic-Rate: 0",
    ];

    site.client("/a.mp4")
        .set_up(&[&passed[..], &kept].concat())
        .ok();

    let got = origin.requests().remove(0).headers;
    for (name, value) in passed.map(|header| header.split_once(": ").unwrap()) {
        assert_eq!(got.get(name), Some(value));
    }
    for (name, value) in kept.map(|header| header.split_once(": ").unwrap()) {
        assert_ne!(got.get(name), Some(value));
    }
    assert_eq!([got.get("CSeq"), got.get("Transport")], [None; 2]);
}

#[test]
fn a_password_in_a_request_s_url_is_neither_logged_nor_sent_back() {
    let (site, origin) = guarded_site("", &[BASIC]);
    let mut client = RtspClient::new(site.address, with_password(&site, "/a.mp4"));
    let mut responses = vec![
        client.ask("DESCRIBE", &[PASSWORD]).ok(),
        client.set_up(&[PASSWORD]).ok(),
        client.ask("PLAY", &[PASSWORD]).ok(),
    ];
    client.url = client.url.replace("s3cret", "s3cret/s3cret");
    responses.push(client.ask("DESCRIBE", &[]));
    client.url = site.url("/last");
    client.ask("OPTIONS", &[]).ok();

    let process = &site.proxy.process;
    wait_until("all is logged", || process.stdout().contains("/last"));
    let all = format!(
        "{responses:?} {:?} {} {}",
        origin.requests(),
        process.stdout(),
        process.stderr()
    );
    assert!(!all.contains("s3cret") && !all.contains("ann:"), "{all}");
}
