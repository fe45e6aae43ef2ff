//! Fetches the parts of a track that a viewer will ask for next.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::{Method, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinHandle;

use super::context::SessionContext;
use crate::cache::{BufferPin, Cache, CacheAnswer, CacheRequest, ObjectHandle};
use crate::ids::{ObjectId, TrackId};
use crate::link::{ViewingId, WINDOW};
use crate::media::Medium;
use crate::origin::{Claim, Priority};
use crate::source::Source;
use crate::time::Time;
use crate::title::{Part, PartRef};

/// The window reaches no more parts than this in either direction, however short they are.
const MAX_PARTS: usize = 16;

/// How many parts are fetched at once. Enough to hide the round trip.
const AT_ONCE: usize = 4;

/// Parts stay in memory this far behind the viewer, for others who share the reservation.
const KEEP_BEHIND: Duration = Duration::from_secs(6);

/// A part that is being fetched or kept in memory, until this is dropped.
enum WindowSlot {
    Fetching {
        task: JoinHandle<Option<BufferPin>>,
        /// Whether its wait for the link is over.
        is_requested: Arc<AtomicBool>,
    },
    Pinned {
        _pin: BufferPin,
    },
}

impl WindowSlot {
    fn is_waiting_for_link(&self) -> bool {
        matches!(self, Self::Fetching { is_requested, .. } if !is_requested.load(Relaxed))
    }
}

impl Drop for WindowSlot {
    fn drop(&mut self) {
        if let Self::Fetching { task, .. } = self {
            task.abort();
        }
    }
}

/// What the fetches of one window share.
struct WindowShared {
    permits: Semaphore,
    /// Scheduler tokens, in bytes, that have been taken and that no part has used.
    credit: AtomicU64,
    /// The origin does not let the parts be cached, so they would cross the link twice.
    is_futile: AtomicBool,
}

/// Returns the tokens that a claim has not used to its window.
struct Refund<'a>(Arc<Claim>, &'a WindowShared);

impl Drop for Refund<'_> {
    fn drop(&mut self) {
        self.1.credit.fetch_add(self.0.withdraw(u64::MAX), Relaxed);
    }
}

/// The sliding window of one viewer in one track.
struct PrefetchWindow {
    medium: Medium,
    track: TrackId,
    slots: Vec<(ObjectId, WindowSlot)>,
    /// Closes when the latest part has been requested, so that parts go in order.
    latest: Option<oneshot::Receiver<()>>,
    shared: Arc<WindowShared>,
}

/// The window for the track of `part`. That of another rendition of the same medium is dropped.
fn window_for<'a>(windows: &'a mut Vec<PrefetchWindow>, part: &PartRef) -> &'a mut PrefetchWindow {
    let (medium, track) = (part.track.medium, part.track.id);
    windows.retain(|other| other.medium != medium || other.track == track);
    if let Some(at) = windows.iter().position(|other| other.track == track) {
        return &mut windows[at];
    }
    windows.push_mut(PrefetchWindow {
        medium,
        track,
        slots: Vec::new(),
        latest: None,
        shared: Arc::new(WindowShared {
            permits: Semaphore::new(AT_ONCE),
            credit: AtomicU64::new(0),
            is_futile: AtomicBool::new(false),
        }),
    })
}

/// One viewing's windows, one for each medium. Its fetches stop when it is dropped.
pub struct Prefetcher {
    viewing: ViewingId,
    windows: Mutex<Vec<PrefetchWindow>>,
    context: Arc<SessionContext>,
}

impl Prefetcher {
    pub(super) fn new(viewing: ViewingId, context: Arc<SessionContext>) -> Self {
        Self {
            viewing,
            windows: Mutex::default(),
            context,
        }
    }

    /// Slides the window to the parts after `current`, which the viewer reads from `position`.
    /// `epoch` is when the track's start is due, and `request` lends its headers.
    pub fn slide(
        &self,
        request: &CacheRequest,
        current: &PartRef,
        position: Duration,
        epoch: Time,
    ) {
        let SessionContext {
            cache,
            pacer,
            read_ahead,
            ..
        } = &*self.context;
        // What is due within a round trip is the viewer's own request; the window starts after it.
        let round_trip = pacer
            .with_link(|link| link.round_trip())
            .unwrap_or_default();
        let reach = current
            .bitrate()
            .map_or(WINDOW, |rate| rate.time_for(*read_ahead).max(WINDOW));
        let parts = current.list.parts();
        let wanted = window_around(parts, current.index, position, round_trip + reach);

        let mut windows = self.windows.lock();
        let window = window_for(&mut windows, current);
        window
            .slots
            .retain(|(id, _)| parts[wanted.clone()].iter().any(|part| part.id == *id));
        // A part that is still waiting for the link is now the viewer's to fetch, with its tokens.
        let is_overtaken = |(id, slot): &(ObjectId, WindowSlot)| {
            *id == current.part().id && slot.is_waiting_for_link()
        };
        if let Some(at) = window.slots.iter().position(is_overtaken) {
            window.slots.remove(at);
            if let Some(claim) = &request.claim {
                claim
                    .prepaid
                    .store(window.shared.credit.swap(0, Relaxed), Relaxed);
            }
        }
        if window.shared.is_futile.load(Relaxed) || current.list.lists_future_parts() {
            return;
        }
        for (index, part) in parts
            .iter()
            .enumerate()
            .take(wanted.end() + 1)
            .skip(current.index + 1)
        {
            if is_cached(cache, part) || window.slots.iter().any(|(id, _)| *id == part.id) {
                continue;
            }
            let next = current.at(index);
            let mut request = part_request(cache, request, &next, Method::GET);
            if pacer.is_limited() {
                request.claim = Some(Claim::new(self.viewing, part_priority(&next, epoch)));
            }
            let bytes_in = |time| next.bitrate().map_or(0, |rate| rate.bytes_in(time));
            let (length, limit) = (bytes_in(part.duration()), bytes_in(reach).max(*read_ahead));
            let slot = self.spawn_fetch(request, length, limit, window);
            window.slots.push((part.id, slot));
        }
    }

    /// Keeps the part that the viewer is reading in memory while it is in their window.
    pub fn pin(&self, part: &PartRef, object: &ObjectHandle) {
        if is_cached(&self.context.cache, part.part()) {
            return;
        }
        let mut windows = self.windows.lock();
        let slots = &mut window_for(&mut windows, part).slots;
        // A prefetch of it goes on until the viewer's read has taken over its fill.
        let is_pinned = |(id, slot): &(ObjectId, WindowSlot)| {
            *id == part.part().id && matches!(slot, WindowSlot::Pinned { .. })
        };
        if !slots.iter().any(is_pinned) {
            slots.push((part.part().id, WindowSlot::Pinned { _pin: object.pin() }));
        }
    }

    /// Fetches up to `limit` bytes of a part that is thought to have `length`.
    fn spawn_fetch(
        &self,
        request: CacheRequest,
        length: u64,
        limit: u64,
        window: &mut PrefetchWindow,
    ) -> WindowSlot {
        let (context, shared) = (self.context.clone(), window.shared.clone());
        let (next_may_go, latest) = oneshot::channel();
        let previous = window.latest.replace(latest);
        let is_requested = Arc::new(AtomicBool::new(false));
        let requested = is_requested.clone();
        let task = tokio::spawn(async move {
            if let Some(previous) = previous {
                let _closed = previous.await;
            }
            let _permit = shared.permits.acquire().await.ok()?;
            if shared.is_futile.load(Relaxed) {
                return None;
            }
            let mut _refund = None;
            if let Some(claim) = &request.claim {
                context
                    .pacer
                    .prepay(length, &shared.credit, || claim.demand(0))
                    .await;
                claim.prepaid.store(shared.credit.swap(0, Relaxed), Relaxed);
                _refund = Some(Refund(claim.clone(), &shared));
            }
            requested.store(true, Relaxed);
            drop(next_may_go);
            let object = match context.cache.open(&Arc::new(request)).await.ok()? {
                CacheAnswer::Found(object) if object.status() == StatusCode::OK => object,
                CacheAnswer::Relayed(reply, _) => {
                    shared
                        .is_futile
                        .fetch_or(!reply.status.is_server_error(), Relaxed);
                    return None;
                }
                _ => return None,
            };
            let pin = object.pin();
            if !object.gaps().is_empty() {
                object.prefetch(0..limit).await.ok()?;
                context.metrics.prefetched_parts.inc();
            }
            Some(pin)
        });
        WindowSlot::Fetching { task, is_requested }
    }
}

/// The indexes of the parts to keep, for a viewer at `position` in the part at `index`.
fn window_around(
    parts: &[Part],
    index: usize,
    position: Duration,
    lead: Duration,
) -> RangeInclusive<usize> {
    // A short part is taken whole, and the next is wanted however long this one is.
    let horizon = parts[index].time.end.min(position + 2 * WINDOW) + lead;
    let ahead = parts[index + 1..]
        .iter()
        .take(MAX_PARTS)
        .take_while(|part| part.time.start < horizon)
        .count();
    let behind = parts[..index]
        .iter()
        .rev()
        .take(MAX_PARTS)
        .take_while(|part| part.time.end + KEEP_BEHIND > position)
        .count();
    index - behind..=index + ahead
}

fn is_cached(cache: &Cache, part: &Part) -> bool {
    cache.is_still_whole(part.id, part.cache_memo())
}

/// A request for another `part`, as the sender of `request` would make it.
pub fn part_request(
    cache: &Cache,
    request: &CacheRequest,
    part: &PartRef,
    method: Method,
) -> CacheRequest {
    let incoming = request
        .incoming
        .for_target(method, part.part().target.to_string());
    let key = cache.key(&request.origin, &incoming.target);
    CacheRequest {
        placer: Some(Arc::new(part.clone())),
        ..CacheRequest::new(request.origin.clone(), incoming, key)
    }
}

/// The priority of a part's bytes, for a viewer whose track starts at `epoch`.
pub fn part_priority(part: &PartRef, epoch: Time) -> Priority {
    let epoch = epoch + part.part().time.start;
    match (part.track.medium, part.bitrate()) {
        (Medium::Other, _) | (_, None) => Priority::Small(epoch),
        (medium, Some(rate)) => Priority::Stream {
            epoch,
            rate,
            medium,
        },
    }
}
