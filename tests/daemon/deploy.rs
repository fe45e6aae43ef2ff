//! The files in `deploy`, before their own tools.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::tools::{curl, installed};
use crate::support::{KIB, Origin, Process, Proxy, assert_contains, command};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

fn in_deploy(program: &str) -> Command {
    let mut command = command(program);
    command.current_dir(DEPLOY);
    command
}

#[test]
fn the_package_has_a_working_binary_with_its_manual_and_its_units_pass_systemds_checks() {
    let folder = TempDir::new().unwrap();
    let (root, run) = (folder.path().join("root"), |line: &str| {
        Process::output_of(command("sh").args(["-c", line]).current_dir(folder.path()))
    });
    Process::output_of(
        command(&format!("{DEPLOY}/debian/build"))
            .arg(folder.path())
            .arg(env!("CARGO_BIN_EXE_strata")),
    );
    run("dpkg-deb --extract strata_*.deb root");

    assert_contains(&run("dpkg-deb --field strata_*.deb Depends"), "libvpx");
    assert_contains(
        &run("zcat root/usr/share/man/man1/strata-serve.1.gz"),
        r"cache\-size",
    );
    assert_contains(
        &run("bash -c '. root/usr/share/bash-completion/completions/strata && complete -p strata'"),
        "_strata",
    );
    assert_contains(
        &run("root/usr/bin/strata check --config root/etc/strata/proxy.toml"),
        "/var/cache/strata",
    );

    let origin = Origin::start();
    let (film, own) = (origin.put("/v.mp4", KIB), |arguments: &[&str]| {
        let mut process = Process::spawn(
            command(root.join("usr/bin/strata").to_str().unwrap())
                .args(arguments)
                .args(["--listen", "0", "--admin", "0", "--rtsp", "0"])
                .current_dir(folder.path())
                .env("TMPDIR", folder.path()),
        );
        (process.announced("listening on http://"), process)
    });
    let ((demo, _demo), (proxy, _proxy)) =
        (own(&["demo"]), own(&["serve", "--origin", &origin.url()]));
    assert_eq!(
        &curl(&format!("http://{demo}/demo.mp4"), &[])[4..8],
        b"ftyp"
    );
    assert_eq!(curl(&format!("http://{proxy}/v.mp4"), &[]), film);

    run(
        "mkdir units && for unit in root/usr/lib/systemd/system/*; do sed \"s|/usr/bin/strata|$PWD/root&|\" $unit > units/${unit##*/}; done",
    );
    assert_eq!(run("systemd-analyze verify --man=no units/* 2>&1"), "");
    assert_contains(
        &run("systemd-analyze security --offline=yes --threshold=20 units/strata.service"),
        "OK",
    );
}

#[test]
fn prometheus_accepts_the_alerts_and_the_dashboards_queries_and_every_metric_in_them_exists() {
    let (origin, folder) = (Origin::start(), TempDir::new().unwrap());
    let metrics = Proxy::before(&origin.url())
        .start()
        .admin_get("/metrics")
        .send()
        .text();
    let [alerts, dashboard] = ["alerts.yml", "grafana.json"]
        .map(|name| fs::read_to_string(format!("{DEPLOY}/monitoring/{name}")).unwrap());
    let panels = serde_json::from_str::<Value>(&dashboard).unwrap()["panels"].take();
    let targets = panels
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<_> = targets.zip(0..).map(|(target, number)| json!({ "record": format!("panel{number}"), "expr": target["expr"].as_str().unwrap().replace("$__rate_interval", "1m") })).collect();
    fs::write(
        folder.path().join("panels.yml"),
        json!({ "groups": [{ "name": "panels", "rules": rules }] }).to_string(),
    )
    .unwrap();

    Process::output_of(
        in_deploy("promtool")
            .args(["check", "rules"])
            .arg(folder.path().join("panels.yml")),
    );
    assert_contains(
        &Process::output_of(in_deploy("promtool").args([
            "check",
            "config",
            "monitoring/prometheus.yml",
        ])),
        "13 rules found",
    );
    Process::output_of(in_deploy("promtool").args([
        "check",
        "config",
        "--syntax-only",
        "docker/prometheus.yml",
    ]));

    let both = alerts + &dashboard;
    let names: Vec<_> = both
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("strata_"))
        .collect();
    assert!(names.len() > 30);
    for name in names {
        assert!(
            metrics
                .lines()
                .any(|line| line.split(['{', ' ']).next() == Some(name)),
            "there is no {name}"
        );
    }
}

#[test]
fn every_alert_fires_when_it_should_and_not_before() {
    let tests = format!("{DEPLOY}/../tests/alerts.yml");
    let [alerts, cases] = [&format!("{DEPLOY}/monitoring/alerts.yml"), &tests]
        .map(|path| fs::read_to_string(path).unwrap());
    for rest in alerts.split("- alert: ").skip(1) {
        assert_contains(
            &cases,
            &format!("- alertname: {}\n", rest.lines().next().unwrap()),
        );
    }

    Process::output_of(command("promtool").args(["test", "rules", &tests]));
}

#[test]
fn the_container_files_fit_their_schemas_and_set_only_what_strata_knows() {
    let python = |arguments: &[&str]| {
        Process::output_of(
            in_deploy("python3")
                .env("PYTHONPATH", installed("schemas"))
                .args(arguments),
        )
    };

    python(&[
        "-m",
        "kubernetes_validate",
        "--strict",
        "fleet/kubernetes.yaml",
    ]);
    python(&[
        "-m",
        "check_jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        "docker/compose.yaml",
    ]);

    let is_setting = |name: &str| {
        let mut check = command(env!("CARGO_BIN_EXE_strata"));
        check
            .args(["check", "--origin", "http://127.0.0.1:1"])
            .env(format!("STRATA_{name}"), "1");
        !String::from_utf8_lossy(&check.output().unwrap().stderr).contains("is not a setting")
    };
    assert!(!is_setting("CACHE_SIZES"));
    for file in [
        "fleet/kubernetes.yaml",
        "docker/compose.yaml",
        "docker/Dockerfile",
    ] {
        for rest in fs::read_to_string(format!("{DEPLOY}/{file}"))
            .unwrap()
            .split("STRATA_")
            .skip(1)
        {
            let name = rest
                .split(|c: char| !c.is_ascii_uppercase() && c != '_')
                .next()
                .unwrap();
            assert!(is_setting(name), "{file}: {name}");
        }
    }
}
