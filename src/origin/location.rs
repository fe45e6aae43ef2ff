//! Translates between the URLs that viewers know and those of an origin.

use http::{HeaderMap, HeaderValue, header};
use url::{Position, Url};

use super::{Origin, Origins};

impl Origins {
    /// The target at strata for a `link` in a manifest of the origin `own`, which was asked for under
    /// `host`. `None` unless the link leads to an origin, and would otherwise miss strata or its mark.
    pub fn local_target(&self, own: &Origin, host: &str, link: &str) -> Option<String> {
        let is_routed_to = |target: &String, origin: &Origin| {
            let routed = self.route(host, target);
            routed.is_some_and(|routed| routed.scope == origin.scope)
        };
        let Some((authority, path)) = split_authority(link) else {
            // An origin that has been told its public prefix writes that into its paths.
            let is_public = own.unprefixed(link).len() < link.len();
            let target = own
                .target_for_path(&own.settings.url, link)
                .filter(|_| !is_public);
            return target.filter(|target| target != link && is_routed_to(target, own));
        };
        self.iter().find_map(|origin| {
            let target = origin.target_for_path(origin.base_named(authority)?, path)?;
            is_routed_to(&target, origin).then_some(target)
        })
    }
}

/// The host of an absolute `link`, with its port unless that is the scheme's own, and its path.
fn split_authority(link: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = link
        .split_once("//")
        .filter(|(scheme, _)| !scheme.contains('/'))?;
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let usual_port = if scheme.eq_ignore_ascii_case("https:") {
        ":443"
    } else {
        ":80"
    };
    Some((
        authority.strip_suffix(usual_port).unwrap_or(authority),
        path,
    ))
}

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

    /// The base of the address that has this `authority`.
    fn base_named(&self, authority: &str) -> Option<&Url> {
        let is_named = |own: &str| own.eq_ignore_ascii_case(authority);
        let is_host_header = self.settings.host_header.as_deref().is_some_and(is_named);
        let mut bases = self.addresses.iter().map(|address| &address.url);
        bases.find(|base| {
            is_host_header || is_named(&base[Position::BeforeHost..Position::AfterPort])
        })
    }

    /// The viewer's target for a `url` at this origin, if viewers can reach it.
    pub fn viewer_target(&self, url: &Url) -> Option<String> {
        self.target_for_path(self.base_of(url)?, &url[Position::BeforePath..])
    }

    /// The same for a `path` and query on the server at `base`.
    fn target_for_path(&self, base: &Url, path: &str) -> Option<String> {
        let rest = path
            .strip_prefix(base.path().trim_end_matches('/'))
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
