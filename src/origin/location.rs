//! Translates between the URLs that viewers know and those of an origin.

use http::{HeaderMap, HeaderValue, header};
use url::{Position, Url};

use super::Origin;

impl Origin {
    /// Where a viewer's `target` is on the server at `base`.
    pub(super) fn upstream_url(&self, base: &Url, target: &str) -> String {
        let target = self.unprefixed(target);
        let slash = if target.starts_with('/') { "" } else { "/" };
        format!("{}{slash}{target}", base.as_str().trim_end_matches('/'))
    }

    /// The base of the address that `url` is on, if it is one of this origin's.
    pub(super) fn base_of(&self, url: &Url) -> Option<&Url> {
        let mut bases = self.addresses.iter().map(|address| &address.url);
        let authority = &url[Position::BeforeHost..Position::AfterPort];
        let named = self.settings.host_header.as_deref().is_some_and(|host| {
            host.eq_ignore_ascii_case(authority) || Some(host) == url.host_str()
        });
        bases.find(|base| named || base.origin() == url.origin())
    }

    /// The viewer's target for a `url` at this origin, if viewers can reach it.
    pub fn viewer_target(&self, url: &Url) -> Option<String> {
        let base = self.base_of(url)?.path().trim_end_matches('/');
        let rest = url[Position::BeforePath..]
            .strip_prefix(base)
            .filter(|rest| rest.starts_with('/'))?;
        let prefix = if self.settings.strip_prefix {
            &self.settings.prefix
        } else {
            ""
        };
        // A target that starts with two slashes would name a host.
        Some(format!(
            "{}/{}",
            prefix.trim_end_matches('/'),
            rest.trim_start_matches('/')
        ))
    }

    /// Makes headers that point at the origin point at the proxy. Relative ones already do.
    pub(super) fn map_locations(&self, headers: &mut HeaderMap) {
        for name in [header::LOCATION, header::CONTENT_LOCATION] {
            let mapped = headers.get(&name).and_then(|location| {
                let location = location.to_str().ok()?;
                let url = if location.starts_with('/') {
                    self.settings.url.join(location)
                } else {
                    Url::parse(location)
                };
                HeaderValue::try_from(self.viewer_target(&url.ok()?)?).ok()
            });
            if let Some(location) = mapped {
                headers.insert(name, location);
            }
        }
    }
}
