//! The settings of one origin: an `[[origins]]` table.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use http::uri::{Authority, PathAndQuery};
use ipnet::IpNet;
use url::Url;

use super::Error;
use super::layers::SettingsLayer;
use super::path::{PathSettings, ResponseHeader, admits, matching};
use super::schema::{self, section};
use super::value::{Secret, Value, choices};

section! {
    /// One origin, and the requests that go to it.
    pub struct OriginSettings {
        /// Where the origin is. Required.
        url: Url;
        /// Other addresses of the same content, tried in order when `url` fails.
        fallbacks: Vec<Url>;
        /// The viewer's `Host` that selects this origin. Unset, any host does.
        host: Option<String>;
        /// The path prefix that selects this origin.
        prefix: String = "/";
        /// Whether `prefix` is removed from the path that the origin sees.
        strip_prefix: bool = false;
        /// The `Host` sent to the origin. Unset, it is the URL's. If the URL has an IP address, the
        /// certificate may be for this name.
        host_header: Option<String>;
        /// A PEM file of the roots to trust for HTTPS, or of the origin's own certificate. Unset, the
        /// system's are trusted.
        ca_file: Option<PathBuf>;
        /// What a probe asks for with HEAD, after `url`. Any answer but 502, 503 or 504 will do.
        probe_path: String = "/";
        /// Where redirects may be followed to: `host`, `host:port` or `*.domain`.
        redirect_hosts: Vec<String>;
        /// Whether equal length and `Last-Modified` mean one version, even when ETags differ.
        trust_length_and_date: bool = false;
        /// Whether replies with `Set-Cookie` are cached, without the cookie.
        ignore_set_cookie: bool = false;
        /// Query parameters left out of the cache key. A trailing `*` matches any ending.
        ignore_query: Vec<String>;
        /// Who may read cached objects: `open` (anyone), `origin` (the origin is asked once per
        /// viewing) or `signed` (holders of an expiring link that strata verifies). `auto` asks the
        /// origin for whatever it does not give to an anonymous request, and for everything when
        /// `ignore_query` is set.
        access: Access = "auto";
        /// While the origin cannot be asked, a viewer whom it let into a title at most this long ago
        /// may go on with that title. Unset, they are refused.
        access_grace: Option<Duration>;
        /// The keys of signed links. The first signs and all verify. Required for `signed`.
        link_secrets: Vec<Secret>;
        /// The only networks whose clients are served. Unset, all are.
        allow: Vec<IpNet>;
        /// Networks whose clients get 403. Where both lists have a client, the narrower network wins.
        deny: Vec<IpNet>;
        /// How long a 200 stays fresh, whatever the origin says. Live manifests keep their own pace.
        lifetime: Option<Duration>;
        /// Whether requests go straight to the origin, and nothing is stored.
        bypass: bool = false;
        /// Whether the next parts of an HLS or DASH title are fetched before a player asks for them.
        prefetch: bool = true;
        /// Headers to set in every response, such as `["Access-Control-Allow-Origin: *"]`. They
        /// replace the origin's, and one without a value removes it.
        response_headers: Vec<ResponseHeader>;
        /// The region of a private S3-compatible bucket. Turns on SigV4 signing.
        s3_region: Option<String>;
        /// The access key. Unset, `AWS_ACCESS_KEY_ID` gives it.
        s3_access_key: Option<String>;
        /// The secret key. Unset, `AWS_SECRET_ACCESS_KEY` gives it.
        s3_secret_key: Option<Secret>;
        /// The token of temporary credentials. If the access key is unset too,
        /// `AWS_SESSION_TOKEN` gives it.
        s3_session_token: Option<Secret>;
        /// A file in the format of `~/.aws/credentials`, which is read again when it changes. If no
        /// access key is set either, `AWS_SHARED_CREDENTIALS_FILE` names it.
        s3_credentials_file: Option<PathBuf>;
        /// The profile in that file. Unset, `AWS_PROFILE` names it, or it is `default`.
        s3_profile: Option<String>;
    }
    and {
        /// The `[[origins.paths]]` tables, in the order of the file.
        paths: Vec<PathSettings>;
    }
}

choices! {
    /// Who may read an origin's cached objects.
    pub enum Access {
        /// Anyone, for what the origin gives to anyone. For the rest, as `Origin`.
        Auto = "auto",
        Open = "open",
        /// Those whom the origin lets, asked once per viewing.
        Origin = "origin",
        /// Holders of strata's own expiring HMAC links.
        Signed = "signed",
    }
}

impl OriginSettings {
    /// The origin at `url`, with every other setting at its default.
    pub fn catch_all(url: &Url) -> Self {
        SettingsLayer::from_flags(&[("url", url.to_string())], &["url".to_owned()])
            .and_then(|layer| schema::read(&layer))
            .expect("the URL has been read once, and the defaults are valid")
    }

    /// The access rule in force.
    pub fn effective_access(&self) -> Access {
        match self.access {
            // A parameter that is left out of the key may be a signature.
            Access::Auto if !self.ignore_query.is_empty() => Access::Origin,
            // A bucket judges by strata's credentials, and not by the viewer's.
            Access::Auto if self.s3_region.is_some() => Access::Open,
            chosen => chosen,
        }
    }

    /// Whether the origin is asked before a viewer gets what another's credentials have fetched.
    pub fn checks_viewers(&self) -> bool {
        matches!(self.effective_access(), Access::Auto | Access::Origin)
    }

    pub fn lifetime_for(&self, path: &str) -> Option<Duration> {
        let own = matching(&self.paths, path).find_map(|table| table.lifetime);
        own.or(self.lifetime)
    }

    pub fn bypasses(&self, path: &str) -> bool {
        let own = matching(&self.paths, path).find_map(|table| table.bypass);
        own.unwrap_or(self.bypass)
    }

    /// In the order in which they are to be set.
    pub fn response_headers_for(&self, path: &str) -> impl Iterator<Item = &[ResponseHeader]> {
        let own = matching(&self.paths, path).map(|table| &*table.response_headers);
        std::iter::once(&*self.response_headers).chain(own)
    }

    /// Whether those headers include `Access-Control-Allow-Origin`.
    pub fn sets_cors(&self, path: &str) -> bool {
        let headers = self.response_headers_for(path).flatten();
        let last = headers
            .filter(|own| own.name == http::header::ACCESS_CONTROL_ALLOW_ORIGIN)
            .last();
        last.is_some_and(|own| !own.value.is_empty())
    }

    pub fn admits(&self, client: IpAddr, path: &str) -> bool {
        let mut tables = matching(&self.paths, path);
        admits(&self.allow, &self.deny, client)
            && tables.all(|table| admits(&table.allow, &table.deny, client))
    }

    /// Whether strata itself refuses some clients all of this origin.
    pub fn is_restricted(&self) -> bool {
        self.access == Access::Signed || !self.allow.is_empty() || !self.deny.is_empty()
    }

    /// Whether it refuses `path` to some whom the rest of this origin is open to.
    pub fn restricts(&self, path: &str) -> bool {
        let mut tables = matching(&self.paths, path);
        tables.any(|table| !table.allow.is_empty() || !table.deny.is_empty())
    }

    pub(super) fn read(
        layer: &SettingsLayer,
        variables: &[(String, String)],
    ) -> Result<Self, Error> {
        let mut origin: Self = schema::read(layer)?;
        if origin.s3_region.is_some() {
            origin.complete_credentials(variables);
        }
        origin
            .host
            .iter_mut()
            .chain(&mut origin.redirect_hosts)
            .for_each(|host| host.make_ascii_lowercase());
        origin.check(layer)?;
        Ok(origin)
    }

    fn complete_credentials(&mut self, variables: &[(String, String)]) {
        fn variable<T: Value>(variables: &[(String, String)], wanted: &str) -> Option<T> {
            let (_, text) = variables.iter().find(|(name, _)| name == wanted)?;
            Option::parse(text.trim()).ok()?
        }

        if self.s3_access_key.is_none() && self.s3_credentials_file.is_none() {
            self.s3_access_key = variable(variables, "AWS_ACCESS_KEY_ID");
            // A session token is valid only with the key that it was issued for.
            if self.s3_session_token.is_none() {
                self.s3_session_token = variable(variables, "AWS_SESSION_TOKEN");
            }
        }
        if self.s3_secret_key.is_none() {
            self.s3_secret_key = variable(variables, "AWS_SECRET_ACCESS_KEY");
        }
        if self.s3_access_key.is_none() && self.s3_credentials_file.is_none() {
            self.s3_credentials_file = variable(variables, "AWS_SHARED_CREDENTIALS_FILE");
        }
        if self.s3_profile.is_none() {
            self.s3_profile = variable(variables, "AWS_PROFILE");
        }
    }

    fn check(&self, layer: &SettingsLayer) -> Result<(), Error> {
        const HOST: &str = "expected a host or host:port, without a scheme or path";
        let is_host = |text: &str| text.parse::<Authority>().is_ok() && !text.contains(['@', '*']);
        let is_pattern = |text: &String| is_host(text.strip_prefix("*.").unwrap_or(text));
        let signs = self.s3_region.is_some();
        let has_file = self.s3_credentials_file.is_some();
        let is_path = |text: &str| text.starts_with('/') && text.parse::<PathAndQuery>().is_ok();
        let signed = self.access == Access::Signed;

        let rules = [
            ("prefix", self.prefix.starts_with('/'), "must start with /"),
            (
                "probe_path",
                is_path(&self.probe_path),
                "must be a path that starts with /",
            ),
            ("host", self.host.as_deref().is_none_or(is_host), HOST),
            (
                "host_header",
                self.host_header.as_deref().is_none_or(is_host),
                HOST,
            ),
            (
                "redirect_hosts",
                self.redirect_hosts.iter().all(is_pattern),
                HOST,
            ),
            (
                "access",
                !signed || !self.link_secrets.is_empty(),
                "needs link_secrets",
            ),
            // Otherwise a forgotten line would leave open what was meant to be locked.
            (
                "access",
                signed || self.link_secrets.is_empty(),
                "must be signed when link_secrets is set",
            ),
            (
                "s3_region",
                !signs || has_file || self.s3_access_key.is_some(),
                "needs s3_access_key or AWS_ACCESS_KEY_ID, or s3_credentials_file",
            ),
            (
                "s3_region",
                !signs || has_file || self.s3_secret_key.is_some(),
                "needs s3_secret_key or AWS_SECRET_ACCESS_KEY",
            ),
            (
                "s3_region",
                signs || self.s3_access_key.is_none(),
                "must be set when s3_access_key is",
            ),
            ("s3_credentials_file", signs || !has_file, "needs s3_region"),
            (
                "s3_credentials_file",
                !has_file || self.s3_access_key.is_none(),
                "cannot be set together with s3_access_key",
            ),
        ];
        match rules.into_iter().find(|(_, holds, _)| !holds) {
            Some((key, _, problem)) => Err(layer.reject(key, problem)),
            None => Ok(()),
        }
    }
}
