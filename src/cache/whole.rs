//! The short way to an object that is all stored, fresh and public, and so needs no decision.
//!
//! Whatever this finds, [`Cache::open`] would serve as a hit too. In any doubt it finds nothing.

use std::ops::Range;
use std::sync::Arc;

use http::StatusCode;

use super::head::ResponseHead;
use super::object::Object;
use super::reader::read_from_disk;
use super::rules::{Audience, Directives, Usability};
use super::{Cache, CacheKey, StoredHeaders, WatchProgress};
use crate::config::Access;
use crate::ids::{ObjectId, Version};
use crate::media::Timing;
use crate::source::Extent;
use crate::store::{ReadResult, StoredObject};
use crate::time::Time;
use crate::title::{ChangeSigns, Part, Placement};

/// A trip to the blocking pool costs as much CPU as reading a small part, so it reads up to so many
/// bytes of parts, and so many further parts.
const READ_ALONG_SIZE: u64 = 1536 << 10;
const MAX_READ_ALONG: usize = 7;

/// What a lookup has to know of its request.
pub struct WholeQuery<'a> {
    pub key: &'a CacheKey,
    pub access: Access,
    /// Its `Origin` header.
    pub web_origin: Option<&'a str>,
    pub change_signs: ChangeSigns,
    pub now: Time,
}

pub struct WholeObject {
    object: Arc<Object>,
    head: Arc<ResponseHead>,
    pub length: u64,
}

impl WholeObject {
    /// Waits only if the object's head is neither in memory nor in the page cache.
    pub async fn find(cache: &Cache, query: WholeQuery<'_>) -> Option<Self> {
        let entry = cache.table.entry(query.key).await.ok()?;
        let object = entry.current()?;
        let (head, length) = (object.head_for_origin(query.web_origin)?, object.length()?);
        let is_plain = object.key == *query.key
            && object.status == StatusCode::OK
            && object.selector.is_empty()
            && !head.kind(&object.key).is_manifest();
        let is_fresh = head.freshness.standing(&Directives::default(), query.now)
            == Usability::Usable
            && !head.is_outdated(query.change_signs)
            && !entry.growing.holds();
        let is_served = is_plain
            && is_fresh
            && is_for_everyone(&object, &head, &query)
            && object.stored.is_whole();
        is_served.then_some(Self {
            object,
            head,
            length,
        })
    }

    pub fn version_id(&self) -> (ObjectId, Version) {
        (self.object.stored.id, self.object.stored.version)
    }

    pub fn placement(&self) -> Placement {
        self.object.placement()
    }

    pub fn timing(&self) -> Option<Timing> {
        *self.object.timing.lock()
    }

    pub fn headers(&self) -> &StoredHeaders {
        &self.head.headers
    }

    /// The seconds of its age, and those of freshness left.
    pub fn age_and_ttl(&self, now: Time) -> (u64, i64) {
        let freshness = &self.head.freshness;
        ((now - freshness.born).as_secs(), freshness.ttl(now))
    }

    /// The first bytes of `range`. `None` if they turn out to be damaged or gone. If they are not in
    /// the page cache, neither will be the parts that come `next`, and small ones are read along.
    pub async fn read(&self, cache: &Cache, range: &Range<u64>, next: &[Part]) -> Option<Extent> {
        let stored = &self.object.stored;
        match stored.read(range) {
            ReadResult::Ready(extent) => Some(extent),
            ReadResult::Cold => {
                let next = self.to_read_along(cache, next);
                read_from_disk(stored, range, next).await.ok()?
            }
            ReadResult::Absent => None,
        }
    }

    fn to_read_along(&self, cache: &Cache, next: &[Part]) -> Vec<Arc<StoredObject>> {
        let mut bytes = self.length;
        let fitting = next.iter().take(MAX_READ_ALONG).map_while(|part| {
            let stored = cache.table.get(part.id)?.current()?.stored.clone();
            bytes += stored.length()?;
            (bytes <= READ_ALONG_SIZE).then_some(stored)
        });
        fitting.collect()
    }

    /// Tells the policy that a viewing has come to the byte at `offset`.
    pub fn note_read(&self, cache: &Cache, progress: &WatchProgress, offset: u64) {
        progress.note(cache, &self.object, self.object.geometry().block(offset));
    }
}

/// Whether `Object::permission` would grant it to any request, whatever its credentials.
fn is_for_everyone(object: &Object, head: &ResponseHead, query: &WholeQuery<'_>) -> bool {
    let sharing = object.sharing.read();
    let is_public = match query.access {
        Access::Open | Access::Signed => true,
        Access::Origin => false,
        Access::Auto => matches!(
            sharing.audience.at(query.now, &head.freshness),
            Audience::Everyone(_) | Audience::Anonymous(_)
        ),
    };
    is_public && !sharing.is_document
}
