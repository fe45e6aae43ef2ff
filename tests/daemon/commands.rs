//! The command line: `check`, the example proxy.toml, flags, and `demo`.

use std::fs;

use crate::support::tools::{Play, curl, frame_hashes};
use crate::support::{MIB, Origin, Process, Proxy, ReservedPort, assert_contains};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/proxy.toml");
const FREE_PORTS: [&str; 4] = ["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"];

#[test]
fn check_prints_the_settings_in_force_and_touches_nothing() {
    let origin = Origin::start();
    let setup = Proxy::before(&origin.url())
        .set("cache.size", "1GiB")
        .set("policy", "lru");

    let printed = Process::output_of(
        setup
            .command()
            .arg("check")
            .env("STRATA_CACHE_SIZE", "2GiB"),
    );

    assert_contains(&printed, "policy = \"lru\"");
    assert_contains(&printed, "size = \"2GiB\"");
    assert_contains(&printed, "block_size = \"256KiB\"");
    assert!(!setup.cache_dir().exists());
    assert_eq!(origin.connections(), 0);
}

#[test]
fn what_check_prints_is_a_valid_file() {
    let setup = Proxy::unconfigured();
    let check = |file: &str| Process::output_of(setup.command().args(["check", "--config", file]));

    let printed = check(EXAMPLE);
    fs::write(setup.folder().join("printed.toml"), &printed).unwrap();

    assert_eq!(check("printed.toml"), printed);
}

#[test]
fn check_fails_with_the_line_that_serve_would_print() {
    let setup = Proxy::before(&ReservedPort::take().url()).set("cache.size", "plenty");

    let mut check = Process::spawn(setup.command().arg("check"));

    assert!(!check.wait().success());
    assert_eq!(check.stderr(), setup.refusal());
}

#[test]
fn the_example_file_serves() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    let url = origin.url();

    let serve = ["serve", "--config", EXAMPLE, "--origin", &url];
    let proxy = Proxy::unconfigured().start_with(&[&serve[..], &FREE_PORTS].concat());

    proxy.watch("/v.mp4", &film);
    proxy.watch("/v.mp4", &film).assert_hit();
}

#[test]
fn flags_override_the_file() {
    let (origin, overridden) = (Origin::start(), ReservedPort::take());
    let film = origin.put("/v.mp4", 12 * MIB);

    let proxy = Proxy::before(&overridden.url())
        .set("cache.size", "1GiB")
        .start_with(&[
            "serve",
            &format!("--origin={}", origin.url()),
            "--cache-dir=elsewhere",
            "--cache-size=64MiB",
            "--policy=lru",
        ]);

    proxy.watch("/v.mp4", &film);
    proxy.watch("/v.mp4", &film).assert_hit();
    assert_eq!(proxy.metric("strata_cache_limit_bytes"), 64 * MIB);
    assert!(
        proxy
            .setup
            .folder()
            .join("elsewhere/strata-cache.json")
            .exists()
    );
}

#[test]
fn the_demo_plays_its_clip_through_the_cache_and_says_what_to_try() {
    let proxy = Proxy::unconfigured().start_with(&[&["demo"][..], &FREE_PORTS].concat());
    let url = proxy.url("/demo.mp4");

    let clip = curl(&url, &[]);
    proxy.settle();

    proxy.watch("/demo.mp4", &clip).assert_hit();
    assert_eq!(proxy.metric("strata_origin_bytes_total"), clip.len());
    assert_eq!(frame_hashes(&url, Play::From(8.0)).len(), 20);
    let said = proxy.process.stdout() + &proxy.process.stderr();
    for tool in ["curl", "ffplay"] {
        assert!(
            said.lines()
                .any(|line| line.contains(tool) && line.contains(&url)),
            "{said}"
        );
    }
    assert!(!proxy.stop().cache_dir().exists());
}
