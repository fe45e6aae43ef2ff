//! Every setting but those of an origin, with its default and range, and the rules between them.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use tracing::Level;
use url::Url;

use super::layers::SettingsLayer;
use super::schema::section;
use super::value::{Secret, choices};
use super::{
    AdmissionSettings, Error, FleetSettings, LinkSettings, OriginSettings, PlanSettings,
    QuotaSettings, RtspSettings,
};
use crate::geometry::segment_blocks;
use crate::units::{Rate, Share, Size};

section! {
    /// The settings in force.
    pub struct Settings {
        /// The URL of the default origin. It serves every request that no `[[origins]]` table
        /// matches.
        origin: Option<Url>;
        /// The address on which viewers connect over plain HTTP.
        listen: SocketAddr = "127.0.0.1:8080";
        /// The address of the admin listener, which serves metrics, health probes and the admin
        /// API.
        admin: SocketAddr = "127.0.0.1:9480";
        /// The bearer token, or password, of the admin listener. Required when `admin` is not a
        /// loopback address.
        admin_token: Option<Secret>;
        /// The cache policy, which decides what is stored and evicted: `adaptive`, `segment`,
        /// `lru`, `prefix-suffix`, `mcw` or `planned`.
        policy: PolicyName = "adaptive";
        /// The name of this proxy in the `Cache-Status` response header.
        name: String = "strata";
        /// How long responses in progress may take to finish after SIGTERM.
        drain_timeout: Duration = "30s";
        /// The addresses and networks of proxies in front of strata. Only these are trusted to give
        /// the client's address in `X-Forwarded-For`.
        trusted_proxies: Vec<IpNet>;

        cache: CacheSettings;
        link: LinkSettings;
        quota: QuotaSettings;
        admission: AdmissionSettings;
        plan: PlanSettings;
        log: LogSettings;
        viewing: ViewingSettings;
        upstream: UpstreamSettings;
        limits: LimitSettings;
        tls: TlsSettings;
        rtsp: RtspSettings;
        fleet: FleetSettings;
    }
    and {
        /// The `[[origins]]` tables, in the order of the file.
        origins: Vec<OriginSettings>;
        /// What was ignored while loading, for the log.
        warnings: Vec<String>;
    }
}

section! {
    /// What is stored, where, and for how long.
    pub struct CacheSettings {
        /// The cache directory. It must not exist yet, be empty, or have been created by strata.
        dir: PathBuf = "strata-cache";
        /// The maximum disk space that the cache directory uses.
        size: Size = "10GiB", min "1MiB";
        /// The size of a block, the unit in which data is fetched and checksummed. It must be a
        /// power of two.
        block_size: Size = "256KiB", min "4KiB", max "16MiB";
        /// The size of a title's opening: its first bytes, which the cache favours so that playback
        /// starts quickly. A value of n means 2^(n-1) blocks, so the defaults give 8 MiB.
        opening_segments: u32 = 6, min 1, max 32;
        /// The share of the cache that the `segment` and `prefix-suffix` policies reserve for the
        /// openings (first bytes) of titles.
        opening_share: Share = "10%";
        /// How far a transfer from the origin may run ahead of the viewers who read it. It must be
        /// at least `block_size`.
        read_ahead: Size = "4MiB";
        /// The maximum memory for fetched data that is waiting to be sent to viewers or written to
        /// disk. It must be at least `read_ahead`.
        memory: Size = "256MiB";
        /// The maximum number of objects in the cache.
        max_objects: u64 = 8_000_000, min 1;
        /// The maximum number of cached objects whose headers are kept in memory. The headers of
        /// the others are read from disk on demand.
        max_loaded_objects: usize = 100_000, min 1;
        /// The maximum number of cache files that are kept open and memory-mapped.
        max_open_files: usize = 16384, min 1;
        /// The TTL of media for which the origin gives none.
        default_lifetime: Duration = "1h";
        /// How long an error response from the origin, such as a 404, is cached.
        error_lifetime: Duration = "5s";
        /// How long after its TTL an object may still be served while the origin is failing. If
        /// unset, only a limit that the origin states applies.
        stale_if_error: Option<Duration>;
        /// The maximum share of the cache for pinned titles, which are never evicted.
        pin_share: Share = "50%";
    }
}

section! {
    /// What is logged.
    pub struct LogSettings {
        /// The format of the access log on standard output: `text`, `json` or `off`.
        access: AccessLog = "text";
        /// The level of strata's own log on standard error: `error`, `warn`, `info`, `debug` or
        /// `trace`.
        level: Level = "info";
    }
}

section! {
    /// How requests are grouped into viewings.
    pub struct ViewingSettings {
        /// The idle timeout of a viewing (one person watching one title). The viewing ends after
        /// this long without a request.
        silence: Duration = "30s", min "1ms";
        /// The maximum memory for parsed HLS and DASH manifests.
        catalog_memory: Size = "128MiB", min "64KiB";
        /// The maximum memory for the indexes of titles made by `strata pack`, and for the streams
        /// assembled from them. Those that are being sent do not count.
        packed_memory: Size = "256MiB", min "64KiB";
        /// What `?quality=` redirects to on a title made by `strata pack`: `layers`, `versions`
        /// (single-layer files), or a choice between the two by the heuristic `mixed-1` or
        /// `mixed-2`.
        prefer: Preference = "mixed-2";
    }
}

section! {
    /// How origins are reached.
    pub struct UpstreamSettings {
        /// The timeout for connecting to an origin.
        connect_timeout: Duration = "5s", min "1ms";
        /// How long an origin may send nothing while strata waits for a response or for more of its
        /// body.
        read_timeout: Duration = "15s", min "1ms";
        /// How many times a failed transfer from an origin is retried.
        retries: u32 = 3, min 0, max 100;
        /// An origin that has been idle for this long gets a health probe, so that an outage is
        /// noticed without viewers. `0s` turns these probes off.
        probe_interval: Duration = "30s";
        /// An outbound HTTP proxy through which strata reaches origins, as
        /// `http://USER:PASSWORD@HOST:PORT`.
        proxy: Option<Secret>;
        /// The hosts, domains and networks that strata reaches directly, without the outbound
        /// `proxy`.
        no_proxy: Vec<String>;
    }
}

section! {
    /// What a client may ask.
    pub struct LimitSettings {
        /// The maximum size of a request line and its headers together.
        header_size: Size = "32KiB", min "8KiB", max "16MiB";
        /// The maximum length of a request's URL, including the query string.
        url_length: Size = "8KiB", min "1B";
        /// The maximum number of byte ranges in one request.
        ranges: usize = 16, min 1;
        /// The maximum number of client connections in total.
        connections: usize = 50000, min 1, max 100_000_000;
        /// The maximum number of connections from one client address.
        connections_per_client: usize = 20000, min 1;
        /// The keep-alive timeout: how long a client connection stays open between requests.
        idle_timeout: Duration = "75s", min "1ms";
        /// How long strata waits for a client to complete its TLS handshake, its request headers,
        /// or the next piece of a request body.
        read_timeout: Duration = "15s", min "1ms";
        /// How long a client may read nothing of a response before it is disconnected.
        write_timeout: Duration = "60s", min "1ms";
    }
}

section! {
    /// HTTPS for viewers: all three settings, or none.
    pub struct TlsSettings {
        /// The address on which viewers connect with TLS, using HTTP/1.1 or HTTP/2. It needs
        /// `certificate` and `key`.
        listen: Option<SocketAddr>;
        /// The PEM file with the certificate chain of the TLS listener.
        certificate: Option<PathBuf>;
        /// The PEM file with the private key of the TLS listener.
        key: Option<PathBuf>;
    }
}

choices! {
    /// Which policy decides what the cache keeps.
    pub enum PolicyName {
        Adaptive = "adaptive",
        Segment = "segment",
        Lru = "lru",
        PrefixSuffix = "prefix-suffix",
        Mcw = "mcw",
        Planned = "planned",
    }
}

choices! {
    /// Whether a title that has both is served as layers or as versions.
    pub enum Preference {
        Layers = "layers",
        Versions = "versions",
        Mixed1 = "mixed-1",
        Mixed2 = "mixed-2",
    }
}

choices! {
    /// The form of the access log.
    pub enum AccessLog {
        Text = "text",
        Json = "json",
        Off = "off",
    }
}

impl Settings {
    /// The `[[origins]]` tables, followed by `origin` as the one that takes all other requests.
    pub fn all_origins(&self) -> Vec<OriginSettings> {
        let catch_all = self.origin.as_ref().map(OriginSettings::catch_all);
        self.origins.iter().cloned().chain(catch_all).collect()
    }

    /// Checks the rules that a range cannot state.
    pub(super) fn check(&self, layer: &SettingsLayer) -> Result<(), Error> {
        if self.admin_token.is_none() && !self.admin.ip().to_canonical().is_loopback() {
            return Err(layer.reject("admin", "is not on loopback, so admin_token must be set"));
        }
        let is_token = self.name.starts_with(|c: char| c.is_ascii_alphabetic())
            && self
                .name
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        if !is_token {
            return Err(layer.reject(
                "name",
                "must be a letter, and then letters, digits, dots and dashes",
            ));
        }
        let is_proxy = |text| Url::parse(text).is_ok_and(|url| url.scheme() == "http");
        if (self.upstream.proxy.as_ref()).is_some_and(|proxy| !is_proxy(proxy.expose())) {
            return Err(layer.invalid(
                "upstream.proxy",
                "expected a URL like http://proxy.example:3128".into(),
                true,
            ));
        }
        if self.quota.trickle == Some(Rate(0)) {
            return Err(layer.reject(
                "quota.trickle",
                "must be above zero; leave it out to serve only the cache",
            ));
        }
        self.cache.check(layer)?;
        self.tls.check(layer)
    }
}

impl CacheSettings {
    /// The bytes of an opening.
    pub fn opening_length(&self) -> u64 {
        segment_blocks(self.opening_segments)
            .start
            .0
            .saturating_mul(self.block_size.0)
    }

    fn check(&self, layer: &SettingsLayer) -> Result<(), Error> {
        let Size(block) = self.block_size;
        if !block.is_power_of_two() {
            let nearest = Size((block + block / 2).next_power_of_two() / 2);
            let problem = format!("must be a power of two; did you mean {nearest}?");
            return Err(layer.reject("cache.block_size", problem));
        }
        for (key, value, other, least) in [
            ("cache.size", self.size, "cache.block_size", self.block_size),
            (
                "cache.read_ahead",
                self.read_ahead,
                "cache.block_size",
                self.block_size,
            ),
            (
                "cache.memory",
                self.memory,
                "cache.read_ahead",
                self.read_ahead,
            ),
        ] {
            if value < least {
                return Err(layer.reject(key, format!("must be at least {other} ({least})")));
            }
        }
        Ok(())
    }
}

impl TlsSettings {
    fn check(&self, layer: &SettingsLayer) -> Result<(), Error> {
        let parts = [
            ("tls.listen", self.listen.is_some()),
            ("tls.certificate", self.certificate.is_some()),
            ("tls.key", self.key.is_some()),
        ];
        let first = |wanted| {
            parts
                .iter()
                .find(|(_, set)| *set == wanted)
                .map(|(key, _)| key)
        };
        match first(true).zip(first(false)) {
            Some((set, missing)) => Err(layer.reject(set, format!("needs {missing} as well"))),
            None => Ok(()),
        }
    }
}
