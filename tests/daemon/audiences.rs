//! Audiences that a plain cache serves, and so must strata: each as HLS, as DASH and as an MP4 file.

use bytes::Bytes;

use crate::support::films::{HLS, PARTS, on_link};
use crate::support::{KIB, Origin, Proxy, Response};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Format {
    Hls,
    Dash,
    Mp4,
}

const FORMATS: [Format; 3] = [Format::Hls, Format::Dash, Format::Mp4];

/// In kbit/s. DASH has 200 of that as audio.
const BITRATE: usize = 2000;

/// An MP4 file is read in stretches of this many seconds.
const STRETCH: usize = 3;

impl Format {
    fn publish(self, origin: &Origin, film: &str) {
        match self {
            Self::Hls => origin.put_hls(film, &[BITRATE]),
            Self::Dash => origin.put_dash(film, &[BITRATE - 200]),
            Self::Mp4 => drop(origin.put_mp4(&format!("/{film}/film.mp4"), BITRATE, 60)),
        }
    }

    /// The first request of a viewing.
    fn arrive(self, proxy: &Proxy, name: &str, film: &str) -> Response {
        let viewer = proxy.viewer(name, film);
        match self {
            Self::Hls => viewer.arrive(),
            Self::Dash => viewer.get("manifest.mpd"),
            Self::Mp4 => {
                let call = proxy.get(&format!("/{film}/film.mp4"));
                call.by(name).range(0..100 * KIB).send()
            }
        }
    }

    #[track_caller]
    fn start(self, proxy: &Proxy, name: &str, film: &str) {
        let status = self.arrive(proxy, name, film).status;
        assert!(status < 300, "{name} got {status} for {self:?}");
        if self == Self::Hls {
            let playlist = format!("{BITRATE}/index.m3u8");
            assert_eq!(proxy.viewer(name, film).get(&playlist).status, 200);
        }
        self.play(proxy, name, film, 0);
    }

    #[track_caller]
    fn play(self, proxy: &Proxy, name: &str, film: &str, part: usize) {
        let viewer = proxy.viewer(name, film);
        match self {
            Self::Hls => drop(viewer.play(BITRATE, part)),
            Self::Dash => drop([200, BITRATE - 200].map(|rate| viewer.play(rate, part))),
            Self::Mp4 => {
                let start = part * STRETCH * BITRATE * 125;
                let call = proxy.get(&format!("/{film}/film.mp4")).by(name);
                assert_eq!(call.range(start..start + 100 * KIB).send().status, 206);
            }
        }
    }
}

/// Takes all of the link's 9,800 kbit/s that is free, to within 100.
fn fill_link(origin: &Origin, proxy: &Proxy) {
    let free = proxy.report("link")["free"].as_u64().unwrap() as usize;
    origin.put_hls("large", &[free / 1000 - 50]);
    assert_eq!(proxy.viewer("hog", "large").arrive().status, 200);
}

#[test]
fn thirty_pupils_follow_one_cold_lecture_which_crosses_the_link_once() {
    for format in FORMATS {
        let origin = Origin::start();
        format.publish(&origin, "lecture");
        let proxy = on_link(&origin).start();
        format.start(&proxy, "first", "lecture");
        fill_link(&origin, &proxy);

        let mut lead = 0;
        for pupil in 1..30 {
            if pupil % 6 == 0 {
                lead += 1;
                format.play(&proxy, "first", "lecture", lead);
            }
            format.start(&proxy, &format!("pupil {pupil}"), "lecture");
        }

        assert_eq!(proxy.verdicts("admitted"), 31, "{format:?}");
        let mut requests = origin.requests();
        requests.retain(|request| request.headers.get("range") != Some("bytes=0-0"));
        let starts = requests.iter().map(|request| {
            let range = request.headers.get("range").unwrap_or_default();
            (request.path(), range.split('-').next())
        });
        let mut places: Vec<_> = starts.collect();
        places.sort();
        places.dedup();
        assert_eq!(places.len(), requests.len(), "{format:?}: {places:?}");
    }
}

/// Publishes a title that states twice its mean bitrate, and returns the name of its manifest.
fn put_overstated(origin: &Origin, film: &str, format: Format, states_mean: bool) -> &'static str {
    let (stated, part) = (2 * BITRATE, Bytes::from(vec![0; BITRATE * 1250]));
    origin.put_hls(film, &[stated]);
    origin.put_dash(film, &[stated]);
    for number in 0..PARTS {
        origin.put_bytes(
            &format!("/{film}/{stated}/{number}.ts"),
            "video/mp2t",
            part.clone(),
        );
    }
    if states_mean {
        let tag = format!("#EXT-X-STREAM-INF:BANDWIDTH={stated}000,AVERAGE-BANDWIDTH={BITRATE}000");
        let master = format!("#EXTM3U\n{tag}\n{stated}/index.m3u8\n");
        origin.put_text(&format!("/{film}/master.m3u8"), HLS, &master);
    }
    if format == Format::Hls {
        "master.m3u8"
    } else {
        "manifest.mpd"
    }
}

#[test]
fn seven_viewers_fit_although_their_manifests_state_twice_the_mean() {
    for (format, states_mean) in [
        (Format::Hls, true),
        (Format::Hls, false),
        (Format::Dash, false),
    ] {
        let origin = Origin::start();
        let proxy = on_link(&origin).set("link.rate", "17M").start();

        let statuses = ["a", "b", "c", "d", "e", "f", "g", "h"].map(|film| {
            let manifest = put_overstated(&origin, film, format, states_mean);
            proxy.viewer(film, film).get(manifest).status
        });

        assert_eq!(
            statuses,
            [200, 200, 200, 200, 200, 200, 200, 503],
            "{format:?}"
        );
        assert!(origin.bytes_sent() < 20 * KIB);
    }
}

#[test]
fn a_viewer_s_own_parts_show_that_a_manifest_states_its_peak() {
    let origin = Origin::start();
    put_overstated(&origin, "a", Format::Hls, false);
    let proxy = on_link(&origin).set("link.rate", "1G").start();
    let ann = proxy.viewer("ann", "a");

    for name in ["master.m3u8", "4000/index.m3u8", "4000/0.ts", "4000/1.ts"] {
        assert_eq!(ann.get(name).status, 200);
    }

    proxy.wait_for_reserved(2140);
}

/// The link is full, and Ann has played the start of film `a`.
#[track_caller]
fn assert_ann_resumes_and_is_first_in_line(format: Format, origin: &Origin, proxy: &Proxy) {
    format.arrive(proxy, "newcomer", "a-like").assert_refused();

    format.play(proxy, "ann", "a", 12);

    assert_eq!(proxy.verdicts("resumed"), 1, "{format:?}");
    origin.put_hls("tiny", &[20]);
    proxy.viewer("late", "tiny").arrive().assert_refused();
}

#[test]
fn a_viewer_who_has_paused_is_served_on_a_full_link() {
    for format in FORMATS {
        let origin = Origin::start();
        for film in ["a", "a-like"] {
            format.publish(&origin, film);
        }
        origin.put_hls("large", &[9750]);
        let _gate = origin.hold("/large/9750/0.ts", 100..KIB);
        let proxy = on_link(&origin).set("viewing.silence", "3s").start();
        format.start(&proxy, "ann", "a");
        proxy.wait_for_metric("strata_active_viewings", 0);
        // A viewer who waits for the origin is not silent.
        let hog = proxy.viewer("hog", "large");
        hog.arrive();
        hog.get("9750/index.m3u8");
        let _waiting = proxy.get("/large/9750/0.ts").by("hog").open();

        assert_ann_resumes_and_is_first_in_line(format, &origin, &proxy);
    }
}

#[test]
fn a_viewer_lives_through_a_restart_after_which_newcomers_ask_first() {
    for format in FORMATS {
        let origin = Origin::start();
        for film in ["a", "a-like"] {
            format.publish(&origin, film);
        }
        let proxy = on_link(&origin).start();
        format.start(&proxy, "ann", "a");

        let proxy = proxy.restart();
        fill_link(&origin, &proxy);

        assert_ann_resumes_and_is_first_in_line(format, &origin, &proxy);
    }
}

#[test]
fn a_returning_viewer_may_change_rung_but_one_who_starts_on_a_playlist_is_a_newcomer() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000, 2000]);
    let proxy = on_link(&origin).start();
    proxy.viewer("ann", "a").start(1000);
    let proxy = proxy.restart();
    fill_link(&origin, &proxy);

    let bob = proxy.viewer("bob", "a");
    assert_eq!(bob.get("2000/index.m3u8").status, 200);
    bob.get("2000/0.ts").assert_refused();
    proxy.viewer("ann", "a").switch(2000, 7);
}
