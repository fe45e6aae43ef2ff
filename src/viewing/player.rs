//! Who picks a viewing's quality, and whether they can be steered.

use http::{HeaderMap, header};

/// Who picks among the rungs of a ladder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    /// The player does, for each part.
    Player,
    /// strata does, once. A plain file is a ladder of one rung.
    Once,
    /// strata does as play goes on, as with the layers of an RTSP session.
    Continuous,
}

/// What a player's requests suggest, until its behaviour shows better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Player {
    /// It follows its throughput.
    Adaptive,
    /// It keeps to one rung, usually the best that it is shown.
    Fixed,
    /// It is taken for fixed if it starts on the best rung, and else for adaptive.
    #[default]
    Unknown,
}

/// What the user agents of these players contain.
const FIXED_AGENTS: [&str; 3] = ["Lavf", "mpv", "FFmpeg"];
const ADAPTIVE_AGENTS: [&str; 6] = [
    "Mozilla/",
    "AppleCoreMedia",
    "ExoPlayer",
    "Media3",
    "Dalvik/",
    "Roku",
];

impl Player {
    pub fn of(headers: &HeaderMap, sends_cmcd: bool) -> Self {
        let agent = headers.get(header::USER_AGENT);
        let agent = agent.and_then(|agent| agent.to_str().ok()).unwrap_or("");
        let is_among = |names: &[&str]| names.iter().any(|name| agent.contains(name));
        let is_browser = headers.contains_key("sec-fetch-mode") || headers.contains_key("origin");
        // FFmpeg sends both of these for a manifest, whatever user agent it is given.
        let is_ffmpeg = headers.contains_key("icy-metadata") && headers.contains_key(header::RANGE);
        if is_ffmpeg || is_among(&FIXED_AGENTS) {
            Self::Fixed
        } else if sends_cmcd || is_browser || is_among(&ADAPTIVE_AGENTS) {
            Self::Adaptive
        } else {
            Self::Unknown
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn players_are_known_by_their_headers() {
        let (browser, icy) = (("user-agent", "Mozilla/5.0"), ("icy-metadata", "1"));
        for (sent, expected) in [
            (&[browser][..], Player::Adaptive),
            (&[("sec-fetch-mode", "cors")], Player::Adaptive),
            (&[("user-agent", "libmpv")], Player::Fixed),
            (&[browser, icy, ("range", "bytes=0-")], Player::Fixed),
            (&[("user-agent", "GStreamer"), icy], Player::Unknown),
        ] {
            let parse =
                |&(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
            let headers = sent.iter().map(parse).collect();
            assert_eq!(Player::of(&headers, false), expected, "{sent:?}");
        }
    }
}
