//! A whole outage on a link that the kernel shapes, with real players and a real Prometheus.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::network::{SERVERS, in_own_network};
use super::{go_stale, is_up, with_short_lifetime};
use crate::packed::fixtures::{clip, ffmpeg_with, once};
use crate::support::films::HLS;
use crate::support::tools::{Play, browse, frame_hashes};
use crate::support::{
    Call, KIB, Origin, Process, Proxy, ReservedPort, assert_contains, command, wait_until,
};

const ORIGIN: &str = "http://films.example";

struct Prometheus {
    port: ReservedPort,
    _process: Process,
    _folder: TempDir,
}

impl Prometheus {
    /// With the alerts that strata comes with, but for a shorter wait.
    fn scraping(target: SocketAddr) -> Self {
        let (port, folder) = (ReservedPort::take(), TempDir::new().unwrap());
        let alerts = include_str!("../../../deploy/monitoring/alerts.yml");
        let settings = json!({
            "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
            "rule_files": ["alerts.yml"],
            "scrape_configs": [{ "job_name": "strata", "static_configs": [{ "targets": [target] }] }],
        });
        fs::write(
            folder.path().join("alerts.yml"),
            alerts.replace("for: 1m", "for: 1s"),
        )
        .unwrap();
        fs::write(folder.path().join("prometheus.yml"), settings.to_string()).unwrap();
        let mut process = Process::spawn(
            command("prometheus")
                .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
                .arg(format!("--web.listen-address={}", port.address()))
                .current_dir(folder.path()),
        );
        process.await_listening(port.address());
        Self {
            port,
            _process: process,
            _folder: folder,
        }
    }

    /// The name and the origin of each alert that fires.
    fn firing(&self) -> Vec<Value> {
        let answer = Call::new(self.port.address(), "GET", "/api/v1/alerts").send();
        let answer: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        let alerts = answer["data"]["alerts"].as_array().into_iter().flatten();
        let firing = alerts.filter(|alert| alert["state"] == "firing");
        firing
            .map(|alert| json!([alert["labels"]["alertname"], alert["labels"]["origin"]]))
            .collect()
    }
}

/// Six seconds of encrypted HLS in two renditions.
fn make_ladder(folder: &Path) {
    fs::create_dir(folder).unwrap();
    fs::write(folder.join("film.key"), "sixteen of these").unwrap();
    fs::write(folder.join("key-info"), "film.key\nfilm.key\n").unwrap();
    let options = "-f lavfi -i testsrc2=size=320x180:rate=15 -t 6 -map 0 -map 0 -c:v libx264 -preset ultrafast -g 15 \
                   -b:v:0 200k -b:v:1 800k -f hls -hls_time 1 -hls_playlist_type vod -hls_key_info_file key-info \
                   -master_pl_name master.m3u8";
    Process::output_of(
        ffmpeg_with(options)
            .args(["-var_stream_map", "v:0 v:1", "r%v.m3u8"])
            .current_dir(folder),
    );
}

fn publish(origin: &Origin) {
    for file in fs::read_dir(once("encrypted-ladder", make_ladder))
        .unwrap()
        .flatten()
    {
        let name = file.file_name().into_string().unwrap();
        let content_type = match name.rsplit('.').next() {
            Some("m3u8") => HLS,
            Some("ts") => "video/mp2t",
            _ => "application/octet-stream",
        };
        for title in ["whole", "half"] {
            origin.put_bytes(
                &format!("/{title}/{name}"),
                content_type,
                fs::read(file.path()).unwrap().into(),
            );
        }
    }
    origin.put_bytes(
        "/film.mp4",
        "video/mp4",
        fs::read(clip("pyramid")).unwrap().into(),
    );
    origin.put_text(
        "/page.html",
        "text/html",
        "<!doctype html><link rel=icon href=data:,>",
    );
}

#[test]
fn cached_titles_play_through_a_blackout_and_a_restart_and_all_returns_with_the_link() {
    in_own_network(|network| {
        let (origin, admin) = (Origin::start_at(SERVERS[0], 80), ReservedPort::take());
        publish(&origin);
        let other = origin.put("/other.mp4", KIB);
        let setup =
            with_short_lifetime(Proxy::before(ORIGIN)).set("admin", admin.address().to_string());
        let (proxy, prometheus) = (
            setup.set("link.rate", "40M").start(),
            Prometheus::scraping(admin.address()),
        );
        // Of the second ladder, only the lower rendition is cached.
        for url in ["/film.mp4", "/whole/master.m3u8", "/half/r0.m3u8"] {
            proxy.warm(url);
        }
        for url in ["/half/master.m3u8", "/page.html"] {
            assert_eq!(proxy.get(url).send().status, 200);
        }
        let plays = [Play::Through, Play::From(3.0)];
        let play =
            |proxy: &Proxy, path: &str| plays.map(|play| frame_hashes(&proxy.url(path), play));
        let before =
            ["/film.mp4", "/whole/master.m3u8", "/half/r0.m3u8"].map(|path| play(&proxy, path));
        go_stale();

        network.cut();
        let proxy = proxy.restart();

        // These do not wait for the outage to be known.
        assert_eq!(play(&proxy, "/film.mp4"), before[0]);
        assert_eq!(play(&proxy, "/whole/master.m3u8"), before[1]);
        wait_until("the outage is known", || !is_up(&proxy));
        assert_eq!(play(&proxy, "/half/master.m3u8"), before[2]);
        let streams = ["/whole/master.m3u8", "/half/master.m3u8"].map(|path| proxy.url(path));
        browse(
            "offline.mjs",
            &json!({ "page": proxy.url("/page.html"), "streams": streams }),
        );

        let time_a_miss = |_| {
            let (began, miss) = (Instant::now(), proxy.get("/other.mp4").send());
            assert_eq!(miss.status, 502);
            assert_contains(&miss.text(), "the origin has been down for");
            began.elapsed()
        };
        // A busy machine can delay any one of them.
        assert!((0..3).map(time_a_miss).min() < Some(Duration::from_secs(1)));
        wait_until("the alert fires", || {
            prometheus.firing() == [json!(["StrataOriginIsDown", ORIGIN])]
        });

        network.mend();

        wait_until("the alert has ended", || prometheus.firing().is_empty());
        proxy.watch("/other.mp4", &other);
        assert_contains(&proxy.get("/half/master.m3u8").send().text(), "r1.m3u8");
        proxy.wait_for_log(" is back");
        let log = proxy.process.stderr();
        assert_eq!(
            [" is down", " is back"].map(|news| log.matches(news).count()),
            [1, 1],
            "{log}"
        );
    });
}
