//! What of a player's request goes to the origin, and what of the origin's 401 goes to the player.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::media::rtsp::Message;

/// Headers about the RTSP exchange itself, which mean nothing or something else in a GET. Any
/// other may be what the origin judges a viewer by.
const RTSP_ONLY: &str = "\
    accept allow bandwidth blocksize cache-control conference connection cseq date expires host \
    last-modified location media-properties media-range mtag notify-reason pipelined-requests \
    public range request-status require retry-after rtp-info scale seek-style server session speed \
    supported terminate-reason timestamp transport unsupported vary via \
    expect keep-alive pragma te trailer transfer-encoding upgrade \
    frames immediate keymgmt rate-control \
    clientchallenge clientid companyid guid language playerstarttime regiondata supportsmaximumasmbandwidth \
    x-dynamic-rate x-playback-session-id x-playnow x-prebuffer x-retransmit x-transport-options";

/// Families of such headers. CMCD's session id would join the session to another's viewing.
const RTSP_ONLY_PREFIXES: [&str; 7] = [
    "accept-",
    "cmcd-",
    "connection-",
    "content-",
    "if-",
    "proxy-",
    "x-accept-",
];

/// The headers of `request` that the origin gets.
pub fn end_to_end_headers(request: &Message) -> HeaderMap {
    let headers = request.headers().filter_map(|(name, value)| {
        Some((
            HeaderName::try_from(name).ok()?,
            HeaderValue::try_from(value).ok()?,
        ))
    });
    let is_rtsp_only = |name: &str| {
        RTSP_ONLY.split(' ').any(|own| own == name)
            || RTSP_ONLY_PREFIXES
                .iter()
                .any(|prefix| name.starts_with(prefix))
    };
    headers
        .filter(|(name, _)| !is_rtsp_only(name.as_str()))
        .collect()
}

/// The challenges of an origin's 401, as a player is to get them.
pub struct Challenges {
    /// One for each `WWW-Authenticate` line, since players read no more than that from a line.
    pub lines: Vec<String>,
    /// Digest signs the method and the URL (RFC 7616, section 3.4.3). The player's are those of
    /// RTSP and the origin's those of HTTP, so no password will be accepted.
    pub needs_digest: bool,
}

impl Challenges {
    pub fn of(headers: &[HeaderValue]) -> Self {
        let mut lines: Vec<String> = headers
            .iter()
            .flat_map(|header| split(&String::from_utf8_lossy(header.as_bytes())))
            .collect();
        // Players prefer Digest, and do not fall back when it fails.
        if lines.iter().any(|line| has_scheme(line, "Basic")) {
            lines.retain(|line| !has_scheme(line, "Digest"));
        }
        Self {
            needs_digest: lines.iter().any(|line| has_scheme(line, "Digest")),
            lines,
        }
    }
}

fn has_scheme(challenge: &str, scheme: &str) -> bool {
    let first = challenge.split([' ', '\t']).next();
    first.is_some_and(|own| own.eq_ignore_ascii_case(scheme))
}

/// The challenges in one header. Commas separate both them and their parameters (RFC 9110,
/// section 11.6.1).
fn split(header: &str) -> Vec<String> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let members = header.split(|character| {
        let is_literal = std::mem::take(&mut is_escaped);
        match character {
            '\\' if is_quoted && !is_literal => is_escaped = true,
            '"' if !is_literal => is_quoted = !is_quoted,
            _ => {}
        }
        character == ',' && !is_quoted
    });
    let mut challenges: Vec<String> = Vec::new();
    for member in members.filter(|member| !member.trim().is_empty()) {
        let is_parameter = member
            .split_once('=')
            .is_some_and(|(name, _)| !name.trim().contains([' ', '\t']));
        match challenges.last_mut() {
            Some(challenge) if is_parameter => challenge.extend([",", member]),
            _ => challenges.push(member.trim().into()),
        }
    }
    challenges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_split_between_its_challenges() {
        let challenges = [
            r#"Newauth realm="apps", type = 1, title="Login to \"a, b c=d\"""#,
            "Negotiate",
            "Other dG9rZW4=",
            r#"Basic realm="simple""#,
        ];
        assert_eq!(split(&challenges.join(", ")), challenges);
    }
}
