//! The files that operators really give to `sim`, `plan` and `check`, and those that they give by mistake.

use std::fmt::Write;
use std::fs::{self, File};

use serde_json::Value;

use crate::support::{MIB, Process, Proxy, Setup, assert_contains, content, gzip};

/// An nginx log of these requests. Each viewer plays the ten parts of one of five titles.
fn log(requests: std::ops::Range<usize>, query: &str) -> String {
    let mut log = String::new();
    for request in requests {
        let (viewer, part) = (request / 10, request % 10);
        let (title, query) = (viewer % 5, query.replace("VIEWER", &viewer.to_string()));
        let time = 1_800_000_000 + request;
        writeln!(
            log,
            r#"{{"msec":{time},"remote_addr":"{viewer}","request_uri":"/{title}/{part}.ts{query}","status":200,"body_bytes_sent":1000}}"#
        )
        .unwrap();
    }
    log
}

fn write(setup: &Setup, name: &str, bytes: impl AsRef<[u8]>) {
    fs::write(setup.folder().join(name), bytes).unwrap();
}

fn figures(output: &str) -> (f64, u64) {
    let output: Value = serde_json::from_str(output).unwrap();
    let hits = output["byte_hit_ratio"].as_f64().unwrap();
    (hits, output["viewings"].as_u64().unwrap())
}

#[test]
fn rotated_logs_are_one_log_whether_gzipped_empty_or_on_standard_input() {
    let setup = Proxy::unconfigured();
    write(&setup, "access.log", "");
    write(&setup, "access.log.1", log(133..200, ""));
    write(&setup, "access.log.2.gz", gzip(log(65..133, "").as_bytes()));
    write(&setup, "oldest", gzip(log(0..65, "").as_bytes()));

    let output = Process::output_of(
        setup
            .command()
            .args(["sim", "--json", "--trace"])
            .args(["access.log", "access.log.1", "access.log.2.gz", "-"])
            .stdin(File::open(setup.folder().join("oldest")).unwrap()),
    );

    assert_eq!(figures(&output), (0.75, 20));
}

#[test]
fn signed_urls_get_a_hint_and_then_the_cache_keys_of_the_config() {
    let setup = Proxy::unconfigured();
    write(&setup, "access.log", log(0..200, "?token=VIEWER"));
    let origin = "[[origins]]\nurl = 'http://127.0.0.1'\nignore_query = ['token']";
    write(&setup, "site.toml", origin);
    let arguments = ["sim", "--json", "--trace", "access.log"];

    let mut without = Process::spawn(setup.command().args(arguments));
    let with = setup.run(&[&arguments[..], &["--config", "site.toml"]].concat());

    assert!(without.wait().success());
    assert_contains(&without.stderr(), r#"ignore_query = ["token"]"#);
    assert_eq!(figures(&without.stdout()), (0.0, 20));
    assert_eq!(figures(&with), (0.75, 20));
}

#[test]
fn an_unknown_format_gets_a_list_of_the_known_ones() {
    let setup = Proxy::unconfigured();
    write(
        &setup,
        "haproxy.log",
        "10.0.0.1:5000 front back/a 0/0/1 200 900\n",
    );

    let complaint = setup.fail(&["sim", "--trace", "haproxy.log"]);

    for word in [
        "haproxy.log",
        "nginx",
        "Caddy",
        "Squid",
        "CloudFront",
        "CSV",
    ] {
        assert_contains(&complaint, word);
    }
}

#[test]
fn a_field_that_json_lacks_is_named() {
    let setup = Proxy::unconfigured();
    write(&setup, "a.log", log(0..9, "").replace("status", "outcome"));
    assert_contains(&setup.fail(&["sim", "--trace", "a.log"]), "no status");
}

#[test]
fn a_truncated_log_is_read_as_far_as_it_goes_but_a_truncated_table_is_refused() {
    let setup = Proxy::unconfigured();
    let table = "time,title,size,offset,length\n0,a,10,0,10\n";
    for (name, text) in [("log.gz", &*log(0..200, "")), ("table.gz", table)] {
        let bytes = gzip(text.as_bytes());
        write(&setup, name, &bytes[..bytes.len() - 4]);
    }

    let mut sim = Process::spawn(setup.command().args(["sim", "--json", "--trace", "log.gz"]));

    assert!(sim.wait().success());
    assert_contains(&sim.stderr(), "log.gz is truncated");
    assert_eq!(figures(&sim.stdout()), (0.75, 20));
    assert_contains(&setup.fail(&["sim", "--trace", "table.gz"]), "truncated");
}

#[test]
fn a_film_a_huge_line_or_a_huge_cell_gets_a_short_refusal_in_bounded_memory() {
    // Too little for the film, and for a few copies of the line.
    let setup = Proxy::unconfigured().run_by(&["prlimit", "--data=100000000"]);
    write(&setup, "film", content(1, MIB));
    let film = File::options()
        .write(true)
        .open(setup.folder().join("film"));
    film.unwrap().set_len(1 << 30).unwrap();
    write(&setup, "line", "x".repeat(50 * MIB));
    let header = "time,title,size,offset,length,layer,rate,seconds,requests_per_hour,revenue";
    for (name, length) in [("cell", 5 * MIB), ("smaller-cell", MIB / 4)] {
        let cell = "x".repeat(length);
        write(
            &setup,
            name,
            format!("{header}\n{cell},a,1,0,1,1,{cell},1,1,1\n"),
        );
    }
    write(&setup, "value", format!("policy = '{}'", "x".repeat(MIB)));
    write(&setup, "key", format!("{} = 1", "x".repeat(MIB)));

    for file in ["film", "line", "cell", "smaller-cell", "value", "key"] {
        for command in [
            "check --config",
            "sim --trace",
            "plan --cache-size 1GB --link-rate 1M --catalog",
        ] {
            let arguments = Vec::from_iter(command.split(' ').chain([file]));
            let complaint = setup.fail(&arguments);
            assert!(complaint.len() < 600, "{command} {file}");
            assert_contains(&complaint, file);
        }
    }
}
