//! What the origin serves: any number of titles, in HLS, in DASH and as progressive MP4.

use anyhow::Result;
use bytes::Bytes;
use fastrand::Rng;

use crate::ladder::Ladder;
use crate::origin::File;
use crate::pictures::{self, CODEC, TICKS, Track, WIDTH, height};

const PLAYLIST: &str = "application/vnd.apple.mpegurl";
const BOX_HEADER: usize = 8;

/// Where a title's manifests and parts are. HLS and DASH share the parts, and nginx's
/// configuration slices everything but `/hls/`.
pub fn folder(title: u32) -> String {
    format!("/hls/{title}")
}

pub struct Site {
    pub ladder: Ladder,
    tracks: Vec<Track>,
    mp4: Option<Bytes>,
    /// Decides where in the series of sizes each title starts.
    seed: u64,
}

impl Site {
    /// The MP4 takes 150 MB, so it is made only when `has_mp4`.
    pub fn new(ladder: Ladder, has_mp4: bool, seed: u64) -> Result<Self> {
        let tracks = (0..ladder.rungs.len()).map(|rung| Track::encode(&ladder, rung));
        Ok(Self {
            tracks: tracks.collect::<Result<_>>()?,
            mp4: has_mp4.then(pictures::mp4).transpose()?,
            ladder,
            seed,
        })
    }

    pub fn file(&self, path: &str) -> Option<File> {
        let (content_type, bytes) = match path.split('/').collect::<Vec<_>>()[..] {
            ["", "mp4", _, "film.mp4"] => ("video/mp4", self.mp4.clone()?),
            ["", "hls", _, "master.m3u8"] => (PLAYLIST, self.master().into()),
            ["", "hls", _, "manifest.mpd"] => ("application/dash+xml", self.mpd().into()),
            ["", "hls", _, _, "index.m3u8"] => (PLAYLIST, self.playlist().into()),
            ["", "hls", _, rung, "init.mp4"] => {
                let track = self.tracks.get(rung.parse::<usize>().ok()?)?;
                ("video/mp4", track.init.clone())
            }
            ["", "hls", title, rung, name] => {
                let number = name.strip_suffix(".m4s")?.parse().ok()?;
                let part = self.part(title.parse().ok()?, rung.parse().ok()?, number)?;
                ("video/mp4", part)
            }
            _ => return None,
        };
        Some(File {
            content_type,
            bytes,
        })
    }

    /// The paths of one rung's playlist and of all that it lists.
    pub fn rung_paths(&self, title: u32, rung: usize) -> Vec<String> {
        let parts = (0..self.ladder.parts()).map(|number| format!("{number}.m4s"));
        let names = ["index.m3u8".into(), "init.mp4".into()]
            .into_iter()
            .chain(parts);
        names
            .map(|name| format!("{}/{rung}/{name}", folder(title)))
            .collect()
    }

    /// The padding comes first, so that no player can show a part before it has crossed the link.
    fn part(&self, title: u64, rung: usize, number: usize) -> Option<Bytes> {
        let fragment = self.tracks.get(rung)?.parts.get(number)?;
        let sizes = &self.ladder.rungs[rung].sizes;
        let start = Rng::with_seed(self.seed ^ title).usize(..sizes.len());
        let size = sizes[(start + number) % sizes.len()];
        let padding = size.saturating_sub(fragment.len()).max(BOX_HEADER);

        let mut part = vec![0; padding + fragment.len()];
        part[..4].copy_from_slice(&u32::try_from(padding).ok()?.to_be_bytes());
        part[4..BOX_HEADER].copy_from_slice(b"free");
        part[padding..].copy_from_slice(fragment);
        Some(part.into())
    }

    fn master(&self) -> String {
        let mut text = String::from("#EXTM3U\n#EXT-X-INDEPENDENT-SEGMENTS\n");
        for (index, rung) in self.ladder.rungs.iter().enumerate() {
            let (peak, mean, height) = (self.ladder.peak(rung), rung.bitrate, height(index));
            text += &format!(
                "#EXT-X-STREAM-INF:BANDWIDTH={peak},AVERAGE-BANDWIDTH={mean},\
                 RESOLUTION={WIDTH}x{height},CODECS=\"{CODEC}\"\n{index}/index.m3u8\n"
            );
        }
        text
    }

    fn playlist(&self) -> String {
        let seconds = self.ladder.part_seconds;
        let mut text = format!(
            "#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:{}\n#EXT-X-PLAYLIST-TYPE:VOD\n\
             #EXT-X-MAP:URI=\"init.mp4\"\n",
            seconds.ceil()
        );
        for number in 0..self.ladder.parts() {
            text += &format!("#EXTINF:{seconds:.4},\n{number}.m4s\n");
        }
        text + "#EXT-X-ENDLIST\n"
    }

    fn mpd(&self) -> String {
        let seconds = self.ladder.part_seconds;
        let (duration, ticks) = (
            seconds * self.ladder.parts() as f64,
            (seconds * TICKS).round(),
        );
        let mut representations = String::new();
        for (index, rung) in self.ladder.rungs.iter().enumerate() {
            let (mean, height) = (rung.bitrate, height(index));
            representations += &format!(
                r#"<Representation id="{index}" bandwidth="{mean}" width="{WIDTH}" height="{height}"/>"#
            );
        }
        format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011"
     type="static" mediaPresentationDuration="PT{duration:.4}S" minBufferTime="PT{seconds}S">
  <Period id="0" start="PT0S">
    <AdaptationSet contentType="video" mimeType="video/mp4" codecs="{CODEC}"
                   segmentAlignment="true" startWithSAP="1">
      <SegmentTemplate timescale="{TICKS}" duration="{ticks}" startNumber="0"
                       initialization="$RepresentationID$/init.mp4" media="$RepresentationID$/$Number$.m4s"/>
      {representations}
    </AdaptationSet>
  </Period>
</MPD>
"#
        )
    }
}
