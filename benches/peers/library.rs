//! A library of HLS titles with parts of one size, and how a viewer moves through it.

use std::time::Instant;

use anyhow::{Result, ensure};
use http_body_util::BodyExt;

use crate::content::Title;
use crate::origin::File;
use crate::viewer::Viewer;

const PARTS_IN_A_TITLE: u64 = 50;
const SECONDS_IN_A_PART: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Library {
    /// In bytes.
    pub part_size: u64,
    pub parts: u64,
}

impl Library {
    /// The origin's files of every library.
    pub fn site(path: &str) -> Option<File> {
        let [size, title, name] = path.strip_prefix("/hls/")?.split('/').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let (size, title) = (size.parse::<u64>().ok()?, title.parse::<u64>().ok()?);
        let playlist = match name {
            "master.m3u8" => {
                // Viewers keep to the best of three rungs.
                let rungs = [(4, "low"), (2, "middle"), (1, "index")].map(|(divisor, name)| {
                    let bitrate = size * 8 / SECONDS_IN_A_PART / divisor;
                    format!("#EXT-X-STREAM-INF:BANDWIDTH={bitrate}\n{name}.m3u8\n")
                });
                format!("#EXTM3U\n{}", rungs.concat())
            }
            "index.m3u8" => {
                let parts: String = (0..PARTS_IN_A_TITLE)
                    .map(|part| format!("#EXTINF:{SECONDS_IN_A_PART},\n{part}.ts\n"))
                    .collect();
                format!(
                    "#EXTM3U\n#EXT-X-TARGETDURATION:{SECONDS_IN_A_PART}\n{parts}#EXT-X-ENDLIST\n"
                )
            }
            _ => {
                let part = name.strip_suffix(".ts")?.parse().ok()?;
                return Some(File {
                    content_type: "video/mp2t",
                    bytes: content(title, part).bytes(0..size).into(),
                });
            }
        };
        Some(File {
            content_type: "application/vnd.apple.mpegurl",
            bytes: playlist.into(),
        })
    }

    pub fn titles(self) -> u64 {
        self.parts / PARTS_IN_A_TITLE
    }

    /// Reads a title's two playlists and then its parts in order, up to the `deadline` if any.
    pub async fn watch(
        self,
        viewer: &mut Viewer,
        title: u64,
        deadline: Option<Instant>,
    ) -> Result<()> {
        let folder = format!("/hls/{}/{title}", self.part_size);
        for name in ["master", "index"] {
            let response = viewer.get(&format!("{folder}/{name}.m3u8"), None).await?;
            let status = response.status();
            ensure!(status.is_success(), "{folder}/{name}.m3u8 got {status}");
            response.collect().await?;
        }
        for part in 0..PARTS_IN_A_TITLE {
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                break;
            }
            let path = format!("{folder}/{part}.ts");
            viewer
                .read_file(&path, content(title, part), self.part_size)
                .await?;
        }
        Ok(())
    }
}

fn content(title: u64, part: u64) -> Title {
    Title(title * PARTS_IN_A_TITLE + part)
}
