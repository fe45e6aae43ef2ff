//! Tells media from manifests and pages, by content type and file name.

use http::{HeaderMap, header};

use super::medium::{AUDIO_EXTENSIONS, STILL_EXTENSIONS, VIDEO_EXTENSIONS, extension, is_among};
use super::packed::MANIFEST_NAME;

const HLS_EXTENSIONS: [&str; 2] = ["m3u8", "m3u"];
const DASH_EXTENSIONS: [&str; 1] = ["mpd"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ContentKind {
    /// Video, audio, pictures or subtitles.
    Media,
    Hls,
    Dash,
    Page,
    Other,
}

/// A response's `Content-Type`. Empty if it has none that can be read.
pub(super) fn declared_type(headers: &HeaderMap) -> &str {
    let declared = headers.get(header::CONTENT_TYPE);
    declared
        .and_then(|own| own.to_str().ok())
        .unwrap_or_default()
}

impl ContentKind {
    /// Servers often give manifests and parts a generic type or a wrong one, so the name decides
    /// unless the type says manifest or page.
    pub fn of(path: &str, headers: &HeaderMap) -> Self {
        let declared = Self::of_type(declared_type(headers));
        match Self::of_path(path) {
            _ if declared.has_links() => declared,
            Self::Other | Self::Page => declared,
            named => named,
        }
    }

    pub fn of_path(path: &str) -> Self {
        let extension = extension(path);
        let is_one_of = |known: &[&str]| is_among(extension, known);
        // The files of a packed title are named after their content, but for its manifest.
        let is_packed = (extension == "bin" || path.ends_with(MANIFEST_NAME))
            && path
                .rsplit_once(".strata/")
                .is_some_and(|(_, name)| extension == "bin" || name == MANIFEST_NAME);
        if is_packed
            || is_one_of(&VIDEO_EXTENSIONS)
            || is_one_of(&AUDIO_EXTENSIONS)
            || is_one_of(&STILL_EXTENSIONS)
        {
            Self::Media
        } else if is_one_of(&HLS_EXTENSIONS) {
            Self::Hls
        } else if is_one_of(&DASH_EXTENSIONS) {
            Self::Dash
        } else if path.ends_with('/') || is_one_of(&["html", "htm", "css"]) {
            Self::Page
        } else {
            Self::Other
        }
    }

    /// Whether [`Self::of_path`] is a manifest, without a look at the many names of media.
    pub fn names_manifest(path: &str) -> bool {
        let extension = extension(path);
        is_among(extension, &HLS_EXTENSIONS) || is_among(extension, &DASH_EXTENSIONS)
    }

    fn of_type(content_type: &str) -> Self {
        let essence = content_type
            .split(';')
            .next()
            .unwrap_or_default()
            .trim()
            .to_ascii_lowercase();
        match essence.split_once('/').unwrap_or_default() {
            (_, subtype) if subtype.ends_with("mpegurl") => Self::Hls,
            (_, "dash+xml") => Self::Dash,
            ("text", "html" | "css") => Self::Page,
            ("video" | "audio" | "image", _) | (_, "mp4" | "octet-stream" | "vtt") => Self::Media,
            _ => Self::Other,
        }
    }

    pub fn is_manifest(self) -> bool {
        matches!(self, Self::Hls | Self::Dash)
    }

    /// Whether it is something that a player reads.
    pub fn is_played(self) -> bool {
        self == Self::Media || self.is_manifest()
    }

    /// Whether it may hold links that are relative to its own URL.
    pub fn has_links(self) -> bool {
        self.is_manifest() || self == Self::Page
    }
}
