//! Lists the public names of the present binary, one on each line, and finds each release's among them.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::{read, releases};
use crate::support::{Nginx, Proxy, Response, Setup, wait_for, wait_until};

/// The routes of the admin listener that answer a plain GET.
const ROUTES: [&str; 16] = [
    "/healthz",
    "/readyz",
    "/metrics",
    "/",
    "/player",
    "/assets/dashboard.js",
    "/watch/spatial.strata/stream.mp4",
    "/watch@localhost/spatial.strata/stream.mp4",
    "/watch/spatial.strata/info.json",
    "/api/link",
    "/api/packed",
    "/api/history",
    "/api/titles",
    "/api/catalog",
    "/api/plan",
    "/api/viewings",
];

/// What strata answers itself in a packed title's folder.
const PACKED_ROUTES: [&str; 8] = [
    "info.json",
    "master.m3u8",
    "stream.mp4",
    "stream.mp4?layers=1",
    "stream.mp4?rate=60k",
    "stream.mp4?version=1",
    "stream.mp4?quality=1",
    "stream.mp4?CMCD=su",
];

/// JSON objects whose keys are the names of titles, and so no part of the interface.
const KEYED_BY_TITLE: [&str; 3] = ["cached", "versions", "portions"];

const CATALOG: &str = "title,layer,rate,seconds,requests_per_hour,revenue,version_rate
news,1,1000000,600,20,1,900000
news,2,2000000,600,10,2.5,2500000
film,1,1500000,5400,1,3,1400000
film,2,2500000,5400,2,6,3500000
";

#[derive(Default)]
struct Interface(BTreeSet<String>);

impl Interface {
    fn add_commands(&mut self, setup: &Setup) {
        let help = setup.run(&["--help"]);
        let commands = help.split_once("Commands:\n").unwrap().1.lines();
        for line in commands.take_while(|line| !line.is_empty()) {
            let command = line.split_whitespace().next().unwrap();
            self.0.insert(format!("command {command}"));
            for line in setup.run(&["help", command]).lines() {
                let words = line.split_whitespace();
                for flag in words.take_while(|word| word.starts_with('-') && word.len() > 1) {
                    let flag = flag.trim_end_matches(',');
                    self.0.insert(format!("flag {command} {flag}"));
                }
            }
        }
    }

    /// From the reference, which a unit test keeps equal to the definitions.
    fn add_settings(&mut self) {
        let manual = include_str!("../../../docs/settings.md");
        let mut section = "";
        for line in manual.split_once("## Reference").unwrap().1.lines() {
            if let Some(heading) = line.strip_prefix("### `") {
                section = heading.trim_matches(['[', ']', '`']);
            } else if let Some((key, _)) =
                line.strip_prefix("| `").and_then(|row| row.split_once('`'))
            {
                let dot = if section.is_empty() { "" } else { "." };
                self.0.insert(format!("setting {section}{dot}{key}"));
            }
        }
    }

    fn add_metrics(&mut self, page: &str) {
        for line in page.lines() {
            if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
                self.0.insert(format!("metric {name_and_type}"));
            } else if line.starts_with("strata_") && !line.contains("version=") {
                let (series, _value) = line.rsplit_once(' ').unwrap();
                self.0.insert(format!("series {series}"));
            }
        }
    }

    /// Adds a route with its status, and the fields of its answer if that is JSON.
    fn add_route(&mut self, route: &str, response: &Response) {
        self.0.insert(format!("route {route} {}", response.status));
        if response.header("content-type").contains("json") {
            for line in response.text().lines() {
                self.add_json(route, line);
            }
        }
    }

    fn add_json(&mut self, source: &str, text: &str) {
        let value = serde_json::from_str(text).unwrap();
        self.add_fields(&format!("json {source} "), &value);
    }

    fn add_fields(&mut self, path: &str, value: &Value) {
        match value {
            Value::Array(items) => {
                for item in items {
                    self.add_fields(&format!("{path}[]"), item);
                }
            }
            Value::Object(fields) => {
                let has_titles = KEYED_BY_TITLE.iter().any(|name| path.ends_with(name));
                for (name, field) in fields {
                    let path = format!("{path}.{}", if has_titles { "*" } else { name });
                    self.add_fields(&path, field);
                    self.0.insert(path);
                }
            }
            _ => {}
        }
    }

    fn add_offline_reports(&mut self, setup: &Setup, packed: &Path) {
        let title = packed.join("spatial.strata");
        let report = setup.run(&["inspect", "--json", title.to_str().unwrap()]);
        self.add_json("inspect", &report);

        fs::write(setup.folder().join("catalog.csv"), CATALOG).unwrap();
        for planner in ["best", "fgs", "mixed"] {
            let arguments = format!(
                "plan --json --catalog catalog.csv --cache-size 1.3GB --link-rate 5M --planner {planner}"
            );
            let report = setup.run(&arguments.split(' ').collect::<Vec<_>>());
            self.add_json("plan", &report);
        }
    }

    fn add_daemon(&mut self, packed: &Path) {
        let nginx = Nginx::serve(packed);
        let mut proxy = Proxy::before(&nginx.url())
            .set("link.rate", "100M")
            .set("policy", "planned")
            .set("plan.period", "100ms")
            .set("log.access", "json")
            .set("rtsp.listen", "127.0.0.1:0")
            .start();

        for name in PACKED_ROUTES {
            let response = proxy.get(&format!("/spatial.strata/{name}")).send();
            self.add_route(&format!("GET NAME.strata/{name}"), &response);
        }
        // A viewing that has begun and not ended, so that every report has something to list.
        let get = |name: &str| {
            let call = proxy.get(&format!("/temporal.strata/{name}"));
            call.header("CMCD-Session", "sid=\"unfinished\"").send()
        };
        let first_link = |playlist: Response| {
            let text = playlist.text();
            let link = text.lines().find(|line| !line.starts_with('#'));
            link.unwrap().to_owned()
        };
        let part = get(&first_link(get(&first_link(get("master.m3u8")))));
        for name in ["cache-status", "cmsd-static", "cmsd-dynamic"] {
            if part.headers.get(name).is_some() {
                self.0.insert(format!("header {name}"));
            }
        }
        wait_until("there is a plan and a history", || {
            proxy.admin_get("/api/plan").send().status == 200
                && proxy.report("history") != json!([])
        });

        for route in ROUTES {
            self.add_route(&format!("GET {route}"), &proxy.admin_get(route).send());
        }
        self.add_metrics(&proxy.admin_get("/metrics").send().text());
        for (action, key) in [
            ("warm", "url"),
            ("purge", "url"),
            ("purge", "prefix"),
            ("purge", "title"),
            ("purge", "unknown"),
        ] {
            let response = proxy.api(action, &json!({key: "/fgs.strata/"})).send();
            self.add_route(&format!("POST /api/{action} {key}"), &response);
        }

        let rtsp = proxy.process.announced("listening on rtsp://");
        let url = format!("rtsp://{rtsp}/temporal.strata");
        let report = proxy
            .setup
            .run(&["play", &url, "--tcp", "--json", "--out", "out.y4m"]);
        self.add_json("play", &report);

        let log = wait_for("the access log", || {
            Some(proxy.process.stdout()).filter(|log| log.ends_with('\n') && log.contains("rtsp"))
        });
        for line in log.lines() {
            self.add_json("access-log", line);
        }
        fs::write(proxy.setup.folder().join("access.log"), log).unwrap();
        let report = proxy.setup.run(&["sim", "--json", "--trace", "access.log"]);
        self.add_json("sim", &report);
    }
}

#[test]
fn every_released_command_flag_setting_route_metric_and_json_field_is_still_there() {
    let packed = releases()[0].join("packed");
    let mut present = Interface::default();
    present.add_commands(&Proxy::unconfigured());
    present.add_settings();
    present.add_offline_reports(&Proxy::unconfigured(), &packed);
    present.add_daemon(&packed);

    // This is the file to freeze with the next release.
    let listing: String = present.0.iter().map(|line| format!("{line}\n")).collect();
    fs::write(
        concat!(env!("CARGO_TARGET_TMPDIR"), "/interface.txt"),
        listing,
    )
    .unwrap();

    for release in releases() {
        let released = read(&release, "interface.txt");
        let missing: Vec<_> = released
            .lines()
            .filter(|line| !present.0.contains(*line))
            .collect();
        assert!(missing.is_empty(), "gone since {release:?}: {missing:#?}");
    }
}
