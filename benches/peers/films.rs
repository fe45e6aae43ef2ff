//! What the crowd watches: any number of films of 2 Mbit/s, in HLS and as MP4 files.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use tempfile::TempDir;

use crate::content::Title;
use crate::origin::File;
use crate::peer::installed;

/// The length of a film, and so the number of its one-second parts.
pub const SECONDS: u64 = 30;

/// In bit/s.
pub const LADDER: [u64; 3] = [500_000, 1_000_000, TOP];
pub const TOP: u64 = 2_000_000;

/// Serves `/FILM/master.m3u8`, `/FILM/RATE/index.m3u8`, `/FILM/RATE/SECOND.ts` and
/// `/FILM/film.mp4`.
#[derive(Clone)]
pub struct Films {
    /// Real H.264 at a constant rate, since a cache has to read the rate from it.
    pub mp4: Bytes,
}

impl Films {
    pub fn make() -> Result<Self> {
        let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let path = dir.path().join("film.mp4");
        let options = format!(
            "-nostdin -loglevel error -f lavfi -i testsrc2=size=320x180:rate=25 -t {SECONDS} \
             -c:v libx264 -preset ultrafast -g 25 -b:v {TOP} -minrate {TOP} -maxrate {TOP} \
             -bufsize 200k -nal-hrd cbr -movflags +faststart"
        );
        let status = Command::new(installed("ffmpeg", "ffmpeg")?)
            .args(options.split_whitespace())
            .arg(&path)
            .status()?;
        ensure!(status.success(), "ffmpeg failed: {status}");
        let mp4 = fs::read(path).context("reading what ffmpeg made")?.into();
        Ok(Self { mp4 })
    }

    pub fn file(&self, path: &str) -> Option<File> {
        let playlist = |lines: String| File {
            content_type: "application/vnd.apple.mpegurl",
            bytes: format!("#EXTM3U\n{lines}").into(),
        };
        Some(match path.split('/').collect::<Vec<_>>()[..] {
            ["", _, "film.mp4"] => File {
                content_type: "video/mp4",
                bytes: self.mp4.clone(),
            },
            ["", _, "master.m3u8"] => playlist(
                LADDER
                    .map(|rate| format!("#EXT-X-STREAM-INF:BANDWIDTH={rate}\n{rate}/index.m3u8\n"))
                    .concat(),
            ),
            ["", _, _, "index.m3u8"] => {
                let parts: String = (0..SECONDS)
                    .map(|second| format!("#EXTINF:1,\n{second}.ts\n"))
                    .collect();
                playlist(format!("#EXT-X-TARGETDURATION:1\n{parts}#EXT-X-ENDLIST\n"))
            }
            ["", film, rate, name] => File {
                content_type: "video/mp2t",
                bytes: part(
                    film.parse().ok()?,
                    rate.parse().ok()?,
                    name.strip_suffix(".ts")?.parse().ok()?,
                ),
            },
            _ => return None,
        })
    }
}

pub fn part(film: u64, rate: u64, second: u64) -> Bytes {
    let start = rate + second * TOP / 8;
    Title(film).bytes(start..start + rate / 8).into()
}
