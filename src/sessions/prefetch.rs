//! Fetches the parts of a track that a viewer will ask for next.

use std::cell::LazyCell;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::{Method, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::context::SessionContext;
use super::part_requests::GivenManifests;
use super::playable::Playable;
use crate::cache::{BufferPin, Cache, CacheAnswer, CacheRequest, ObjectHandle};
use crate::config::Access;
use crate::ids::ObjectId;
use crate::link::{ViewingId, WINDOW};
use crate::media::Medium;
use crate::origin::{Claim, Priority};
use crate::source::Source;
use crate::time::Time;
use crate::title::{LONGEST_PART, Part, PartRef};
use crate::units::Rate;
use crate::viewing::{PlayheadId, Playheads, Prefetch};

/// The window reaches no more parts than this in either direction, however short they are.
const MAX_PARTS: usize = 16;

/// It reaches this many ahead where the viewing's share of the link sets its depth.
const MAX_BUDGETED_PARTS: usize = 64;

/// The default of `cache.read_ahead`. A larger one holds under a link rate too.
const USUAL_READ_AHEAD: u64 = 4 << 20;

/// How many parts are fetched at once. Enough to hide the round trip.
const AT_ONCE: usize = 4;

/// Parts stay in memory this far behind the viewer, for others who share the reservation.
const KEEP_BEHIND: Duration = Duration::from_secs(6);

/// Of a title that is stale, or that the origin checks each viewer of, so many cached parts are checked ahead.
const CHECKED_AHEAD: usize = 2;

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

/// The sliding window of one playhead.
struct PrefetchWindow {
    playhead: PlayheadId,
    slots: Vec<(ObjectId, WindowSlot)>,
    /// Closes when the latest part has been requested, so that parts go in order.
    latest: Option<oneshot::Receiver<()>>,
    shared: Arc<WindowShared>,
}

fn window_for(windows: &mut Vec<PrefetchWindow>, playhead: PlayheadId) -> &mut PrefetchWindow {
    if let Some(at) = windows.iter().position(|other| other.playhead == playhead) {
        return &mut windows[at];
    }
    windows.push_mut(PrefetchWindow {
        playhead,
        slots: Vec::new(),
        latest: None,
        shared: Arc::new(WindowShared {
            permits: Semaphore::new(AT_ONCE),
            credit: AtomicU64::new(0),
            is_futile: AtomicBool::new(false),
        }),
    })
}

/// One viewing's windows, one for each playhead. Its fetches stop when it is dropped.
pub struct Prefetcher {
    viewing: ViewingId,
    windows: Mutex<Vec<PrefetchWindow>>,
    pub manifests: GivenManifests,
    context: Arc<SessionContext>,
}

impl Prefetcher {
    pub(super) fn new(viewing: ViewingId, context: Arc<SessionContext>) -> Self {
        Self {
            viewing,
            windows: Mutex::default(),
            manifests: GivenManifests::default(),
            context,
        }
    }

    /// Drops the windows of the playheads that have gone to sleep.
    pub(super) fn keep_only(&self, playheads: &Playheads<Playable>) {
        let is_awake = |id| playheads.awake().any(|playhead| playhead.id() == id);
        self.windows
            .lock()
            .retain(|window| is_awake(window.playhead));
    }

    /// Slides a playhead's window on from `current`, which the viewer reads from `position`. `epoch`
    /// is when the track's start is due, and `request` lends its headers. Without a `plan`, the
    /// window covers the usual read-ahead of the same rendition. Tells whether `current` is
    /// cached or has been asked for already.
    pub fn slide(
        &self,
        (playhead, request): (PlayheadId, &Arc<CacheRequest>),
        (current, position): (&PartRef, Duration),
        epoch: Time,
        plan: Option<Prefetch<Playable>>,
    ) -> bool {
        let SessionContext {
            cache,
            pacer,
            read_ahead,
            ..
        } = &*self.context;
        let reach = self.reach(current);
        let (first, count) = match plan {
            Some(plan) => self.planned_parts(current, &plan, reach),
            None => (
                current.at(current.index + 1),
                usual_count(current, position, reach),
            ),
        };
        let wanted = first.index..first.index + count;

        let mut windows = self.windows.lock();
        let window = window_for(&mut windows, playhead);
        window.slots.retain(|(id, slot)| {
            let is_in = |part: &PartRef, indexes: Range<usize>| {
                part.list.parts()[indexes].iter().any(|part| part.id == *id)
            };
            // What has been paid for stays while the viewer may yet come to it.
            let is_near = |part| is_in(part, neighbours(part, position));
            is_in(&first, wanted.clone())
                || *id == current.part().id
                || !slot.is_waiting_for_link() && (is_near(current) || is_near(&first))
        });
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
        let is_requested = is_cached(cache, current.part())
            || window.slots.iter().any(|(id, _)| *id == current.part().id);
        if window.shared.is_futile.load(Relaxed) || current.list.lists_future_parts() {
            return is_requested;
        }
        let is_checked = request.origin.settings.effective_access() == Access::Origin
            || request
                .session
                .get()
                .is_some_and(|own| own.is_guarded() || own.has_met_stale());
        let requester = LazyCell::new(|| self.manifests.requester(request));
        for (index, part) in wanted.clone().zip(&first.list.parts()[wanted]) {
            let is_cached = is_cached(cache, part);
            let needs_check = is_checked && index < first.index + CHECKED_AHEAD;
            if is_cached && !needs_check || window.slots.iter().any(|(id, _)| *id == part.id) {
                continue;
            }
            let next = first.at(index);
            let Some(mut request) = requester.request_for(cache, &next, Method::GET) else {
                break;
            };
            if pacer.is_limited() {
                request.claim = Some(Claim::new(self.viewing, part_priority(&next, epoch)));
            }
            let bytes_in = |time| next.bitrate().map_or(0, |rate| rate.bytes_in(time));
            let length = if is_cached {
                0
            } else {
                bytes_in(part.duration())
            };
            let limit = bytes_in(reach).max(*read_ahead);
            let slot = self.spawn_fetch(request, length, limit, window);
            window.slots.push((part.id, slot));
        }
        is_requested
    }

    /// Whether [`Self::slide`] would neither fetch nor drop anything, within the usual read-ahead.
    pub fn has_nothing_to_do(&self, current: &PartRef, position: Duration) -> bool {
        let count = usual_count(current, position, self.reach(current));
        let mut ahead = current.following().iter().take(count);
        ahead.all(|part| is_cached(&self.context.cache, part))
            && self.windows.lock().iter().all(|own| own.slots.is_empty())
    }

    /// How much play the usual read-ahead is, at the bitrate of `part`.
    fn reach(&self, part: &PartRef) -> Duration {
        let reach = |rate: Rate| rate.time_for(self.context.read_ahead).max(WINDOW);
        part.bitrate().map_or(WINDOW, reach)
    }

    /// If the viewer's own `request` for `part` will go to the origin, lets more urgent ones go first,
    /// for at most `slack`. Players leave the wait for a first byte out of their throughput.
    pub async fn await_turn(&self, request: &CacheRequest, part: &PartRef, slack: Duration) {
        let SessionContext { cache, pacer, .. } = &*self.context;
        let (Some(claim), Some(bitrate)) = (&request.claim, part.bitrate()) else {
            return;
        };
        let is_stored = !cache.cached_ranges(&request.key).await.is_empty();
        if !is_stored && cache.gaps(request.key.id).is_none() {
            let length = bitrate.bytes_in(part.part().duration());
            let paying = pacer.prepay(length, &claim.prepaid, || claim.demand(0));
            let _goes_anyway = timeout(slack, paying).await;
        }
    }

    /// The first part that `plan` covers, and how many it does.
    fn planned_parts(
        &self,
        current: &PartRef,
        plan: &Prefetch<Playable>,
        reach: Duration,
    ) -> (PartRef, usize) {
        let mut first = current.at(current.index + 1);
        if let Playable::Parts(track, _) = &plan.rendition
            && track.id != current.track.id
        {
            // Times in two live lists need not agree, and a playlist may not have been seen.
            let Some(list) = track.part_list().filter(|list| !list.is_live()) else {
                return (first, 0);
            };
            let is_before = |part: &Part| part.time.start + part.duration() / 2 < plan.time.start;
            first = PartRef {
                track: track.clone(),
                index: list.parts().partition_point(is_before),
                list,
            };
        }
        let (context, reached) = (&self.context, current.part().time.end);
        let mut horizon = plan.time.end;
        if context.read_ahead > USUAL_READ_AHEAD {
            horizon = horizon.max(plan.time.start + reach);
        }
        if !is_cached(&context.cache, current.part()) {
            // The policy may be refusing these parts, and then all windows must fit in memory.
            let affordable = plan.load.max(Rate(1)).time_for(context.memory / 2);
            horizon = horizon.min(reached + affordable.max(WINDOW));
        }
        let count = count_until(&first, horizon).min(MAX_BUDGETED_PARTS);
        (first, count)
    }

    /// Keeps the part that the viewer is reading in memory while it is in their window.
    pub fn pin(&self, playhead: PlayheadId, part: &PartRef, object: &ObjectHandle) {
        if is_cached(&self.context.cache, part.part()) {
            return;
        }
        let mut windows = self.windows.lock();
        let slots = &mut window_for(&mut windows, playhead).slots;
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
            if !request.may_speculate() {
                return None;
            }
            requested.store(true, Relaxed);
            drop(next_may_go);
            let object = match context.cache.open(&Arc::new(request)).await.ok()? {
                CacheAnswer::Found(object) if object.status() == StatusCode::OK => object,
                CacheAnswer::Relayed(reply, _) => {
                    shared
                        .is_futile
                        .fetch_or(reply.status.as_u16() < 400, Relaxed);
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

/// How many parts after `current` the window has without a plan. A short part is taken whole, and
/// the next is wanted however long this one is.
fn usual_count(current: &PartRef, position: Duration, reach: Duration) -> usize {
    let horizon = current.part().time.end.min(position + 2 * WINDOW) + reach;
    let ahead = current.following().iter().take(MAX_PARTS);
    ahead.take_while(|part| part.time.start < horizon).count()
}

/// How many parts from `first` on start before `horizon`.
fn count_until(first: &PartRef, horizon: Duration) -> usize {
    let parts = &first.list.parts()[first.index..];
    parts.partition_point(|part| part.time.start < horizon)
}

/// The indexes around `part` that are worth keeping in memory, for a viewer at `position`.
fn neighbours(part: &PartRef, position: Duration) -> Range<usize> {
    let parts = part.list.parts();
    let behind = parts[..part.index]
        .iter()
        .rev()
        .take(MAX_PARTS)
        .take_while(|part| part.time.end + KEEP_BEHIND > position)
        .count();
    part.index - behind..parts.len().min(part.index + MAX_BUDGETED_PARTS)
}

fn is_cached(cache: &Cache, part: &Part) -> bool {
    cache.is_still_whole(part.id, part.cache_memo())
}

/// The priority of a part's bytes, for a viewer whose track starts at `epoch`.
pub fn part_priority(part: &PartRef, epoch: Time) -> Priority {
    let (time, duration) = (&part.part().time, part.part().duration());
    let mut epoch = epoch + time.start;
    if duration <= LONGEST_PART {
        // A player needs all of a part before it can play any.
        epoch = epoch - duration;
    }
    match (part.track.medium, part.bitrate()) {
        (Medium::Other, _) | (_, None) => Priority::Small(epoch),
        (medium, Some(rate)) => Priority::Stream {
            epoch,
            rate,
            medium,
        },
    }
}
