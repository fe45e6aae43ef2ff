//! Cache folders, packed titles and settings files that a release wrote.

use std::path::Path;

use ring::digest::{SHA256, digest};
use serde_json::{Value, json};

use super::{read, releases};
use crate::support::{Nginx, Process, Proxy, Response, Setup, assert_contains, command};

/// One line of `responses.tsv`: a request, and what the release answered.
struct Recorded<'a> {
    target: &'a str,
    header: &'a str,
    etag: &'a str,
    sha256: &'a str,
}

impl<'a> Recorded<'a> {
    fn parse(line: &'a str) -> Self {
        let [target, header, etag, sha256] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{line:?} does not have four fields");
        };
        Self {
            target,
            header,
            etag,
            sha256,
        }
    }

    /// Repeats the request, and expects the same bytes under the same ETag.
    fn replay(&self, proxy: &Proxy) -> Response {
        let (name, value) = self.header.split_once(": ").unwrap();
        let response = proxy.get(self.target).header(name, value).send();
        let sha256 = digest(&SHA256, &response.body);
        let sha256: String = sha256.as_ref().iter().map(|b| format!("{b:02x}")).collect();
        assert_eq!(sha256, self.sha256, "{}: {}", self.target, response.status);
        assert_eq!(response.header("etag"), self.etag, "{}", self.target);
        response
    }
}

/// A proxy with the release's settings, on a copy of its cache folder. Its origin does not exist.
fn start_on_folder_of(release: &Path) -> Proxy {
    let setup = Proxy::unconfigured();
    Process::output_of(
        command("cp")
            .arg("-r")
            .arg(release.join("strata-cache"))
            .arg(setup.folder()),
    );
    start(setup, release)
}

fn start(setup: Setup, release: &Path) -> Proxy {
    let settings = release.join("proxy.toml");
    let any_port = "127.0.0.1:0";
    setup.start_with(&[
        "serve",
        "--config",
        settings.to_str().unwrap(),
        "--listen",
        any_port,
        "--admin",
        any_port,
    ])
}

fn title_urls(proxy: &Proxy) -> Vec<String> {
    let page = proxy.report("titles");
    let titles = page["titles"].as_array().unwrap().iter();
    let mut urls: Vec<_> = titles
        .map(|title| title["url"].as_str().unwrap().to_owned())
        .collect();
    urls.sort();
    urls
}

#[test]
fn a_released_cache_folder_serves_all_that_it_held_without_the_origin() {
    for release in releases() {
        let proxy = start_on_folder_of(&release);

        for recorded in read(&release, "responses.tsv").lines().map(Recorded::parse) {
            recorded.replay(&proxy).assert_hit();
        }

        assert_eq!(proxy.metric("strata_origin_requests_total"), 0);
        assert_eq!(proxy.metric("strata_evictions_total"), 0);
    }
}

#[test]
fn a_released_cache_folder_is_still_whole_once_it_has_the_present_format() {
    for release in releases() {
        let responses = read(&release, "responses.tsv");
        let replay_all = |proxy: &Proxy| {
            for recorded in responses.lines().map(Recorded::parse) {
                recorded.replay(proxy).assert_hit();
            }
        };
        let proxy = start_on_folder_of(&release);
        replay_all(&proxy);
        let proxy = start(proxy.kill(), &release);
        replay_all(&proxy);

        let setup = proxy.stop();

        assert_contains(
            &read(&setup.cache_dir(), "strata-cache.json"),
            "\"format\":2",
        );
        replay_all(&start(setup, &release));
    }
}

#[test]
fn a_released_cache_folder_keeps_its_titles_manifests_and_demand() {
    for release in releases() {
        let proxy = start_on_folder_of(&release);

        let titles = read(&release, "titles.txt");
        assert_eq!(title_urls(&proxy), titles.lines().collect::<Vec<_>>());
        // A master playlist, its two media playlists, and an MPD.
        assert_eq!(proxy.metric("strata_manifests"), 4);
        let demand = proxy.report("catalog");
        let mut wanted = demand["titles"].as_array().unwrap().iter();
        assert!(wanted.any(|title| title["name"] == "/film.mp4"), "{demand}");

        // The title is its three playlists, two init segments and six parts.
        let purge = proxy.api("purge", &json!({"title": "/hls/master.m3u8"}));
        let purged: Value = serde_json::from_slice(&purge.send().body).unwrap();
        assert_eq!(purged["objects"], 11);
    }
}

#[test]
fn released_packed_titles_give_the_same_streams() {
    for release in releases() {
        let nginx = Nginx::serve(&release.join("packed"));
        let proxy = Proxy::before(&nginx.url()).start();
        let responses = read(&release, "responses.tsv");

        let streams: Vec<_> = responses
            .lines()
            .map(Recorded::parse)
            .filter(|own| own.target.contains(".strata/"))
            .collect();

        assert_eq!(streams.len(), 12);
        for recorded in streams {
            recorded.replay(&proxy);
        }
    }
}
