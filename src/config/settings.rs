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
        /// The origin of every request that no `[[origins]]` table selects.
        origin: Option<Url>;
        /// Where viewers connect.
        listen: SocketAddr = "127.0.0.1:8080";
        /// Where metrics, health probes and the admin API are served.
        admin: SocketAddr = "127.0.0.1:9480";
        /// The bearer token, or password, of the admin listener. Required when `admin` is not on loopback.
        admin_token: Option<Secret>;
        /// What the cache keeps: `adaptive`, `segment`, `lru`, `prefix-suffix`, `mcw` or `planned`.
        policy: PolicyName = "adaptive";
        /// What this proxy is called in `Cache-Status`.
        name: String = "strata";
        /// How long running responses may take to finish after SIGTERM.
        drain_timeout: Duration = "30s";
        /// Addresses and networks whose forwarded client addresses are believed.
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
        /// The cache folder. It must be absent, empty, or made by strata.
        dir: PathBuf = "strata-cache";
        /// The most disk space that the folder takes.
        size: Size = "10GiB", min "1MiB";
        /// The unit of transfer and of checksums. A power of two.
        block_size: Size = "256KiB", min "4KiB", max "16MiB";
        /// How many segments make a title's opening: n segments are 2^(n-1) blocks.
        opening_segments: u32 = 6, min 1, max 32;
        /// The part of the cache that `segment` and `prefix-suffix` set aside for openings.
        opening_share: Share = "10%";
        /// How far a fill may run ahead of its viewers. At least one block.
        read_ahead: Size = "4MiB";
        /// The most memory for blocks on their way to viewers and the disk. At least `read_ahead`.
        memory: Size = "256MiB";
        /// The most objects in the cache.
        max_objects: u64 = 8_000_000, min 1;
        /// The most objects whose headers are kept in memory. The others are read again when they are asked for.
        max_loaded_objects: usize = 100_000, min 1;
        /// The most segment files that are kept open and mapped.
        max_open_files: usize = 16384, min 1;
        /// How long media stays fresh when the origin gives no lifetime.
        default_lifetime: Duration = "1h";
        /// How long an error from the origin is remembered.
        error_lifetime: Duration = "5s";
        /// How long past its lifetime an object is served while the origin fails. Unset, there is no
        /// limit but the origin's own.
        stale_if_error: Option<Duration>;
        /// The most of the cache that pinned titles may take.
        pin_share: Share = "50%";
    }
}

section! {
    /// What is logged.
    pub struct LogSettings {
        /// The access log on standard output: `text`, `json` or `off`.
        access: AccessLog = "text";
        /// The detail of strata's own log on standard error: `error`, `warn`, `info`, `debug` or
        /// `trace`.
        level: Level = "info";
    }
}

section! {
    /// How requests are grouped into viewings.
    pub struct ViewingSettings {
        /// How long a viewing lasts without a request.
        silence: Duration = "30s", min "1ms";
        /// The most memory for what manifests have said of their titles.
        catalog_memory: Size = "128MiB", min "64KiB";
        /// The most memory for the indexes of packed titles and the streams assembled from them,
        /// beyond those that are being sent.
        packed_memory: Size = "256MiB", min "64KiB";
        /// What a request for a quality of a packed title gets: `layers`, `versions`, or the
        /// paper's heuristic `mixed-1` or `mixed-2`.
        prefer: Preference = "mixed-2";
    }
}

section! {
    /// How origins are reached.
    pub struct UpstreamSettings {
        /// How long a connection to an origin may take to open.
        connect_timeout: Duration = "5s", min "1ms";
        /// How long an origin may send nothing while a reply is due.
        read_timeout: Duration = "15s", min "1ms";
        /// How often a failed transfer is tried again.
        retries: u32 = 3, min 0, max 100;
        /// An origin that has been idle for this long is probed, so that an outage shows without
        /// viewers. `0s` turns that off.
        probe_interval: Duration = "30s";
        /// The HTTP proxy through which origins are reached, as `http://USER:PASSWORD@HOST:PORT`.
        proxy: Option<Secret>;
        /// The hosts, domains and networks that are reached without it.
        no_proxy: Vec<String>;
    }
}

section! {
    /// What a client may ask.
    pub struct LimitSettings {
        /// The largest request head.
        header_size: Size = "32KiB", min "8KiB", max "16MiB";
        /// The longest request target.
        url_length: Size = "8KiB", min "1B";
        /// The most ranges in one request.
        ranges: usize = 16, min 1;
        /// The most connections in all.
        connections: usize = 50000, min 1, max 100_000_000;
        /// The most connections from one address.
        connections_per_client: usize = 20000, min 1;
        /// How long a connection is kept between requests.
        idle_timeout: Duration = "75s", min "1ms";
        /// How long a client may keep strata waiting for its request.
        read_timeout: Duration = "15s", min "1ms";
        /// How long a client may take no byte of a response.
        write_timeout: Duration = "60s", min "1ms";
    }
}

section! {
    /// HTTPS for viewers: all three settings, or none.
    pub struct TlsSettings {
        /// Where viewers connect with TLS, for HTTP/1.1 and HTTP/2.
        listen: Option<SocketAddr>;
        /// The certificate chain, as a PEM file.
        certificate: Option<PathBuf>;
        /// The private key, as a PEM file.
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
