//! Fetches the parts of a track that a viewer will ask for next.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::OptionFuture;
use http::{Method, StatusCode};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinHandle;

use super::Viewings;
use super::session::Viewing;
use super::track::PartRef;
use crate::cache::{BufferPin, CacheAnswer, CacheRequest, ObjectHandle};
use crate::ids::{ObjectId, TrackId};
use crate::link::WINDOW;
use crate::media::Medium;
use crate::origin::{Claim, Priority};
use crate::source::Source;
use crate::time::Time;

/// The window holds no more parts than this, however short they are.
const MAX_PARTS: usize = 16;

/// How many of them are fetched at once. Enough to hide the round trip.
const AT_ONCE: usize = 4;

/// Parts stay in memory this far behind the viewer, for others who share the reservation.
const WAKE: Duration = Duration::from_secs(6);

/// A part that is being fetched or held in memory, until this is dropped.
enum Slot {
    Fetching {
        task: JoinHandle<Option<BufferPin>>,
        /// Whether its wait for the link is over.
        is_asked: Arc<AtomicBool>,
    },
    Held {
        _hold: BufferPin,
    },
}

impl Drop for Slot {
    fn drop(&mut self) {
        if let Self::Fetching { task, .. } = self {
            task.abort();
        }
    }
}

/// Puts what a claim has not used back into its purse.
struct Refund(Arc<Claim>, Arc<AtomicU64>);

impl Drop for Refund {
    fn drop(&mut self) {
        self.1.fetch_add(self.0.withdraw(u64::MAX), Relaxed);
    }
}

/// The sliding window of one viewer in one track.
pub struct Prefetcher {
    medium: Medium,
    track: TrackId,
    slots: Vec<(ObjectId, Slot)>,
    permits: Arc<Semaphore>,
    /// Closes when the latest part has been asked for. Parts go in order.
    latest: Option<oneshot::Receiver<()>>,
    /// Bytes whose turns on the link have been taken, and that no part has used.
    credit: Arc<AtomicU64>,
    /// The origin does not let the parts be cached, so they would cross the link twice.
    is_futile: Arc<AtomicBool>,
}

impl Prefetcher {
    /// The viewing's prefetcher for the track of `part`. That of another rendition is dropped.
    fn of<'a>(all: &'a mut Vec<Self>, part: &PartRef) -> &'a mut Self {
        let (medium, track) = (part.track.medium, part.track.id);
        all.retain(|other| other.medium != medium || other.track == track);
        let at = all
            .iter()
            .position(|other| other.track == track)
            .unwrap_or_else(|| {
                all.push(Self {
                    medium,
                    track,
                    slots: Vec::new(),
                    permits: Arc::new(Semaphore::new(AT_ONCE)),
                    is_futile: Arc::default(),
                    latest: None,
                    credit: Arc::default(),
                });
                all.len() - 1
            });
        &mut all[at]
    }
}

impl Viewings {
    /// Slides the window to the parts after `current`, which the viewer reads from `position`.
    /// `epoch` is when the track's start is due, and `request` lends its headers.
    pub(super) fn prefetch(
        &self,
        viewing: &Viewing,
        request: &CacheRequest,
        current: &PartRef,
        position: Duration,
        epoch: Time,
    ) {
        let parts = &current.listing.parts;
        // What is due within a round trip is the viewer's own request; the window starts after it.
        let round_trip = self
            .pacer
            .with_link(|link| link.round_trip())
            .unwrap_or_default();
        let reach = current
            .byte_rate()
            .map_or(WINDOW, |rate| rate.time_for(self.read_ahead).max(WINDOW));
        // A short part is taken whole, and the next is wanted however long this one is.
        let horizon = current.part().time.end.min(position + 2 * WINDOW) + round_trip + reach;
        let ahead = parts[current.index + 1..]
            .iter()
            .take(MAX_PARTS)
            .take_while(|part| part.time.start < horizon)
            .count();
        let behind = parts[..current.index]
            .iter()
            .rev()
            .take(MAX_PARTS)
            .take_while(|part| part.time.end + WAKE > position)
            .count();
        let window = &parts[current.index - behind..=current.index + ahead];

        let mut state = viewing.state.lock();
        let prefetcher = Prefetcher::of(&mut state.prefetchers, current);
        prefetcher
            .slots
            .retain(|(id, _)| window.iter().any(|part| part.id == *id));
        // A part that is still waiting for the link is now the viewer's to fetch, with what was paid.
        let is_overtaken = |(id, slot): &(ObjectId, Slot)| {
            *id == current.part().id
                && matches!(slot, Slot::Fetching { is_asked, .. } if !is_asked.load(Relaxed))
        };
        if let Some(at) = prefetcher.slots.iter().position(is_overtaken) {
            prefetcher.slots.remove(at);
            if let Some(claim) = &request.claim {
                claim
                    .prepaid
                    .store(prefetcher.credit.swap(0, Relaxed), Relaxed);
            }
        }
        // A live template lists parts that do not exist yet.
        if prefetcher.is_futile.load(Relaxed) || !current.listing.lists_only_what_exists {
            return;
        }
        for index in (1..=ahead).map(|step| current.index + step) {
            let id = parts[index].id;
            if parts[index].is_whole_in(&self.cache)
                || prefetcher.slots.iter().any(|(known, _)| *known == id)
            {
                continue;
            }
            let next = current.at(index);
            let claim = self
                .pacer
                .is_limited()
                .then(|| Claim::new(viewing.id, priority(&next, epoch)));
            let request = CacheRequest {
                claim,
                ..self.sibling(request, &next, Method::GET)
            };
            let bytes_in = |time| next.byte_rate().map_or(0, |rate| rate.bytes_in(time));
            let (length, limit) = (
                bytes_in(next.part().duration()),
                bytes_in(reach).max(self.read_ahead),
            );
            let slot = self.spawn_fetch(request, length, limit, prefetcher);
            prefetcher.slots.push((id, slot));
        }
    }

    /// Fetches up to `limit` bytes of a part that is thought to have `length`.
    fn spawn_fetch(
        &self,
        request: CacheRequest,
        length: u64,
        limit: u64,
        prefetcher: &mut Prefetcher,
    ) -> Slot {
        let (cache, metrics) = (self.cache.clone(), self.metrics.clone());
        let (permits, is_futile) = (prefetcher.permits.clone(), prefetcher.is_futile.clone());
        let (next, latest) = oneshot::channel();
        let is_asked = Arc::new(AtomicBool::new(false));
        let asked = is_asked.clone();
        let (previous, credit) = (prefetcher.latest.replace(latest), prefetcher.credit.clone());
        let task = tokio::spawn(async move {
            OptionFuture::from(previous).await;
            let _permit = permits
                .acquire()
                .await
                .ok()
                .filter(|_| !is_futile.load(Relaxed))?;
            let _refund = match &request.claim {
                Some(claim) => {
                    request
                        .origin
                        .pacer()
                        .prepay(length, &credit, || claim.demand(0))
                        .await;
                    claim.prepaid.store(credit.swap(0, Relaxed), Relaxed);
                    Some(Refund(claim.clone(), credit))
                }
                None => None,
            };
            asked.store(true, Relaxed);
            drop(next);
            let found = match cache.open(&Arc::new(request)).await.ok()? {
                CacheAnswer::Found(found) if found.status() == StatusCode::OK => found,
                CacheAnswer::Relayed(reply, _) => {
                    is_futile.fetch_or(!reply.status.is_server_error(), Relaxed);
                    return None;
                }
                _ => return None,
            };
            let hold = found.pin();
            if !found.gaps().is_empty() {
                found.prefetch(0..limit).await.ok()?;
                metrics.prefetched_parts.inc();
            }
            Some(hold)
        });
        Slot::Fetching { task, is_asked }
    }

    /// Keeps the part that a viewer is reading in memory while it is in their window.
    pub(super) fn hold_part(&self, viewing: &Viewing, part: &PartRef, found: &ObjectHandle) {
        if part.part().is_whole_in(&self.cache) {
            return;
        }
        let mut state = viewing.state.lock();
        let slots = &mut Prefetcher::of(&mut state.prefetchers, part).slots;
        // A prefetch of it goes on until the viewer's read has taken over its fill.
        if !slots
            .iter()
            .any(|(id, slot)| *id == part.part().id && matches!(slot, Slot::Held { .. }))
        {
            slots.push((part.part().id, Slot::Held { _hold: found.pin() }));
        }
    }

    /// A request for another `part`, as the sender of `request` would make it.
    pub(super) fn sibling(
        &self,
        request: &CacheRequest,
        part: &PartRef,
        method: Method,
    ) -> CacheRequest {
        let incoming = request
            .incoming
            .for_target(method, part.part().target.to_string());
        let key = self.cache.key(&request.origin, &incoming.target);
        CacheRequest {
            placer: Some(Arc::new(part.clone())),
            ..CacheRequest::new(request.origin.clone(), incoming, key)
        }
    }
}

/// The terms on which a part is fetched for a viewer whose track starts at `epoch`.
pub fn priority(part: &PartRef, epoch: Time) -> Priority {
    let epoch = epoch + part.part().time.start;
    match (part.track.medium, part.byte_rate()) {
        (Medium::Other, _) | (_, None) => Priority::Small(epoch),
        (medium, Some(rate)) => Priority::Stream {
            epoch,
            rate,
            medium,
        },
    }
}
