//! Rewrites the links in a manifest's text, whether or not the rest of it is understood.

use memchr::memchr3_iter;

use crate::media::ContentKind;

/// `text` with each absolute URL or path that `map` has another for replaced. `None` if there is none.
pub fn map_links(
    kind: ContentKind,
    text: &[u8],
    map: impl Fn(&str) -> Option<String>,
) -> Option<Vec<u8>> {
    let (mut mapped, mut copied) = (Vec::new(), 0);
    for mark in memchr3_iter(b'\n', b'=', b'>', text) {
        let Some((start, link)) = link_after(kind, text, mark).filter(|_| mark >= copied) else {
            continue;
        };
        if let Some(other) = map(link) {
            mapped.extend_from_slice(&text[copied..start]);
            mapped.extend_from_slice(other.as_bytes());
            copied = start + link.len();
        }
    }
    (copied > 0).then(|| [&mapped, &text[copied..]].concat())
}

/// The link that follows the byte at `mark`, with its offset: a line of a playlist, the value of an
/// attribute, or the text of an element.
fn link_after(kind: ContentKind, text: &[u8], mark: usize) -> Option<(usize, &str)> {
    let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let (rest, end): (_, &[u8]) = match (kind, text[mark], &text[mark + 1..]) {
        (_, b'=', [b'"', rest @ ..]) => (rest, b"\"\n"),
        (ContentKind::Dash, b'=', [b'\'', rest @ ..]) => (rest, b"'\n"),
        (ContentKind::Dash, b'>', rest) => (rest.trim_ascii_start(), b"<\r\n"),
        (ContentKind::Hls, b'\n', rest) => (
            &rest[rest.iter().position(|own| !is_blank(own))?..],
            b"\r\n",
        ),
        _ => return None,
    };
    let has_scheme = |scheme: &[u8]| {
        let start = rest.get(..scheme.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(scheme))
    };
    if !(rest.starts_with(b"/") || has_scheme(b"http://") || has_scheme(b"https://")) {
        return None;
    }
    let link = rest.split(|byte| end.contains(byte)).next()?;
    Some((text.len() - rest.len(), str::from_utf8(link).ok()?))
}

/// A digest of `text` that is the same for all viewers, since it leaves out the queries of its links.
pub fn fingerprint(text: &[u8]) -> u64 {
    let mut hasher = xxhash_rust::xxh3::Xxh3::new();
    for piece in text.split(|byte| matches!(byte, b'\n' | b'"' | b'<')) {
        hasher.update(piece.split(|byte| *byte == b'?').next().unwrap_or_default());
    }
    hasher.digest()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn marked(kind: ContentKind, text: &str) -> String {
        let mapped = map_links(kind, text.as_bytes(), |link| Some(format!("[{link}]")));
        String::from_utf8(mapped.unwrap_or_default()).unwrap()
    }

    #[test]
    fn links_are_found_wherever_a_manifest_may_have_them() {
        assert_eq!(
            marked(
                ContentKind::Hls,
                "#EXTM3U\r\n#K:URI=\"//a/k\",X=1\r\n http://a/1?u=\"/x\"\r\n2.ts\n/3"
            ),
            "#EXTM3U\r\n#K:URI=\"[//a/k]\",X=1\r\n [http://a/1?u=\"/x\"]\r\n2.ts\n[/3]"
        );
        assert_eq!(
            marked(
                ContentKind::Dash,
                "<B>\n HTTPS://a/</B><T m='/$N$' i=\"\"\n/><U a=\"b\"/>"
            ),
            "<B>\n [HTTPS://a/]</B><T m='[/$N$]' i=\"\"\n/><U a=\"b\"/>"
        );
        assert_eq!(marked(ContentKind::Hls, "#EXTM3U\n1.ts\n"), "");
    }
}
