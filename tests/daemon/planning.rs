//! `strata plan`, `strata sim`, and the `planned` policy.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::support::{KIB, MIB, Origin, Proxy, Setup, assert_contains, wait_until};

const CATALOG: &str = "title,layer,rate,seconds,requests_per_hour,revenue
news,1,1000000,600,20,1
news,2,2000000,600,10,2.5
film,1,1500000,5400,1,3
film,2,2500000,5400,2,6
";

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

fn plan(setup: &Setup, catalog: &[u8], more: &[&str]) -> String {
    fs::write(setup.folder().join("catalog.csv"), catalog).unwrap();
    setup.run(
        &[
            &[
                "plan",
                "--catalog",
                "catalog.csv",
                "--cache-size",
                "1.3GB",
                "--link-rate",
                "5M",
            ],
            more,
        ]
        .concat(),
    )
}

#[test]
fn plan_gives_a_table_json_and_a_plot() {
    let setup = Proxy::unconfigured();

    let (table, report) = (
        plan(&setup, CATALOG.as_bytes(), &["--svg", "plan.svg"]),
        parse(&plan(&setup, CATALOG.as_bytes(), &["--json"])),
    );

    assert_eq!(report["cached"], json!({"news": 2, "film": 1}));
    // Only the film's second layer crosses the link: Erlang's formula for two lines and a load of 3.
    let refused = 4.5 / 8.5;
    assert!((report["blocking"].as_f64().unwrap() - 2.0 * refused / 33.0).abs() < 1e-9);
    assert!(
        (report["revenue_share"].as_f64().unwrap() - (1.0 - 12.0 * refused / 60.0)).abs() < 1e-9
    );
    assert_contains(&table, "1 of 2 layers");
    assert_contains(&table, "More bandwidth helps more than more disk.");
    assert_contains(
        &fs::read_to_string(setup.folder().join("plan.svg")).unwrap(),
        "more cache",
    );
}

#[test]
fn a_catalog_from_a_german_spreadsheet_gives_the_same_plan() {
    let setup = Proxy::unconfigured();
    let german = format!(
        "\u{feff}Katalog\r\n\r\n{}",
        CATALOG
            .replace(',', ";")
            .replace('.', ",")
            .replace("title", "Title")
            .replace('\n', "\r\n")
    );
    let utf16: Vec<u8> = german.encode_utf16().flat_map(u16::to_le_bytes).collect();

    for planner in [
        "popularity",
        "revenue",
        "revenue-density",
        "best",
        "fgs",
        "mixed",
    ] {
        let flags = ["--json", "--planner", planner];
        assert_eq!(
            plan(&setup, &utf16, &flags),
            plan(&setup, CATALOG.as_bytes(), &flags)
        );
    }
}

#[test]
fn a_bad_row_is_named() {
    let setup = Proxy::unconfigured();
    fs::write(
        setup.folder().join("trace.csv"),
        "time,title,size,offset,length\n0,a,10,0,10\n1,a,10,5,10\n",
    )
    .unwrap();

    let complaint = setup.fail(&["sim", "--trace", "trace.csv"]);

    assert_contains(
        &complaint,
        "trace.csv: row 3: length \"10\" from offset 5 goes beyond",
    );
}

#[test]
fn sim_replays_the_daemons_own_log_in_either_format() {
    for format in ["text", "json"] {
        let origin = Origin::start();
        let (film, proxy) = (
            origin.put("/v.mp4", MIB),
            Proxy::before(&origin.url())
                .set("log.access", format)
                .start(),
        );
        (0..4).for_each(|_| drop(proxy.watch("/v.mp4", &film)));
        wait_until("all is logged", || {
            proxy.process.stdout().lines().count() == 4
        });
        fs::write(
            proxy.setup.folder().join("access.log"),
            proxy.process.stdout(),
        )
        .unwrap();

        let figures = parse(&proxy.setup.run(&[
            "sim",
            "--trace",
            "access.log",
            "--json",
            "--svg",
            "sim.svg",
        ]));

        assert_eq!(
            [&figures["byte_hit_ratio"], &figures["delayed_start_ratio"]],
            [0.75, 0.25]
        );
        assert_contains(
            &fs::read_to_string(proxy.setup.folder().join("sim.svg")).unwrap(),
            "s3-fifo",
        );
    }
}

/// It plans for one film of 2 MiB, and has no room for two.
fn planned(origin: &Origin, planner: &str) -> Setup {
    Proxy::before(&origin.url())
        .set("policy", "planned")
        .set("plan.planner", planner)
        .set("plan.period", "500ms")
        .set("cache.size", "4MiB")
        .set("cache.block_size", "64KiB")
        .set("cache.read_ahead", "128KiB")
        .set("viewing.silence", "50ms")
}

/// So many viewers each watch the first 128 KiB.
fn sample(proxy: &Proxy, path: &str, viewers: usize) {
    for viewer in 0..viewers {
        assert_eq!(
            proxy
                .get(path)
                .range(0..128 * KIB)
                .by(&viewer.to_string())
                .send()
                .status,
            206
        );
    }
}

/// Waits until the daemon has fetched a film to its end, and all viewings are over.
fn wait_until_filled(origin: &Origin, proxy: &Proxy, path: &str) {
    wait_until(&format!("{path} is fetched"), || {
        origin.requests().iter().any(|request| {
            request.path() == path
                && request
                    .range(2 * MIB)
                    .is_some_and(|range| range.end == 2 * MIB)
        })
    });
    proxy.settle();
    proxy.wait_for_metric("strata_active_viewings", 0);
}

#[test]
fn each_planner_fills_the_most_wanted_title_unasked_and_follows_demand() {
    for planner in ["popularity", "revenue", "revenue-density", "best", "mixed"] {
        let origin = Origin::start();
        let [first, second] = ["/first.mp4", "/second.mp4"].map(|path| origin.put(path, 2 * MIB));
        let proxy = planned(&origin, planner).start();

        for (path, film, viewers) in [("/first.mp4", &first, 2), ("/second.mp4", &second, 6)] {
            sample(&proxy, path, viewers);
            wait_until_filled(&origin, &proxy, path);
            assert_eq!(origin.cost_of(|| proxy.watch(path, film)), 0, "{planner}");
        }

        assert_eq!(
            parse(&proxy.admin_get("/api/plan").send().text())["cached"],
            json!({"/first.mp4": 0, "/second.mp4": 1})
        );
    }
}

#[test]
fn a_plan_is_filled_only_in_its_hours_and_its_demand_outlasts_a_restart() {
    let origin = Origin::start();
    origin.put("/v.mp4", 2 * MIB);
    let hour = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
        / 3600;
    let proxy = planned(&origin, "best")
        .set(
            "plan.hours",
            format!("{}:00-{}:00", (hour + 3) % 24, (hour + 5) % 24),
        )
        .start();

    sample(&proxy, "/v.mp4", 2);
    let plans = proxy.metric("strata_plans_total");
    wait_until("it has planned", || {
        proxy.metric("strata_plans_total") > plans + 1
    });
    assert_eq!(origin.bytes_sent(), 128 * KIB);

    let proxy = proxy
        .stop()
        .set(
            "plan.hours",
            format!("{}:00-{}:00", (hour + 23) % 24, (hour + 2) % 24),
        )
        .start();
    wait_until_filled(&origin, &proxy, "/v.mp4");
}

#[test]
fn a_plan_fills_all_parts_of_a_rendition() {
    let origin = Origin::start();
    let parts: Vec<_> = (0..30)
        .map(|number| origin.put(&format!("/{number}.ts"), 70 * KIB))
        .collect();
    let listed: String = (0..30)
        .map(|number| format!("#EXTINF:4,\n{number}.ts\n"))
        .collect();
    origin.put_text(
        "/v.m3u8",
        "application/vnd.apple.mpegurl",
        &format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{listed}#EXT-X-ENDLIST\n"),
    );
    let proxy = planned(&origin, "best").set("cache.size", "100MiB").start();

    for path in ["/v.m3u8", "/0.ts"] {
        assert_eq!(proxy.get(path).send().status, 200);
    }

    wait_until("the last part is fetched", || {
        origin
            .requests()
            .iter()
            .any(|request| request.path() == "/29.ts")
    });
    proxy.settle();
    assert_eq!(origin.cost_of(|| proxy.watch("/29.ts", &parts[29])), 0);
}

#[test]
fn plan_takes_the_demand_of_a_daemon_under_any_policy() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url())
        .set("admin_token", "secret")
        .start();
    for (path, viewers) in [("/a.mp4", 1), ("/b.mp4", 3)] {
        origin.put(path, 2 * MIB);
        sample(&proxy, path, viewers);
    }

    let report = proxy.setup.run(&[
        "plan",
        "--from",
        &format!("http://{}", proxy.admin),
        "--cache-size",
        "3MiB",
        "--link-rate",
        "4M",
        "--json",
    ]);

    assert_eq!(parse(&report)["cached"], json!({"/a.mp4": 0, "/b.mp4": 1}));
}

#[test]
fn a_title_is_one_however_its_accents_are_spelt() {
    let catalog = CATALOG
        .replacen("news", "caf\u{e9}", 1)
        .replacen("news", "cafe\u{301}", 1);

    let report = parse(&plan(
        &Proxy::unconfigured(),
        catalog.as_bytes(),
        &["--json"],
    ));

    assert_eq!(report["cached"], json!({"café": 2, "film": 1}));
}
