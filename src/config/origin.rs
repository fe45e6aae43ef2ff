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
        /// The URL of the origin. Required.
        url: Url;
        /// The URLs of other servers with the same content. They are tried in order when `url`
        /// fails.
        fallbacks: Vec<Url>;
        /// This origin serves only requests with this `Host` header. If unset, any host matches.
        host: Option<String>;
        /// This origin serves only requests whose path starts with this prefix.
        prefix: String = "/";
        /// Whether `prefix` is removed from the path that is sent to the origin.
        strip_prefix: bool = false;
        /// The `Host` header that is sent to the origin. If unset, it is the host in `url`. If
        /// `url` has an IP address, the origin's certificate may be for this name instead.
        host_header: Option<String>;
        /// A PEM file with the root certificates to trust for an HTTPS origin, or with the origin's
        /// own certificate. If unset, the system's certificates are trusted.
        ca_file: Option<PathBuf>;
        /// The path that a health probe requests with HEAD. It is appended to `url`. Any response
        /// but 502, 503 or 504 means that the origin is up.
        probe_path: String = "/";
        /// The hosts to which strata may follow this origin's redirects, each as `host`,
        /// `host:port` or `*.domain`.
        redirect_hosts: Vec<String>;
        /// Whether two responses with the same length and `Last-Modified` count as the same
        /// content, even if their ETags differ.
        trust_length_and_date: bool = false;
        /// Whether responses with `Set-Cookie` are cached. They are stored without that header.
        ignore_set_cookie: bool = false;
        /// The query parameters that are left out of the cache key. A trailing `*` matches any
        /// ending of the name.
        ignore_query: Vec<String>;
        /// Who may read cached objects. With `open`, anyone may. With `origin`, strata asks the
        /// origin once for each viewing. With `signed`, the viewer needs an expiring signed link,
        /// which strata verifies. With `auto`, strata asks the origin about objects that it does
        /// not serve to anonymous requests, and about all objects if `ignore_query` is set.
        access: Access = "auto";
        /// While the origin cannot be asked to authorise viewers, a viewer may continue a title if
        /// the origin authorised them for it at most this long ago. If unset, they are refused.
        access_grace: Option<Duration>;
        /// The secret keys for signed links. The first key signs new links, and all keys are
        /// accepted. Required for `access = "signed"`.
        link_secrets: Vec<Secret>;
        /// The client networks that may use this origin. If unset, all may.
        allow: Vec<IpNet>;
        /// The client networks that get 403 for this origin. If a client matches both `allow` and
        /// `deny`, the more specific network wins.
        deny: Vec<IpNet>;
        /// The TTL of this origin's 200 responses, which overrides the origin's own cache headers.
        /// Live manifests keep their short TTL.
        lifetime: Option<Duration>;
        /// Whether requests go straight to the origin, with nothing cached.
        bypass: bool = false;
        /// Whether the next media segments of an HLS or DASH title are fetched before the player
        /// requests them.
        prefetch: bool = true;
        /// Headers to set in every response, such as `["Access-Control-Allow-Origin: *"]`. Each
        /// replaces the origin's header of that name. An entry without a value removes the header.
        response_headers: Vec<ResponseHeader>;
        /// The region of a private S3-compatible bucket. Setting it makes strata sign its requests
        /// with SigV4.
        s3_region: Option<String>;
        /// The S3 access key. If unset, it is read from `AWS_ACCESS_KEY_ID`.
        s3_access_key: Option<String>;
        /// The S3 secret key. If unset, it is read from `AWS_SECRET_ACCESS_KEY`.
        s3_secret_key: Option<Secret>;
        /// The session token of temporary S3 credentials. If both this and `s3_access_key` are
        /// unset, it is read from `AWS_SESSION_TOKEN`.
        s3_session_token: Option<Secret>;
        /// A file of S3 credentials in the format of `~/.aws/credentials`. It is read again when it
        /// changes. If neither this nor an access key is set, `AWS_SHARED_CREDENTIALS_FILE` names
        /// the file.
        s3_credentials_file: Option<PathBuf>;
        /// The profile to use in the S3 credentials file. If unset, `AWS_PROFILE` names it, or else
        /// it is `default`.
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
