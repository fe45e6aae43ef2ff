//! A manifest as one request received it, with its links leading through strata.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::{HeaderMap, header};

use crate::cache::rules::unchanged_for;
use crate::cache::{CacheKey, CacheRequest, ObjectHandle};
use crate::media::ContentKind;
use crate::media::manifest::{fingerprint, map_links};
use crate::origin::{Origin, Origins, Reply};
use crate::source::Source;
use crate::time::Time;
use crate::title::ManifestReading;

#[derive(Clone)]
pub struct ManifestText {
    pub origin: Arc<Origin>,
    pub key: CacheKey,
    /// The `Host` that it was asked under, which its absolute URLs may name.
    pub host: String,
    pub kind: ContentKind,
    pub bytes: Bytes,
    /// Whether links to an origin have been replaced by paths at strata.
    pub is_rewritten: bool,
    pub provenance: Provenance,
}

/// What a manifest's response says of it.
#[derive(Clone, Copy, Default)]
pub struct Provenance {
    /// Whether the origin allows it to be written to disk.
    pub is_storable: bool,
    /// Whether it may have been written for one viewer.
    pub is_personal: bool,
    /// When the origin was asked for it.
    pub asked_at: Time,
    /// When it was last modified, unless that is just the time of the response.
    pub modified_at: Option<Time>,
    /// A digest of its validators, if it has any.
    pub validators: Option<u64>,
}

impl Provenance {
    pub fn of_cached(request: &CacheRequest, object: &ObjectHandle) -> Self {
        Self {
            is_storable: true,
            is_personal: !request.is_anonymous() && !object.is_public(),
            ..Self::of(request, &object.headers(), object.confirmed_at())
        }
    }

    pub fn of_relayed(request: &CacheRequest, reply: &Reply) -> Self {
        Self::of(request, &reply.headers, reply.asked_at)
    }

    fn of(request: &CacheRequest, headers: &HeaderMap, asked_at: Time) -> Self {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let modified = text(header::LAST_MODIFIED)
            .filter(|_| unchanged_for(headers).is_some_and(|time| !time.is_zero()))
            .and_then(|date| httpdate::parse_http_date(date).ok())
            .and_then(|date| date.duration_since(SystemTime::UNIX_EPOCH).ok())
            .map(|since_epoch| Time(0) + since_epoch);
        let etag = text(header::ETAG)
            .filter(|_| !request.origin.settings.trust_length_and_date)
            .map(|tag| xxhash_rust::xxh3::xxh3_64(tag.trim_start_matches("W/").as_bytes()));
        Self {
            is_storable: false,
            is_personal: !request.is_anonymous(),
            asked_at,
            modified_at: modified.map(|time| time.min(asked_at)),
            validators: etag.or(modified.map(|time| time.0)),
        }
    }
}

impl ManifestText {
    pub(super) fn new(
        request: &CacheRequest,
        origins: &Origins,
        (kind, bytes): (ContentKind, Bytes),
        provenance: Provenance,
    ) -> Self {
        let host = request.incoming.host();
        let local = map_links(kind, &bytes, |link| {
            origins.local_target(&request.origin, host, link)
        });
        Self {
            origin: request.origin.clone(),
            key: request.key.clone(),
            host: host.into(),
            kind,
            is_rewritten: local.is_some(),
            bytes: local.map_or(bytes, Bytes::from),
            provenance,
        }
    }

    /// What it means for its title, given the `earlier` text under its key.
    pub(super) fn reading(&self, earlier: Option<&Self>, is_live: bool) -> ManifestReading {
        let own = self.provenance;
        let has_changed = earlier.is_some_and(|earlier| {
            if self.bytes != earlier.bytes {
                // A live one always differs. Its parts show whether it goes on where it was.
                return !is_live && fingerprint(&self.bytes) != fingerprint(&earlier.bytes);
            }
            // The same text, written anew: the title has been encoded again, or the broadcast restarted.
            // A live MPD with a template is rewritten all the time.
            let validators = own.validators.zip(earlier.provenance.validators);
            validators.is_some_and(|(new, old)| new != old)
                && !(is_live && self.kind == ContentKind::Dash)
        });
        ManifestReading {
            asked_at: own.asked_at,
            modified_at: own.modified_at.filter(|_| !is_live),
            has_changed,
            is_personal: own.is_personal,
        }
    }
}
