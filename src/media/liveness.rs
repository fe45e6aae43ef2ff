//! Whether a manifest will change, and how soon.

use std::time::Duration;

use super::ContentKind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    /// Video on demand, or a list of renditions.
    Settled,
    /// It may be reused for this long.
    Live(Duration),
}

impl Liveness {
    /// Safe for any manifest: half the shortest target duration that HLS can state.
    pub const SHORTEST: Duration = Duration::from_millis(500);

    /// What one block of a manifest reveals. `is_whole` says that there is no other.
    pub fn of(kind: ContentKind, block: &[u8], is_whole: bool) -> Option<Self> {
        let text = String::from_utf8_lossy(block);
        match kind {
            ContentKind::Hls => Self::of_playlist(&text, is_whole),
            ContentKind::Dash => Self::of_mpd(&text),
            _ => None,
        }
    }

    fn of_playlist(text: &str, is_whole: bool) -> Option<Self> {
        let tag = |name| text.lines().find_map(|line| line.trim().strip_prefix(name));
        if [
            "#EXT-X-ENDLIST",
            "#EXT-X-PLAYLIST-TYPE:VOD",
            "#EXT-X-STREAM-INF",
        ]
        .map(tag)
            != [None; 3]
        {
            return Some(Self::Settled);
        }
        // A low-latency playlist changes with every partial segment.
        if tag("#EXT-X-PART-INF").is_some() {
            return Some(Self::Live(Duration::ZERO));
        }
        if !is_whole {
            return None;
        }
        let target: u32 = tag("#EXT-X-TARGETDURATION:")?.trim().parse().ok()?;
        Some(Self::Live(Duration::from_secs(target.into()) / 2))
    }

    fn of_mpd(text: &str) -> Option<Self> {
        let (root, _) = text.split_once("<MPD")?.1.split_once('>')?;
        let dynamic = root.contains("\"dynamic\"") || root.contains("'dynamic'");
        Some(if dynamic {
            Self::Live(Self::SHORTEST)
        } else {
            Self::Settled
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_playlist_is_live_until_it_ends() {
        let live = "#EXTM3U\r\n#EXT-X-TARGETDURATION:6\r\n#EXTINF:6,\r\na.ts\r\n";
        let of = |text: &str| Liveness::of(ContentKind::Hls, text.as_bytes(), true);
        assert_eq!(of(live), Some(Liveness::Live(Duration::from_secs(3))));
        assert_eq!(
            of(&format!("{live}#EXT-X-ENDLIST")),
            Some(Liveness::Settled)
        );
        assert_eq!(of("not a playlist"), None);
    }
}
