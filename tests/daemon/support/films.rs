//! Titles for scenarios on the link. Their manifests declare real rates, but their parts are tiny,
//! so that a test can fill the link's budget without waiting for it.

use bytes::Bytes;
use serde_json::json;

use super::{KIB, Origin, Proxy, Response, Setup, content, wait_until};

pub const HLS: &str = "application/vnd.apple.mpegurl";

/// Far more than are prefetched. Each lasts ten seconds.
pub const PARTS: usize = 60;
pub const PART_SIZE: usize = KIB;

/// A proxy that keeps all it sees, on a link of which 9,800 kbit/s can be reserved. Viewings
/// outlast any test.
pub fn on_link(origin: &Origin) -> Setup {
    Proxy::before(&origin.url())
        .set("link.rate", "10M")
        .set("policy", "lru")
        .set("viewing.silence", "1h")
}

/// A media playlist of `count` parts named by their numbers.
pub fn playlist(count: usize, seconds: u32) -> String {
    let parts: String = (0..count)
        .map(|part| format!("#EXTINF:{seconds},\n{part}.ts\n"))
        .collect();
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:{seconds}\n{parts}#EXT-X-ENDLIST\n")
}

/// A master playlist of rates in kbit/s.
pub fn master(ladder: &[usize]) -> String {
    let rung = |rate| format!("#EXT-X-STREAM-INF:BANDWIDTH={rate}000\n{rate}/index.m3u8\n");
    format!("#EXTM3U\n{}", ladder.iter().map(rung).collect::<String>())
}

/// An MPD of the same parts, with 200 kbit/s of audio apart.
pub fn mpd(ladder: &[usize]) -> String {
    let rung = |rate| format!(r#"<Representation id="{rate}" bandwidth="{rate}000"/>"#);
    let template = r#"<SegmentTemplate media="$RepresentationID$/$Number$.ts" duration="10" startNumber="0"/>"#;
    format!(
        r#"<MPD type="static" mediaPresentationDuration="PT{PARTS}0S"><Period>
        <AdaptationSet mimeType="video/mp2t">{template}{}</AdaptationSet>
        <AdaptationSet mimeType="audio/mp2t">{template}{}</AdaptationSet>
        </Period></MPD>"#,
        ladder.iter().map(rung).collect::<String>(),
        rung(&200),
    )
}

impl Origin {
    /// Publishes `/FILM/master.m3u8`, `/FILM/RATE/index.m3u8` and `/FILM/RATE/NUMBER.ts`.
    pub fn put_hls(&self, film: &str, ladder: &[usize]) {
        self.put_text(&format!("/{film}/master.m3u8"), HLS, &master(ladder));
        for rate in ladder {
            self.put_text(
                &format!("/{film}/{rate}/index.m3u8"),
                HLS,
                &playlist(PARTS, 10),
            );
            self.put_parts(film, *rate);
        }
    }

    /// Publishes `/FILM/manifest.mpd` and `/FILM/RATE/NUMBER.ts`.
    pub fn put_dash(&self, film: &str, ladder: &[usize]) {
        self.put_text(
            &format!("/{film}/manifest.mpd"),
            "application/dash+xml",
            &mpd(ladder),
        );
        for rate in ladder.iter().chain(&[200]) {
            self.put_parts(film, *rate);
        }
    }

    fn put_parts(&self, film: &str, rate: usize) {
        for part in 0..PARTS {
            let path = format!("/{film}/{rate}/{part}.ts");
            self.put_bytes(&path, "video/mp2t", part_bytes(&path));
        }
    }

    /// Publishes an MP4 file of `rate` kbit/s, which has a duration and no pictures.
    pub fn put_mp4(&self, path: &str, rate: usize, seconds: u32) -> Bytes {
        let boxed = |kind: &[u8], body: &[u8]| {
            [&(body.len() as u32 + 8).to_be_bytes(), kind, body].concat()
        };
        let header = [
            &[0; 12][..],
            &1u32.to_be_bytes(),
            &seconds.to_be_bytes(),
            &[0; 80],
        ];
        let head = [
            boxed(b"ftyp", b"isom\0\0\0\0"),
            boxed(b"moov", &boxed(b"mvhd", &header.concat())),
        ]
        .concat();
        let samples = content(path, rate * 125 * seconds as usize - head.len() - 8);
        let file = Bytes::from([head, boxed(b"mdat", &samples)].concat());
        self.put_bytes(path, "video/mp4", file.clone());
        file
    }
}

fn part_bytes(path: &str) -> Bytes {
    path.bytes().cycle().take(PART_SIZE).collect()
}

/// One viewer of one film.
#[derive(Clone, Copy)]
pub struct Viewer<'a> {
    proxy: &'a Proxy,
    name: &'a str,
    film: &'a str,
}

impl Proxy {
    pub fn viewer<'a>(&'a self, name: &'a str, film: &'a str) -> Viewer<'a> {
        Viewer {
            proxy: self,
            name,
            film,
        }
    }

    #[track_caller]
    pub fn warm(&self, url: &str) {
        let lines = self.api("warm", &json!({ "url": url })).send().text();
        assert!(!lines.contains("error"), "{lines}");
    }

    /// Waits until `rate` kbit/s are reserved, less the little that prefetched parts take off.
    #[track_caller]
    pub fn wait_for_reserved(&self, rate: u64) {
        wait_until(&format!("{rate} kbit/s are reserved"), || {
            (rate * 970..=rate * 1000).contains(&self.report("link")["reserved"].as_u64().unwrap())
        });
    }

    /// How many viewings have had `verdict`.
    #[track_caller]
    pub fn verdicts(&self, verdict: &str) -> usize {
        self.metric(&format!("strata_admissions_total{{verdict=\"{verdict}\"}}"))
    }
}

impl Viewer<'_> {
    #[track_caller]
    pub fn get(self, name: &str) -> Response {
        self.proxy
            .get(&format!("/{}/{name}", self.film))
            .by(self.name)
            .send()
    }

    /// Asks for the master playlist, which is where admission is decided.
    #[track_caller]
    pub fn arrive(self) -> Response {
        self.get("master.m3u8")
    }

    /// Arrives, and plays the first part at `rate`.
    #[track_caller]
    pub fn start(self, rate: usize) -> Self {
        assert_eq!(self.arrive().status, 200, "{} was not admitted", self.name);
        self.switch(rate, 0);
        self
    }

    /// Reads the playlist of `rate`, and plays a part of it.
    #[track_caller]
    pub fn switch(self, rate: usize, part: usize) -> Response {
        assert_eq!(self.get(&format!("{rate}/index.m3u8")).status, 200);
        self.play(rate, part)
    }

    #[track_caller]
    pub fn play(self, rate: usize, part: usize) -> Response {
        let name = format!("{rate}/{part}.ts");
        let response = self.get(&name);
        response.assert_whole(&part_bytes(&format!("/{}/{name}", self.film)));
        response
    }

    /// Plays the last part, which ends the viewing.
    #[track_caller]
    pub fn finish(self, rate: usize) {
        self.play(rate, PARTS - 1);
    }
}

impl Response {
    /// The link has no room, and the player is told when to try again.
    #[track_caller]
    pub fn assert_refused(&self) {
        assert_eq!(self.status, 503, "{}", self.headers);
        assert!(self.header("retry-after").parse::<u32>().unwrap() > 0);
        assert_eq!(
            self.cache_status().split_once("; ").unwrap().1,
            "detail=link-full"
        );
    }
}
