//! One running transfer from the origin, as its readers see it.
//!
//! A block passes from its fill to the buffer, and from there to the store, and is in the next
//! place before it leaves the last. Whoever looks in that order cannot miss it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, SemaphorePermit, watch};

use super::object::Object;
use super::{Cache, CacheRequest};
use crate::geometry::Block;
use crate::origin::Claim;
use crate::source::{COPY_SIZE, Error};

/// A fill heeds the claims of this many readers.
const MAX_CLAIMS: usize = 8;

pub struct FillProgress {
    /// The blocks still to come. The first is the one arriving.
    pub blocks: Range<Block>,
    /// What has arrived of that block.
    pub partial: Vec<u8>,
    /// The end of that as it came from the origin, which a reader who keeps up can have without a copy.
    pub latest: Bytes,
    /// The block before which the fill pauses until a reader comes closer.
    pub demand: Block,
    /// A reader has finished without calling it off, so it goes on without readers.
    pub is_kept: bool,
    /// A reader has come to it, so it is no longer read-ahead.
    pub is_awaited: bool,
    pub failure: Option<Error>,
}

pub struct Fill {
    pub progress: Mutex<FillProgress>,
    /// Announces progress. Each lease holds a receiver, so this also counts the leases.
    pub announcer: watch::Sender<()>,
    pub demanded: Notify,
    /// The request whose URL and credentials it uses.
    pub request: Arc<CacheRequest>,
    /// Its bytes cannot be had from another transfer.
    pub is_sole_source: bool,
    /// It began with the first block.
    pub is_from_start: bool,
    /// The claims of its latest readers on the link.
    pub claims: Mutex<Vec<Arc<Claim>>>,
}

/// A reader's share in a fill. A fill that nobody leases or has kept stops after its block.
#[derive(Clone)]
pub struct FillLease {
    pub fill: Arc<Fill>,
    pub announcements: watch::Receiver<()>,
}

/// What a fill has for a reader.
pub enum FillRead {
    Bytes(Bytes),
    /// Nothing yet; the fill is this many blocks away.
    Wait(u64),
    /// The block is no longer this fill's business.
    Elsewhere,
    Failed(Error),
}

impl Fill {
    pub fn new(
        blocks: Range<Block>,
        demand: Block,
        request: Arc<CacheRequest>,
        is_sole_source: bool,
    ) -> Arc<Self> {
        let is_from_start = blocks.start == Block(0);
        let progress = FillProgress {
            blocks,
            partial: Vec::new(),
            latest: Bytes::new(),
            demand,
            is_kept: false,
            is_awaited: false,
            failure: None,
        };
        Arc::new(Self {
            progress: Mutex::new(progress),
            announcer: watch::Sender::new(()),
            demanded: Notify::new(),
            claims: Mutex::new(request.claim.iter().cloned().collect()),
            request,
            is_sole_source,
            is_from_start,
        })
    }

    pub fn blocks(&self) -> Range<Block> {
        self.progress.lock().blocks.clone()
    }

    /// Those of its blocks that it will bring soon. A first transfer runs to the end of what its
    /// viewer asked for, but a reader far ahead of it is better served by another.
    pub fn expected(&self) -> Range<Block> {
        let progress = self.progress.lock();
        let Range { start, end } = progress.blocks;
        if self.is_sole_source {
            start..end
        } else {
            start..end.min(progress.demand.max(start + 1))
        }
    }

    /// Whether it was asked for more than has been demanded of it.
    pub fn is_open_ended(&self) -> bool {
        self.expected() != self.blocks()
    }

    /// Ends it before `end`, but not before its present block is complete.
    pub fn end_before(&self, end: Block) {
        let mut progress = self.progress.lock();
        progress.blocks.end = progress.blocks.end.min(end.max(progress.blocks.start + 1));
        self.announcer.send_replace(());
        self.demanded.notify_one();
    }

    /// The offset in `object` of the next byte that it needs.
    pub fn position(&self, object: &Object) -> u64 {
        let progress = self.progress.lock();
        object.geometry().offset(progress.blocks.start) + progress.partial.len() as u64
    }

    pub fn lease(self: &Arc<Self>) -> FillLease {
        FillLease {
            fill: self.clone(),
            announcements: self.announcer.subscribe(),
        }
    }

    /// Lets the fill run up to `block`.
    pub fn demand(&self, block: Block) {
        let mut progress = self.progress.lock();
        if progress.demand < block {
            progress.demand = block;
            self.demanded.notify_one();
        }
    }

    pub fn hurry(&self) {
        if !std::mem::replace(&mut self.progress.lock().is_awaited, true) {
            self.demanded.notify_one();
        }
    }

    /// Makes the fill at least as urgent as `claim`, whose priority may have `changed`.
    pub fn add_claim(&self, claim: Option<&Arc<Claim>>, changed: bool) {
        let Some(claim) = claim else { return };
        let mut claims = self.claims.lock();
        let is_new = !claims.iter().any(|known| Arc::ptr_eq(known, claim));
        if is_new {
            claims.truncate(MAX_CLAIMS - 1);
            claims.insert(0, claim.clone());
        }
        if is_new || changed {
            self.demanded.notify_one();
        }
    }

    /// Up to `limit` bytes from `offset` within `block`.
    pub fn offer(&self, block: Block, offset: usize, limit: u64) -> FillRead {
        let progress = self.progress.lock();
        let arrived = progress
            .partial
            .get(offset..)
            .filter(|_| block == progress.blocks.start);
        match (arrived, &progress.failure) {
            _ if !progress.blocks.contains(&block) => FillRead::Elsewhere,
            (Some(bytes @ [_, ..]), _) => {
                FillRead::Bytes(match progress.latest.len().checked_sub(bytes.len()) {
                    Some(offset) => share(&progress.latest, offset, limit),
                    None => copy(bytes, limit),
                })
            }
            (_, Some(error)) => FillRead::Failed(error.clone()),
            (_, None) => FillRead::Wait(block - progress.blocks.start),
        }
    }
}

/// The most bytes that a long chunk has, or keeps from being freed.
const LONG_SIZE: usize = 8 * COPY_SIZE;

/// A client that stops reading pins its chunk, so only a few at a time may be long. Those spare a fast
/// client most of its system calls.
static LONG_CHUNKS: Semaphore = Semaphore::const_new(16);

struct LongChunk {
    bytes: Bytes,
    _permit: SemaphorePermit<'static>,
}

impl AsRef<[u8]> for LongChunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The first of `bytes` as a short copy, or what `long` makes of so many of them.
fn chunk(bytes: &[u8], limit: u64, long: impl FnOnce(usize) -> Bytes) -> Bytes {
    let length = bytes.len().min(limit.min(LONG_SIZE as u64) as usize);
    if length > COPY_SIZE
        && let Ok(_permit) = LONG_CHUNKS.try_acquire()
    {
        let bytes = long(length);
        return Bytes::from_owner(LongChunk { bytes, _permit });
    }
    Bytes::copy_from_slice(&bytes[..length.min(COPY_SIZE)])
}

fn copy(bytes: &[u8], limit: u64) -> Bytes {
    chunk(bytes, limit, |length| {
        Bytes::copy_from_slice(&bytes[..length])
    })
}

/// Up to `limit` bytes of `whole` from `offset` on, without a copy if that pins little enough.
pub fn share(whole: &Bytes, offset: usize, limit: u64) -> Bytes {
    let bytes = whole.get(offset..).unwrap_or_default();
    if whole.len() > LONG_SIZE {
        return copy(bytes, limit);
    }
    chunk(bytes, limit, |length| whole.slice(offset..offset + length))
}

/// Makes sure that `object` can deliver what `request` wants, and leases the fills that this
/// depends on. An object that can be fetched again in parts always can.
pub fn lease_sources(
    cache: &Cache,
    object: &Object,
    request: &CacheRequest,
    is_indivisible: bool,
) -> Option<Vec<FillLease>> {
    if object.validator.is_some() && object.length().is_some() && !is_indivisible {
        return Some(Vec::new());
    }
    let wanted = match object.length() {
        Some(_) => object.geometry().blocks(&request.span(object.length())),
        None => Block(0)..Block::END,
    };
    if object.stored.count(wanted.clone()) == wanted.end - wanted.start {
        return Some(Vec::new());
    }
    let fills = object.fills.lock();
    // A new request is quicker than a fill that is still far off, if the origin takes ranges.
    let takes_ranges = !object.ignores_ranges.holds();
    let latest = if takes_ranges { cache.window } else { u64::MAX };
    let sources = fills.iter().map(|fill| (fill.lease(), fill.blocks()));
    let mut sources = sources
        .filter(|(_, blocks)| wanted.end <= blocks.end && wanted.start - blocks.start <= latest);
    let (lease, coming) = sources.next().unzip();
    let mut earlier = wanted
        .start
        .until(coming.map_or(wanted.end, |blocks| blocks.start.min(wanted.end)));
    earlier
        .all(|block| object.has(block))
        .then(|| lease.into_iter().collect())
}
