//! Which requests a stored response is for (RFC 9111, section 4.1).

use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

use super::members;

/// Headers that never select another body. strata always asks for one encoding, and the rest
/// select only CORS headers, which are kept apart from the body.
const BODILESS: [&str; 4] = [
    "accept-encoding",
    "access-control-request-headers",
    "access-control-request-method",
    "origin",
];

/// The request headers that selected a body, with their values.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VarySelector(Vec<(String, Option<String>)>);

impl VarySelector {
    pub fn new(response: &HeaderMap, request: &HeaderMap) -> Self {
        let mut names: Vec<String> = members(response, header::VARY)
            .map(str::to_ascii_lowercase)
            .collect();
        names.retain(|name| !BODILESS.contains(&name.as_str()));
        names.sort();
        names.dedup();
        Self(
            names
                .into_iter()
                .map(|name| (name.clone(), value(request, &name)))
                .collect(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, request: &HeaderMap) -> bool {
        self.0
            .iter()
            .all(|(name, stored)| value(request, name) == *stored)
    }

    /// A name for the variant that `request` selects among responses that vary as this one does.
    pub fn variant(&self, request: &HeaderMap) -> String {
        format!(
            "{:?}",
            self.0
                .iter()
                .map(|(name, _)| value(request, name))
                .collect::<Vec<_>>()
        )
    }

    /// Whether the headers of `response`, first sent for the `Origin` in `stored`, suit the one
    /// in `asked`. Many servers say `Vary` only to the sites that they allow, and some not even then.
    pub fn suits_origin(response: &HeaderMap, stored: Option<&[u8]>, asked: Option<&[u8]>) -> bool {
        let varies =
            || members(response, header::VARY).any(|name| name.eq_ignore_ascii_case("origin"));
        let allows = |site| {
            let allowed = response.get(header::ACCESS_CONTROL_ALLOW_ORIGIN);
            allowed.is_some_and(|allowed| allowed == "*" || allowed.as_bytes() == site)
        };
        stored == asked || !varies() && asked.is_none_or(allows)
    }
}

/// A digest of a header's value, since that may be a cookie and is written to disk. Only list
/// headers of known syntax are normalised.
fn value(request: &HeaderMap, name: &str) -> Option<String> {
    request.get(name)?;
    let lines: Vec<&[u8]> = request
        .get_all(name)
        .iter()
        .map(|line| line.as_bytes())
        .collect();
    let mut value = lines.join(&b", "[..]);
    if name == "accept-language" {
        value.retain(|byte| !byte.is_ascii_whitespace());
        value.make_ascii_lowercase();
    }
    Some(digest(&value))
}

pub fn digest(secret: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, secret);
    crate::text::hex(&digest.as_ref()[..16])
}
