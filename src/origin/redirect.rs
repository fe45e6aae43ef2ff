//! Reads of objects, following redirects where that is allowed and invisible to the viewer.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use parking_lot::Mutex;
use url::{Position, Url};

use super::probe::Prober;
use super::{Origin, OriginRequest, Reply, credentials_digest};
use crate::config::Access;
use crate::media::ContentKind;
use crate::source::Error;
use crate::target::path_of;

const MAX_REDIRECTS: usize = 5;

/// Where an object's URL last redirected to, so that each fill need not ask again.
#[derive(Default)]
pub struct ResolvedRedirect(Mutex<Option<Arc<Destination>>>);

/// What a chain of redirects has said of itself. It holds for the reply at its end too.
#[derive(Clone, Copy)]
pub struct RedirectTerms {
    /// It is for the one viewer who was sent there.
    pub is_personal: bool,
    /// Each of them says that it may be shared.
    pub is_public: bool,
    /// How long the first URL may be taken to lead there, if they limit that.
    pub lifetime: Option<Duration>,
}

impl RedirectTerms {
    fn and(self, next: Self) -> Self {
        Self {
            is_personal: self.is_personal || next.is_personal,
            is_public: self.is_public && next.is_public,
            lifetime: self.lifetime.into_iter().chain(next.lifetime).min(),
        }
    }
}

/// The end of a chain of redirects.
struct Destination {
    url: Url,
    varies: Vec<HeaderValue>,
    terms: RedirectTerms,
    /// A digest of the credentials that were sent there. The URL may be a token made for them.
    credentials: u64,
}

impl Destination {
    fn restrict(&self, mut reply: Reply) -> Reply {
        for names in &self.varies {
            reply.headers.append(header::VARY, names.clone());
        }
        let mut add = |directive| {
            let directive = HeaderValue::from_static(directive);
            reply.headers.append(header::CACHE_CONTROL, directive);
        };
        if self.terms.is_personal {
            add("private");
        } else if self.terms.lifetime == Some(Duration::ZERO) {
            add("no-cache");
        }
        reply.redirect = Some(self.terms);
        reply
    }
}

impl ResolvedRedirect {
    pub fn take_from(&self, other: &Self) {
        *self.0.lock() = other.0.lock().take();
    }
}

impl Origin {
    /// Sends a GET or a HEAD.
    pub async fn read(
        &self,
        request: &OriginRequest<'_>,
        resolved: &ResolvedRedirect,
    ) -> Result<Reply, Error> {
        let OriginRequest {
            target, headers, ..
        } = *request;
        let known = resolved.0.lock().clone();
        let is_own =
            |known: &Arc<Destination>| known.credentials == credentials_digest(target, headers);
        if let Some(known) = known.filter(is_own) {
            Prober(self).check().await?;
            match self.send_elsewhere(request, &known.url).await {
                Ok(reply) if reply.status.is_success() => return Ok(known.restrict(reply)),
                // A signed URL has expired, most likely.
                Ok(reply) => reply.discard(),
                Err(_) => {}
            }
            *resolved.0.lock() = None;
        }
        let mut reply = self.send(request).await?;
        if let Some((end, followed)) = self.follow(request, &reply).await? {
            std::mem::replace(&mut reply, end.restrict(followed)).discard();
            // An error does not show whether it led to the file or to a login page.
            let is_file = reply.status.is_success() || reply.status == StatusCode::NOT_MODIFIED;
            *resolved.0.lock() = (is_file && !end.terms.is_personal).then(|| Arc::new(end));
        }
        self.map_locations(&mut reply.headers);
        Ok(reply)
    }

    /// The end of a chain of redirects, unless the viewer should get the `first` of them: because
    /// it leads to a host that is not listed, or to a document whose links depend on its URL.
    async fn follow(
        &self,
        request: &OriginRequest<'_>,
        first: &Reply,
    ) -> Result<Option<(Destination, Reply)>, Error> {
        let OriginRequest {
            target, headers, ..
        } = *request;
        if !first.status.is_redirection() {
            return Ok(None);
        }
        let asked = Url::parse(&self.upstream_url(&self.settings.url, target)).ok();
        let Some(mut url) = asked.and_then(|asked| self.next_hop(&asked, first)) else {
            return Ok(None);
        };
        let varies_of =
            |reply: &Reply| Vec::from_iter(reply.headers.get_all(header::VARY).iter().cloned());
        let (mut varies, mut terms) = (varies_of(first), self.terms_of(headers, first));
        if terms.lifetime.is_none() && is_stand_in(target, first, &url) {
            terms.lifetime = Some(Duration::ZERO);
        }
        for _ in 0..MAX_REDIRECTS {
            let reply = self.send_elsewhere(request, &url).await?;
            if let Some(next) = self.next_hop(&url, &reply) {
                url = next;
                varies.extend(varies_of(&reply));
                terms = terms.and(self.terms_of(headers, &reply));
                reply.discard();
                continue;
            }
            let redirects =
                reply.headers.contains_key(header::LOCATION) && reply.status.is_redirection();
            let document = reply.status.is_success()
                && ContentKind::of(url.path(), &reply.headers).has_links();
            // The viewer's own client would have brought the cookie along.
            let lacks_cookie =
                reply.status.is_client_error() && first.headers.contains_key(header::SET_COOKIE);
            let end = Destination {
                url,
                varies,
                terms,
                credentials: credentials_digest(target, headers),
            };
            return Ok((!redirects && !document && !lacks_cookie).then_some((end, reply)));
        }
        Err(Error::BadReply("too many redirects"))
    }

    /// The terms of a `redirect` that answers `request`. Many forbid their reuse only because a
    /// signature expires, so that makes one personal only beside a cookie which nothing else checks.
    fn terms_of(&self, request: &HeaderMap, redirect: &Reply) -> RedirectTerms {
        let lines = redirect.headers.get_all(header::CACHE_CONTROL).iter();
        let lines: Vec<_> = lines
            .map(|line| String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase())
            .collect();
        let argument = |wanted: &str| {
            let directives = lines.iter().flat_map(|line| line.split(',')).map(str::trim);
            let mut pairs = directives.map(|own| own.split_once('=').unwrap_or((own, "")));
            pairs.find(|(name, _)| *name == wanted).map(|(_, own)| own)
        };
        let says = |directive| argument(directive).is_some();
        let lifetime = match argument("s-maxage").or(argument("max-age")) {
            _ if says("no-store") || says("no-cache") => Some(Duration::ZERO),
            seconds => seconds.map(|own| Duration::from_secs(own.parse().unwrap_or(0))),
        };
        let is_single_use = lifetime == Some(Duration::ZERO);
        let is_checked = self.settings.effective_access() == Access::Origin;
        RedirectTerms {
            is_personal: says("private")
                || request.contains_key(header::COOKIE) && is_single_use && !is_checked
                || request.contains_key(header::AUTHORIZATION) && !says("public"),
            is_public: says("public") || says("s-maxage"),
            lifetime,
        }
    }

    fn next_hop(&self, from: &Url, reply: &Reply) -> Option<Url> {
        if !matches!(reply.status.as_u16(), 301 | 302 | 303 | 307 | 308) {
            return None;
        }
        let to = from
            .join(reply.headers.get(header::LOCATION)?.to_str().ok()?)
            .ok()?;
        let kinds = [from, &to].map(|url| ContentKind::of_path(url.path()));
        let allowed = if self.is_own(&to) {
            // Within a site, most redirects are meant for the browser to see.
            kinds.contains(&ContentKind::Media) || to.query().is_some()
        } else {
            self.lists_for_redirects(&to)
        };
        let has_links = kinds.iter().any(|kind| kind.has_links());
        (allowed && !has_links && !self.is_off_limits(&to)).then_some(to)
    }

    pub(super) fn lists_for_redirects(&self, url: &Url) -> bool {
        let mut patterns = self.settings.redirect_hosts.iter();
        patterns.any(|pattern| is_listed(pattern, url))
    }

    pub(super) fn is_own(&self, url: &Url) -> bool {
        self.addresses
            .iter()
            .any(|address| address.url.origin() == url.origin())
    }

    async fn send_elsewhere(&self, request: &OriginRequest<'_>, url: &Url) -> Result<Reply, Error> {
        let mut outgoing = request.to(url[..Position::AfterQuery].into());
        if self.is_own(url) {
            self.add_host(&mut outgoing.headers);
        } else {
            outgoing.headers.remove(header::AUTHORIZATION);
            outgoing.headers.remove(header::COOKIE);
        }
        self.client.send(outgoing, None).await
    }
}

/// Whether a `redirect` sends a request for `target` to another file for the time being. A signed URL
/// or a mirror stands for the same file.
fn is_stand_in(target: &str, redirect: &Reply, to: &Url) -> bool {
    let is_permanent = matches!(redirect.status.as_u16(), 301 | 308);
    let is_same_name = path_of(target).rsplit('/').next() == to.path().rsplit('/').next();
    !is_permanent && !is_same_name && to.query().is_none()
}

/// `pattern` is a host, perhaps with `*.` before it; without a port it means the scheme's own.
fn is_listed(pattern: &str, url: &Url) -> bool {
    let pattern = pattern.to_ascii_lowercase();
    let (Some(host), Some(port)) = (url.host_str(), url.port_or_known_default()) else {
        return false;
    };
    let name = pattern.strip_suffix(&format!(":{port}"));
    let Some(name) = name.or(url.port().is_none().then_some(&pattern)) else {
        return false;
    };
    let matches = match name.strip_prefix('*') {
        Some(domain) => domain.starts_with('.') && host.ends_with(domain),
        None => host == name,
    };
    matches && matches!(url.scheme(), "http" | "https")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_listed_host_and_port_match() {
        let listed = |pattern, url: &str| is_listed(pattern, &url.parse().unwrap());
        assert!(listed("CDN.example", "https://cdn.example/a"));
        assert!(listed("*.example", "https://a.cdn.example/a"));
        assert!(listed("cdn.example:8443", "https://cdn.example:8443/a"));
        assert!(!listed("cdn.example", "https://cdn.example:6379/a"));
        assert!(!listed("cdn.example", "https://cdn.example@evil.test/a"));
        assert!(!listed("*.example", "https://notexample/a"));
        assert!(!listed("cdn.example", "ftp://cdn.example/a"));
    }
}
