//! Tells text, which is worth compressing, from media, and says whether a body is compressed.

use http::{HeaderMap, header};

use super::kind::declared_type;
use super::{ContentKind, has_extension};

const TEXT_EXTENSIONS: [&str; 17] = [
    "ass", "css", "csv", "htm", "html", "js", "json", "m3u", "m3u8", "mjs", "mpd", "srt", "svg",
    "ttml", "txt", "vtt", "xml",
];

/// The codings that are in use. Clients take any other, such as `none` or `UTF-8`, for no coding.
const CODINGS: [&str; 11] = [
    "aes128gcm",
    "br",
    "compress",
    "dcb",
    "dcz",
    "deflate",
    "exi",
    "gzip",
    "x-compress",
    "x-gzip",
    "zstd",
];

pub fn names_text(path: &str) -> bool {
    has_extension(path, &TEXT_EXTENSIONS)
}

/// Whether the name leaves it open that the content is text.
pub fn may_name_text(path: &str) -> bool {
    // Some servers call an archive's own compression a coding, and its bytes must stay as they are.
    let is_archive = has_extension(path, &["gz", "tgz"]);
    !is_archive && ContentKind::of_path(path) != ContentKind::Media || has_extension(path, &["vtt"])
}

pub fn is_text(path: &str, headers: &HeaderMap) -> bool {
    let essence = declared_type(headers).split(';').next().unwrap_or_default();
    let essence = essence.trim().to_ascii_lowercase();
    let endings = ["json", "xml", "script", "mpegurl", "/wasm", "/x-subrip"];
    names_text(path)
        || essence.starts_with("text/")
        || endings.iter().any(|ending| essence.ends_with(ending))
}

/// The codings that were applied to a body.
fn codings(headers: &HeaderMap) -> impl Iterator<Item = &'static str> {
    let lines = headers.get_all(header::CONTENT_ENCODING).into_iter();
    let members = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    members.filter_map(|member| {
        let is_named = |coding: &&str| member.trim_ascii().eq_ignore_ascii_case(coding.as_bytes());
        CODINGS.into_iter().find(is_named)
    })
}

pub fn is_encoded(headers: &HeaderMap) -> bool {
    codings(headers).next().is_some()
}

pub fn is_gzipped(headers: &HeaderMap) -> bool {
    matches!(Vec::from_iter(codings(headers))[..], ["gzip" | "x-gzip"])
}

/// RFC 9110, section 12.5.3. A client that names no coding gets none, as curl expects.
pub fn accepts_gzip(request: &HeaderMap) -> bool {
    let lines = request.get_all(header::ACCEPT_ENCODING).into_iter();
    let mut members = lines.flat_map(|line| line.to_str().unwrap_or_default().split(','));
    members.any(|member| {
        let (coding, weight) = member.split_once(';').unwrap_or((member, "q=1"));
        let weight = weight
            .split_once('=')
            .and_then(|(_, own)| own.trim().parse().ok());
        coding.trim().eq_ignore_ascii_case("gzip") && weight > Some(0.0)
    })
}
