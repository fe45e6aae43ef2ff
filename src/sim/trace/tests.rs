//! Every format gives the same requests, and parts are grouped as people lay them out.

use std::collections::BTreeSet;

use super::*;
use crate::sim::workload::SimRequest;
use crate::sim::{ReplayResults, Reservations, Run, SimPolicy};

fn read_with(settings: &Settings, text: &str) -> (Workload, Vec<String>) {
    let mut reader = TraceReader::new(settings);
    reader.read("log", Lines::of_utf8(text.as_bytes())).unwrap();
    let remarks = reader.remarks();
    (reader.finish().unwrap(), remarks)
}

fn defaults() -> Settings {
    Settings::from_flags(&[]).unwrap()
}

fn read(text: &str) -> (Workload, Vec<String>) {
    read_with(&defaults(), text)
}

fn requests(workload: &Workload) -> Vec<SimRequest> {
    let mut requests = Vec::new();
    workload.play(|own| requests.push(own.clone())).unwrap();
    requests
}

/// An nginx log with one line for each second, client, URL and size.
fn log<'a>(lines: impl IntoIterator<Item = (usize, &'a str, String, u64)>) -> String {
    let line = |(second, client, url, size): (usize, &str, String, u64)| {
        let time = format!("{:02}:{:02}", second / 60, second % 60);
        format!("{client} - - [20/Dec/2026:12:{time} +0000] \"GET {url} HTTP/1.1\" 200 {size}\n")
    };
    lines.into_iter().map(line).collect()
}

fn replay(workload: &Workload, sim_policy: SimPolicy) -> ReplayResults {
    let run = Run {
        workload,
        settings: defaults(),
        sim_policy,
        warmup: 0,
        reservations: Reservations::Floor,
    };
    run.replay(|_| {}).unwrap()
}

/// In each, one viewer reads a file of 900 bytes whole, and another reads it in two ranges.
const FORMATS: [&str; 10] = [
    "time,viewer,title,size,offset,length\n9,b,/v.mp4,900,600,300\n7,a,/v.mp4,900,0,900\n8,b,/v.mp4,900,0,600",
    r#"::1 - - [20/Dec/2026:13:00:07 +0100] "GET /v.mp4 HTTP/1.1" 200 900 "-" "a"
       ::1 - - [20/Dec/2026:12:00:08 +0000] "GET /v.mp4 HTTP/1.1" 206 600 "-" "b \" c"
       ::1 - - [20/Dec/2026:12:00:08 +0000] "GET /gone HTTP/1.1" 404 153 "-" "a"
       ::1 - - [20/Dec/2026:12:00:08 +0000] "" 400 - "-" "-"
       ::1 - - [20/Dec/2026:08:30:09 -0330] "GET /v.mp4 HTTP/2.0" 206 300 "-" "b \" c""#,
    r#"2026-12-20T12:00:07.000000Z client=::1 method="GET" target="/v.mp4" range="" status=200 bytes=900 size=900 user_agent="a x=1"
       {"timestamp":"2026-12-20T12:00:10.000000Z","client":"::1","method":"GET","target":"/v.mp4","range":"bytes=-300","status":206,"bytes":300,"size":900,"duration_ms":1000.0,"user_agent":"b"}
       2026-12-20T12:00:08.000000Z client=::1 method="GET" target="/v.mp4" range="bytes=0-599" status=206 bytes=600 size=900 user_agent="b""#,
    r#"{"time_local":"20/Dec/2026:12:00:07 +0000","remote_addr":"a","request":"GET /v.mp4 HTTP/1.1","status":"200","body_bytes_sent":"900"}
       {"time":"2026-12-20T13:00:08+01:00","remote_addr":"b","request_method":"GET","uri":"/v.mp4","args":"CMCD=x","status":206,"body_bytes_sent":600,"bytes_sent":950}
       {"msec":"1797768009.500","request_time":"0.500","remote_addr":"b","request_uri":"/v.mp4","status":"206","body_bytes_sent":"300","http_range":"bytes=600-"}"#,
    r#"{"ts":1797768007.25,"msg":"handled request","request":{"client_ip":"a","method":"GET","host":"h","uri":"/v.mp4","headers":{"Status":["1"]}},"duration":0.25,"size":900,"status":200}
       {"ts":1797768009000,"request":{"remote_ip":"b","method":"GET","host":"h","uri":"/v.mp4"},"size":300,"status":206,"resp_headers":{"Content-Range":["bytes 600-899/900"]}}
       {"ts":"2026/12/20 12:00:08","request":{"remote_ip":"b","method":"GET","host":"h","uri":"/v.mp4","headers":{"Range":["bytes=0-599"]}},"size":600,"status":206}"#,
    "1797768007.020     20 10.0.0.1 TCP_MISS/200 900 GET http://h/v.mp4? - HIER_DIRECT/10.0.0.9 video/mp4
     1797768007.500      3 10.0.0.1 TCP_TUNNEL/200 5000 CONNECT h:443 - HIER_DIRECT/10.0.0.9 -
     1797768008.000      0 10.0.0.2 TCP_HIT/206 600 GET http://h/v.mp4 - HIER_NONE/- video/mp4
     1797768009.000      0 10.0.0.2 TCP_MEM_HIT/206 300 GET http://h/v.mp4 - HIER_NONE/- video/mp4",
    "#Version: 1.0\n#Fields: date time sc-bytes c-ip cs-method cs-uri-stem sc-status cs-uri-query sc-content-len sc-range-start\n\
     2026-12-20\t12:00:09\t750\tb\tGET\t/v.mp4\t206\t-\t300\t600\n\
     2026-12-20\t12:00:07\t1350\ta\tGET\t/v.mp4\t200\t-\t900\t-\n\
     2026-12-20\t12:00:08\t1050\tb\tGET\t/v.mp4\t206\t-\t600\t0",
    "2026-12-20\t12:00:07\tOSL50\t900\ta\tGET\th\t/v.mp4\t200\t-\tvlc\t-\t-\n\
     2026-12-20\t12:00:08\tOSL50\t600\tb\tGET\th\t/v.mp4\t206\t-\tvlc\t-\t-\n\
     2026-12-20\t12:00:09\tOSL50\t300\tb\tGET\th\t/v.mp4\t206\t-\tvlc\t-\t-",
    r#"{"log":"a - - [20/Dec/2026:12:00:07 +0000] \"GET /v.mp4 HTTP/1.1\" 200 900\n","stream":"stdout"}
       {"MESSAGE":"b - - [20/Dec/2026:12:00:08 +0000] \"GET /v.mp4 HTTP/1.1\" 206 600"}
       h:80 b - ann [2026-12-20T12:00:09Z] "GET /v.mp4 HTTP/1.1" 206 300 "-" "-" "bytes=600-899""#,
    "2026/12/20 12:00:07.000\tINFO\thttp.log.access\thandled request\t{\"request\": {\"remote_ip\": \"a\", \"uri\": \"/v.mp4\"}, \"size\": 900, \"status\": 200}
     2026/12/20 12:00:08.000\tINFO\thttp.log.access\thandled request\t{\"request\": {\"remote_ip\": \"b\", \"uri\": \"/v.mp4\"}, \"size\": 600, \"status\": 206}
     2026/12/20 12:00:09.000\tINFO\thttp.log.access\thandled request\t{\"request\": {\"remote_ip\": \"b\", \"uri\": \"/v.mp4\"}, \"size\": 300, \"status\": 206}",
];

#[track_caller]
fn assert_is_the_example(text: &str) {
    let (workload, remarks) = read(text);
    let requests = requests(&workload);
    let seen = requests.iter().map(|request| {
        let second = (request.time - requests[0].time).as_secs_f64();
        let is_first_viewer = request.viewer == requests[0].viewer;
        (second, is_first_viewer, request.bytes.clone())
    });
    let expected = [
        (0.0, true, 0..900),
        (1.0, false, 0..600),
        (2.0, false, 600..900),
    ];
    assert_eq!(Vec::from_iter(seen), expected, "{text}");
    assert_eq!(requests[1].viewer, requests[2].viewer, "{text}");
    assert_eq!((workload.title_count(), workload.library_size()), (1, 900));
    assert!(!remarks.concat().contains("could not"), "{remarks:?}");
}

#[test]
fn every_format_gives_the_same_requests() {
    FORMATS.into_iter().for_each(assert_is_the_example);
}

#[test]
fn what_syslog_puts_in_front_of_a_line_does_not_matter() {
    for prefix in [
        "Dec 20 12:00:07 web1 nginx[812]: ",
        "2026-12-20T12:00:07.123456+00:00 web1 nginx: ",
        "<190>1 2026-12-20T12:00:07Z web1 nginx 812 - [meta sequenceId=\"1\"] ",
    ] {
        for format in &FORMATS[1..6] {
            let lines = format
                .lines()
                .map(|line| format!("{prefix}{}\n", line.trim()));
            assert_is_the_example(&String::from_iter(lines));
        }
    }
}

#[test]
fn lines_that_are_left_out_are_counted() {
    let (_, remarks) = read(&format!("{}\n\nhalf a li", FORMATS[1]));
    assert_eq!(
        remarks[..2],
        [
            "lines that could not be read, starting with line 7 of log: 1",
            "requests left out because they are not successful GETs: 2"
        ]
    );
}

/// The titles of a log of these paths, each as the numbers of its paths.
fn titles_of(paths: &str) -> BTreeSet<Vec<usize>> {
    let size = |path: &str| if path.contains("big") { 1 << 30 } else { 1000 };
    let lines = paths
        .split_whitespace()
        .map(|path| (0, "a", path.into(), size(path)));
    let (workload, _) = read(&log(lines));
    let title_of = |request: &SimRequest| {
        let rendition = workload.titles[request.title as usize].rendition.as_ref();
        rendition.map_or(request.title, |own| own.title)
    };
    let titles = Vec::from_iter(requests(&workload).iter().map(title_of));
    let paths_of = |title| {
        (0..titles.len())
            .filter(|at| titles[*at] == title)
            .collect()
    };
    titles.iter().copied().map(paths_of).collect()
}

#[test]
fn parts_are_grouped_into_titles_in_the_usual_layouts() {
    let layouts: [(&str, &[&[usize]]); 12] = [
        (
            "/a/out.mpd /a/init-stream0.m4s /a/chunk-stream0-00001.m4s /a/big.mp4",
            &[&[0, 1, 2], &[3]],
        ),
        (
            "/7/film.m3u8 /7/720p/index.m3u8 /7/720p/1.ts /7/360p/1.ts",
            &[&[0, 1, 2, 3]],
        ),
        (
            "/a/master.m3u8 /a/720p/index.m3u8 /a/720p/s1.ts /a/360p/s2.ts /b/master.m3u8 /b/720p/s1.ts",
            &[&[0, 1, 2, 3], &[4, 5]],
        ),
        (
            "/a/a.mpd /a/init-stream0.m4s /a/chunk-stream0-00001.m4s /a/chunk-stream1-00001.m4s",
            &[&[0, 1, 2, 3]],
        ),
        (
            "/hls/film1.m3u8 /hls/film1_720.m3u8 /hls/film1_720_001.ts /hls/film12.m3u8 /hls/film12_001.ts",
            &[&[0, 1, 2], &[3, 4]],
        ),
        ("/x.m3u8 /x0.ts /xy.m3u8 /xy0.ts", &[&[0, 1], &[2, 3]]),
        (
            "/videos/7/master.m3u8 /videos/7/main.m3u8 /videos/7/hls1/main/0.mp4 /videos/7/hls1/main/1.mp4",
            &[&[0, 1, 2, 3]],
        ),
        (
            "/a/manifest.mpd /a/big_720.mp4 /a/big_audio.mp4",
            &[&[0, 1, 2]],
        ),
        ("/a/1.ts /a/2.ts /b/1.ts", &[&[0, 1], &[2]]),
        ("/clips/1.mp4 /clips/2.mp4", &[&[0], &[1]]),
        ("/tv/big1.ts /tv/big2.ts /tv/all.m3u", &[&[0], &[1], &[2]]),
        (
            "/a/master.m3u8 /a/poster1.jpg /a/player.js",
            &[&[0], &[1], &[2]],
        ),
    ];
    for (paths, expected) in layouts {
        let expected = BTreeSet::from_iter(expected.iter().map(|title| title.to_vec()));
        assert_eq!(titles_of(paths), expected, "{paths}");
    }
}

#[test]
fn parts_are_put_in_playing_order_within_their_renditions() {
    let paths = ["seg-10-v1", "seg-9-v2", "seg-9-v1", "seg-2-v1"];
    let (workload, _) = read(&log(paths.map(|name| (0, "a", format!("/a/{name}.ts"), 10))));
    let places = requests(&workload)
        .into_iter()
        .map(|own| (own.title, own.bytes.start));
    assert_eq!(Vec::from_iter(places), [(0, 20), (1, 0), (0, 10), (0, 0)]);
}

/// Each viewer plays the manifest and four parts of 100 kB, and changes rendition half way.
fn viewings(query: impl Fn(&str) -> String) -> String {
    let names = ["master.m3u8", "lo/1.ts", "lo/2.ts", "hi/3.ts", "hi/4.ts"];
    let mut lines = Vec::new();
    for (number, viewer) in ["a", "b", "c", "d"].into_iter().enumerate() {
        for (step, name) in names.into_iter().enumerate() {
            let url = format!("/film/{name}{}", query(viewer));
            lines.push((100 * number + 4 * step, viewer, url, 100_000));
        }
    }
    log(lines)
}

#[test]
fn a_viewer_of_many_parts_is_one_viewing_and_no_part_is_a_hit_for_its_neighbour() {
    let (workload, _) = read(&viewings(|_| String::new()));
    assert_eq!(workload.title_count(), 1);
    for sim_policy in SimPolicy::all() {
        let own = replay(&workload, sim_policy);
        assert_eq!(
            (
                own.viewings,
                own.byte_hit_ratio,
                own.delayed_start_ratio,
                own.origin_bytes
            ),
            (4, 0.75, 0.25, 500_000),
            "{sim_policy}"
        );
    }
}

#[test]
fn signed_urls_share_a_copy_only_with_ignore_query_and_a_hint_says_so() {
    let text = viewings(|viewer| format!("?v=2&Expires={viewer}&Signature={viewer}"));
    let (apart, remarks) = read(&text);
    assert_eq!(replay(&apart, SimPolicy::ADAPTIVE).byte_hit_ratio, 0.0);
    assert!(
        remarks[0].contains(r#"ignore_query = ["Expires", "Signature"]"#),
        "{remarks:?}"
    );

    let mut settings = defaults();
    let mut origin = crate::config::OriginSettings::catch_all(&"http://o".parse().unwrap());
    (origin.host, origin.ignore_query) = (Some("h".into()), vec!["Expires".into(), "Sig*".into()]);
    settings.origins.push(origin);
    let (shared, remarks) = read_with(&settings, &text);
    assert_eq!(replay(&shared, SimPolicy::ADAPTIVE).byte_hit_ratio, 0.75);
    assert_eq!(remarks, [""; 0]);
}

#[test]
fn the_hosts_of_a_forward_proxy_are_told_apart() {
    let urls = ["http://one/v.mp4", "http://two/v.mp4", "http://one/v.mp4"];
    let (workload, _) = read(&log(urls.map(|url| (0, "a", url.into(), 10))));
    assert_eq!(workload.title_count(), 2);
}

#[test]
fn a_file_that_is_read_whole_in_ranges_of_unknown_offset_does_not_grow() {
    for (name, length, size) in [
        ("1.ts", 1_000_000, 1_000_000),
        ("short.mp4", 4_951_234, 4_951_234),
        ("long.mp4", 100_000_000, 100_000_000),
        ("chunked.mp4", 1 << 20, 10 << 20),
    ] {
        let lines = (0..10).map(|second| (second, "a", format!("/{name}"), length));
        let (workload, _) = read(&log(lines).replace(" 200 ", " 206 "));
        assert_eq!(workload.library_size(), size, "{name}");
    }
}

#[test]
fn the_files_of_a_web_page_are_no_viewings() {
    let files = [
        ("/", 900),
        ("/a.js", 900),
        ("/a.mp4", 900),
        ("/stream/7", 9 << 20),
    ];
    let (workload, _) = read(&log(files.map(|(url, size)| (0, "a", url.into(), size))));
    let own = replay(&workload, SimPolicy::ADAPTIVE);
    assert_eq!(
        (own.viewings, own.delayed_start_ratio, own.revenue_share),
        (2, 1.0, 1.0)
    );
}
