//! Turns a transfer's body into blocks, for as long as anyone wants them.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::StatusCode;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{FillTask, Transfer};
use crate::cache::buffer::BlockState;
use crate::cache::rules::{Audience, is_played_text};
use crate::cache::sharing::is_document;
use crate::cache::stream;
use crate::geometry::Block;
use crate::media::text::is_encoded;
use crate::origin::{Claim, ReplyBody};
use crate::source::Error;

impl FillTask {
    /// Reads a body until the fill is complete or no longer wanted.
    pub(super) async fn receive(&self, Transfer { reply, portion }: Transfer) -> Result<(), Error> {
        let mut body = reply.body;
        let of_request = |claim: &Arc<Claim>| claim.withdraw(reply.length.unwrap_or(u64::MAX));
        body.prepaid =
            self.prepaid.swap(0, Relaxed) + self.fill.request.claim.as_ref().map_or(0, of_request);
        let mut offset = portion.start;
        let end = portion.end.or(self.object.length());
        loop {
            let mut bytes = tokio::select! {
                next = self.next(&mut body, offset) => match next? {
                    Some(bytes) => bytes,
                    None => break,
                },
                () = self.abandoned(), if self.is_link_scarce() || self.object.is_streaming() => return Ok(()),
            };
            stream::observe(&self.cache, &self.object, &bytes, offset, body.waited);
            let start = offset;
            offset += bytes.len() as u64;
            // The last bytes wait for the body's end, so that one which runs on is never served whole.
            if end.is_some_and(|end| offset > end)
                || end == Some(offset) && body.next().await?.is_some()
            {
                return Err(Error::Changed);
            }
            bytes.advance(
                self.position()
                    .saturating_sub(start)
                    .min(bytes.len() as u64) as usize,
            );
            while !bytes.is_empty() {
                if let Some(data) = self.append(&mut bytes)
                    && !self.proceed(self.publish(data)).await
                {
                    return Ok(());
                }
            }
        }
        if end.is_some_and(|end| offset < end) || offset < self.position() {
            return Err(Error::Broken("the body ended early".into()));
        }
        if portion.is_whole() {
            self.finish(offset);
            return Ok(());
        }
        Err(Error::Broken("the range ended early".into()))
    }

    /// The bytes at `offset`, at the priority of the most urgent reader.
    async fn next(&self, body: &mut ReplyBody, offset: u64) -> Result<Option<Bytes>, Error> {
        loop {
            tokio::select! {
                biased;
                next = body.next_on(|| Claim::joint_demand(&self.fill.claims.lock(), offset)) => return next,
                () = self.fill.demanded.notified(), if self.is_link_scarce() => {}
            }
        }
    }

    /// Returns, with the fill closed, when nobody wants it any more.
    pub(super) async fn abandoned(&self) {
        loop {
            self.fill.announcer.closed().await;
            if self.close_if_unwanted() {
                return;
            } else if self.fill.progress.lock().is_kept {
                return std::future::pending().await;
            }
        }
    }

    /// Moves bytes into the arriving block. If they complete it, returns all of it instead.
    fn append(&self, bytes: &mut Bytes) -> Option<Bytes> {
        let mut progress = self.fill.progress.lock();
        let rest = self.object.length().unwrap_or(u64::MAX)
            - self.geometry().offset(progress.blocks.start);
        let size = rest.min(self.geometry().block_size()) as usize;
        let missing = size - progress.partial.len();
        progress.partial.reserve_exact(missing);
        let latest = bytes.split_to(missing.min(bytes.len()));
        progress.partial.extend_from_slice(&latest);
        if progress.partial.len() == size {
            progress.latest = Bytes::new();
            return Some(mem::take(&mut progress.partial).into());
        }
        progress.latest = latest;
        self.fill.announcer.send_replace(());
        None
    }

    /// The body has ended where the object does, which may be news.
    pub(super) fn finish(&self, length: u64) {
        let object = &self.object;
        object.stored.set_length(length);
        if let Some(head) = object.latest_head() {
            let is_document = is_document(
                object.key.path(),
                object.status,
                &head.headers,
                Some(length),
            );
            object.sharing.write().is_document &= is_document;
        }
        let mut last = mem::take(&mut self.fill.progress.lock().partial);
        if !last.is_empty() || length == 0 {
            last.shrink_to_fit();
            self.publish(last.into());
        } else {
            self.look_for_site(self.geometry().block(length - 1), &[]);
        }
        self.cache.eviction.describe(&self.object);
    }

    /// Whether the link has a rate, so that no byte is worth fetching for nobody.
    pub(super) fn is_link_scarce(&self) -> bool {
        self.fill.request.origin.pacer().is_limited()
    }

    /// Hands a complete block on, and tells whether it is being stored.
    fn publish(&self, data: Bytes) -> bool {
        let block = self.fill.blocks().start;
        self.learn_lifetime(&data);
        self.look_for_site(block, &data);
        self.digest_document(block, &data);
        if block == Block(0) {
            self.settle_invitation(&data);
        }
        // No second transfer from byte 0 is to start beside this one.
        self.object.ignores_ranges.renew();
        let is_stored = self
            .cache
            .eviction
            .offer(&self.object, block, data, BlockState::Unread);
        self.fill.progress.lock().blocks.start = block + 1;
        self.fill.announcer.send_replace(());
        is_stored
    }

    /// Text with a lifetime is public once its `start` has shown that it is no playlist and no key.
    fn settle_invitation(&self, start: &[u8]) {
        let Audience::Invited(seen) = self.object.audience() else {
            return;
        };
        self.object.sharing.write().audience = if is_played_text(start) {
            Audience::Untested
        } else {
            Audience::Everyone(seen)
        };
        self.cache.eviction.describe(&self.object);
    }

    /// A document serves requests under other hosts once all of it has been seen not to name its own.
    fn look_for_site(&self, block: Block, data: &[u8]) {
        let object = &self.object;
        let names_site = |bytes: &[u8]| object.sharing.read().names_site(bytes);
        if names_site(data) {
            self.names_site.store(true, Relaxed);
        }
        if block + 1 != object.end() || !self.fill.is_from_start || self.names_site.load(Relaxed) {
            return;
        }
        let is_opaque = object.latest_head().is_none_or(|head| {
            is_encoded(&head.headers) || head.headers.values().any(|own| names_site(own.as_bytes()))
        });
        if !is_opaque && object.sharing.write().release_site() {
            self.cache.eviction.describe(object);
        }
    }

    /// Notes which bytes of a document its viewer was given, for `access_grace`.
    fn digest_document(&self, block: Block, data: &[u8]) {
        let (object, request) = (&self.object, &self.fill.request);
        if request.origin.settings.access_grace.is_none()
            || !self.fill.is_from_start
            || !object.sharing.read().is_document
        {
            return;
        }
        let digest = xxh3_64_with_seed(data, self.digest.load(Relaxed));
        self.digest.store(digest, Relaxed);
        if block + 1 == object.end() {
            object.sharing.write().body_digest = Some(digest);
            self.cache.admitted.note(request, object);
            self.cache.eviction.describe(object);
        }
    }

    /// A reply that came without a lifetime gets the one that its body calls for, if any.
    fn learn_lifetime(&self, data: &[u8]) {
        let object = &self.object;
        let Some(head) = object.latest_head().filter(|head| head.freshness.guessed) else {
            return;
        };
        let kind = head.kind(&object.key);
        if object.status == StatusCode::OK
            && let Some(lifetime) = (self.cache.body_lifetime)(kind, data, object.end() == Block(1))
        {
            let longest = self.fill.request.lifetime_override(object.status);
            let is_settled = lifetime == Duration::MAX;
            let lifetime = lifetime.min(longest.unwrap_or(self.cache.lifetimes.media));
            object.update_heads(|head| {
                head.freshness = head.freshness.with_lifetime(lifetime);
                head.freshness.is_settled = Some(is_settled);
            });
            self.cache.eviction.describe(object);
        }
    }

    /// Between blocks: waits until the next one is wanted, or returns false if it never will be.
    pub(super) async fn proceed(&self, is_stored: bool) -> bool {
        self.cache.buffer.keep_pace_with_disk().await;
        loop {
            let (blocks, demand, is_kept) = {
                let progress = self.fill.progress.lock();
                (progress.blocks.clone(), progress.demand, progress.is_kept)
            };
            if blocks.is_empty() || self.close_if_unwanted() {
                return false;
            }
            // What cannot be fetched in parts is fetched to its end while the cache takes it.
            if blocks.start < demand || is_kept && is_stored && self.fill.is_sole_source {
                return true;
            }
            if is_kept {
                self.fill.progress.lock().is_kept = false;
                continue;
            }
            tokio::select! {
                () = self.fill.demanded.notified() => {}
                () = self.fill.announcer.closed() => {}
            }
        }
    }

    /// Leases are taken under the same lock, so none can arrive between the check and the close.
    pub(super) fn close_if_unwanted(&self) -> bool {
        let mut fills = self.object.fills.lock();
        let is_wanted =
            self.fill.announcer.receiver_count() > 0 || self.fill.progress.lock().is_kept;
        if !is_wanted {
            self.close(&mut fills, None);
        }
        !is_wanted
    }
}
