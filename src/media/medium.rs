//! Audio, pictures in motion, and everything else.

use std::time::Duration;

use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

use crate::units::Rate;

pub(super) const AUDIO_EXTENSIONS: [&str; 13] = [
    "aac", "ac3", "cmfa", "ec3", "flac", "m4a", "mka", "mp3", "oga", "ogg", "opus", "wav", "weba",
];
pub(super) const VIDEO_EXTENSIONS: [&str; 15] = [
    "3gp", "avi", "cmfv", "flv", "m2ts", "m4s", "m4v", "mkv", "mov", "mp4", "mpeg", "mpg", "ogv",
    "ts", "webm",
];
pub(super) const STILL_EXTENSIONS: [&str; 8] =
    ["avif", "cmft", "gif", "jpeg", "jpg", "png", "vtt", "webp"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Medium {
    Audio,
    #[default]
    Video,
    /// Text, images and the like, which have no rate.
    Other,
}

/// That of the file that `path` names. Empty if it has none.
pub(super) fn extension(path: &str) -> &str {
    match path.bytes().rposition(|byte| matches!(byte, b'.' | b'/')) {
        Some(at) => path[at..].strip_prefix('.').unwrap_or_default(),
        None => "",
    }
}

pub(super) fn is_among(extension: &str, known: &[&str]) -> bool {
    known
        .iter()
        .any(|known| known.eq_ignore_ascii_case(extension))
}

/// Whether the file that `path` names has one of the `extensions`.
pub fn has_extension(path: &str, extensions: &[&str]) -> bool {
    is_among(extension(path), extensions)
}

impl Medium {
    pub fn of_path(path: &str) -> Self {
        if has_extension(path, &VIDEO_EXTENSIONS) {
            Self::Video
        } else if has_extension(path, &AUDIO_EXTENSIONS) {
            Self::Audio
        } else {
            Self::Other
        }
    }

    /// By name, or else by content type. Bytes of no stated type are taken for video.
    pub fn of(path: &str, headers: &HeaderMap) -> Self {
        let declared = headers
            .get(header::CONTENT_TYPE)
            .and_then(|value| value.to_str().ok());
        match (
            Self::of_path(path),
            declared.unwrap_or("video/").split_once('/'),
        ) {
            (Self::Other, _) if has_extension(path, &STILL_EXTENSIONS) => Self::Other,
            (Self::Other, Some(("audio", subtype))) if !subtype.contains("mpegurl") => Self::Audio,
            (Self::Other, Some(("video", _) | (_, "mp4" | "octet-stream"))) => Self::Video,
            (named, _) => named,
        }
    }

    /// How much a gap in it is felt. The ear forgives less than the eye.
    pub fn priority(self) -> f64 {
        match self {
            Self::Audio => 4.0,
            Self::Video => 2.0,
            Self::Other => 1.0,
        }
    }
}

/// How a file plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timing {
    pub duration: Duration,
    /// The rate to reserve for it.
    pub rate: Rate,
    /// Whether that is the best that the file can tell, and not a guess until more of it is cached.
    pub is_exact: bool,
}
