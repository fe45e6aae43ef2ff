//! The settings of one origin: an `[[origins]]` table.

use std::path::PathBuf;

use http::uri::Authority;
use url::Url;

use super::Error;
use super::layers::SettingsLayer;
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
        /// The `Host` sent to the origin. Unset, it is the URL's.
        host_header: Option<String>;
        /// A PEM file of the roots to trust for HTTPS. Unset, the system's are trusted.
        ca_file: Option<PathBuf>;
        /// Where redirects may be followed to: `host`, `host:port` or `*.domain`.
        redirect_hosts: Vec<String>;
        /// Whether equal length and `Last-Modified` mean one version, even when ETags differ.
        trust_length_and_date: bool = false;
        /// Whether replies with `Set-Cookie` are cached, without the cookie.
        ignore_set_cookie: bool = false;
        /// Query parameters left out of the cache key. A trailing `*` matches any ending.
        ignore_query: Vec<String>;
        /// Who may read cached objects: `open` (anyone), `origin` (the origin is asked once per
        /// viewing) or `signed` (holders of an expiring link that strata verifies). `auto` is
        /// `origin` when `ignore_query` is set, and otherwise `open`.
        access: Access = "auto";
        /// The keys of signed links. The first signs and all verify. Required for `signed`.
        link_secrets: Vec<Secret>;
        /// The region of a private S3-compatible bucket. Turns on SigV4 signing.
        s3_region: Option<String>;
        /// The access key. Unset, `AWS_ACCESS_KEY_ID` gives it.
        s3_access_key: Option<String>;
        /// The secret key. Unset, `AWS_SECRET_ACCESS_KEY` gives it.
        s3_secret_key: Option<Secret>;
        /// The token of temporary credentials. If the access key is unset too,
        /// `AWS_SESSION_TOKEN` gives it.
        s3_session_token: Option<Secret>;
    }
}

choices! {
    /// Who may read an origin's cached objects.
    pub enum Access {
        /// `Origin` if parameters are left out of the cache key, since one may be a signature.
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

    /// The access rule in force, which is never [`Access::Auto`].
    pub fn effective_access(&self) -> Access {
        match self.access {
            Access::Auto if self.ignore_query.is_empty() => Access::Open,
            Access::Auto => Access::Origin,
            chosen => chosen,
        }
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

        if self.s3_access_key.is_none() {
            self.s3_access_key = variable(variables, "AWS_ACCESS_KEY_ID");
            // A session token is valid only with the key that it was issued for.
            if self.s3_session_token.is_none() {
                self.s3_session_token = variable(variables, "AWS_SESSION_TOKEN");
            }
        }
        if self.s3_secret_key.is_none() {
            self.s3_secret_key = variable(variables, "AWS_SECRET_ACCESS_KEY");
        }
    }

    fn check(&self, layer: &SettingsLayer) -> Result<(), Error> {
        const HOST: &str = "expected a host or host:port, without a scheme or path";
        let is_host = |text: &str| text.parse::<Authority>().is_ok() && !text.contains(['@', '*']);
        let is_pattern = |text: &String| is_host(text.strip_prefix("*.").unwrap_or(text));
        let signs = self.s3_region.is_some();
        let signed = self.access == Access::Signed;

        let rules = [
            ("prefix", self.prefix.starts_with('/'), "must start with /"),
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
                !signs || self.s3_access_key.is_some(),
                "needs s3_access_key or AWS_ACCESS_KEY_ID",
            ),
            (
                "s3_region",
                !signs || self.s3_secret_key.is_some(),
                "needs s3_secret_key or AWS_SECRET_ACCESS_KEY",
            ),
            (
                "s3_region",
                signs || self.s3_access_key.is_none(),
                "must be set when s3_access_key is",
            ),
        ];
        match rules.into_iter().find(|(_, holds, _)| !holds) {
            Some((key, _, problem)) => Err(layer.reject(key, problem)),
            None => Ok(()),
        }
    }
}
