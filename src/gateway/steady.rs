//! Steady hits: a viewer reads on in a track, and all that they need now and soon is cached.
//!
//! Most requests are such, and they need no decision, no fetch and no stream. They tell the viewing
//! and the policy the same as `parts` and `files` do. Nothing is told until the answer is in hand, so a
//! request that turns out to be anything else can still take the full way.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use smallvec::SmallVec;

use super::context::PROBE_SIZE;
use super::services::Services;
use super::{files, parts, router};
use crate::cache::{WholeObject, WholeQuery};
use crate::ids::ObjectId;
use crate::media::cmsd::{Cmsd, LinkHeadroom};
use crate::media::packed::split_target;
use crate::origin::Origin;
use crate::sessions::{ContentPlace, Playable, SessionGuard, ViewerId};
use crate::source::{Extent, MAX_EXTENT_SIZE, RangeSpec};
use crate::target::{clean_target, path_of};
use crate::time::Time;
use crate::title::{ObjectRole, PartRef, Placer};
use crate::units::Rate;
use crate::viewing::{Choice, Request};

/// The most of a file that goes out at once. Beyond it, the viewing has to follow the reader.
const MOST_OF_A_FILE: u64 = 2 << 20;

/// A GET without conditions, cache directives or CMCD.
pub struct PlainRequest<'a> {
    pub target: &'a str,
    pub host: &'a str,
    pub range: Option<RangeSpec>,
    /// The address behind any trusted proxies.
    pub client: IpAddr,
    pub user_agent: Option<&'a [u8]>,
    /// `X-Playback-Session-Id`.
    pub session_id: Option<&'a [u8]>,
    /// `Origin`.
    pub web_origin: Option<&'a str>,
}

/// An answer that has not been counted yet.
pub struct SteadyHit {
    pub origin: Arc<Origin>,
    /// As the origin's rules see it.
    pub target: String,
    pub object: WholeObject,
    pub range: Range<u64>,
    pub extents: SmallVec<[Extent; 1]>,
    id: ObjectId,
    session: SessionGuard,
    part: Option<PartRef>,
    /// Where it moves the viewing's playhead, if it has one.
    play: Option<(Request<Playable>, Choice)>,
    headroom: Option<LinkHeadroom>,
}

/// Waits only for bytes that are not in the page cache.
pub async fn find(services: &Services, request: &PlainRequest<'_>, now: Time) -> Option<SteadyHit> {
    let Services {
        cache, sessions, ..
    } = services;
    let mut target = request.target.to_owned();
    let token = clean_target(&mut target).ok()?;
    let origin = router::admit(
        services,
        request.host,
        request.client,
        &target,
        token.as_deref(),
    )
    .ok()?;
    let path = path_of(&target);
    if !origin.allows(&Method::GET, path)
        || origin.settings.bypasses(path)
        || split_target(&target).is_some()
    {
        return None;
    }
    let key = cache.key(&origin, &target);
    let viewer = ViewerId::new(request.client, request.user_agent, request.session_id);
    let viewers_part = |latest: &_| sessions.viewers_part(viewer, latest);
    let part = match services.catalog.role(key.id, viewers_part) {
        Some(ObjectRole::Part(part)) => Some(part),
        Some(_) => return None,
        None => None,
    };
    let title = part.as_ref().map_or(key.id.into(), |part| part.track.title);
    let session = sessions.rejoin(viewer, title, now)?;

    let query = WholeQuery {
        key: &key,
        access: origin.settings.effective_access(),
        web_origin: request.web_origin,
        change_signs: part.as_ref().map(PartRef::change_signs).unwrap_or_default(),
        now,
    };
    let object = WholeObject::find(cache, query).await?;
    let range = request
        .range
        .unwrap_or(RangeSpec::WHOLE)
        .resolve(object.length)?;
    // A viewing that has taken so little may be only a look at the title.
    if session.delivered_bytes() + (range.end - range.start) <= PROBE_SIZE {
        return None;
    }
    let placement = object.placement();
    let steady = session.steady_on(placement.track, placement.medium, now)?;
    let play = match &part {
        Some(part) => Some(play_part(
            &session,
            steady.rendition?,
            part,
            &object,
            &range,
        )?),
        None if is_steady_file(services, &object, &range, now) => {
            if services.pacer.is_limited() && !(steady.is_untimed && object.timing().is_none()) {
                Some(play_file(steady.rendition?, &object, &range)?)
            } else {
                None
            }
        }
        None => return None,
    };

    let (mut extents, mut rest) = (SmallVec::new(), range.clone());
    let next = part.as_ref().map_or(&[][..], PartRef::following);
    while !rest.is_empty() {
        let extent = object.read(cache, &rest, next).await?;
        rest.start += extent.len() as u64;
        extents.push(extent);
    }
    Some(SteadyHit {
        id: key.id,
        origin,
        target,
        object,
        range,
        extents,
        session,
        part,
        play,
        headroom: steady.headroom,
    })
}

/// `None` unless the hit is steady.
fn play_part(
    session: &SessionGuard,
    rendition: Playable,
    part: &PartRef,
    object: &WholeObject,
    range: &Range<u64>,
) -> Option<(Request<Playable>, Choice)> {
    let (track, length) = (&part.track, Some(object.length));
    let is_in_order = range.end - range.start <= MAX_EXTENT_SIZE as u64
        && !track.is_uncacheable()
        && object.placement() == part.place(length);
    if !is_in_order {
        return None;
    }
    let is_same = match &rendition {
        Playable::Parts(own, None) => Arc::ptr_eq(own, track),
        Playable::Parts(own, Some(file)) => {
            Arc::ptr_eq(own, track) && file.version_id() == object.version_id()
        }
        _ => false,
    };
    let request = parts::request_for(part, rendition, range, length);
    let is_ahead_cached = !session.origin_session().is_guarded()
        && session
            .prefetcher()
            .has_nothing_to_do(part, request.position);
    (is_same && is_ahead_cached).then_some((request, Choice::Player))
}

fn is_steady_file(
    services: &Services,
    object: &WholeObject,
    range: &Range<u64>,
    now: Time,
) -> bool {
    let (placement, version) = (object.placement(), object.version_id());
    range.end - range.start <= MOST_OF_A_FILE
        && placement.title == version.0.into()
        && !files::is_in_index(&placement, range.start)
        && !services.prober.is_due(version, now)
}

/// `None` unless the hit is steady. A viewer who goes back to the first byte opens the title anew.
fn play_file(
    rendition: Playable,
    object: &WholeObject,
    range: &Range<u64>,
) -> Option<(Request<Playable>, Choice)> {
    let (Playable::File(file, _), Some(timing)) = (rendition, object.timing()) else {
        return None;
    };
    if file.version_id() != object.version_id() || range.start == 0 {
        return None;
    }
    let position = Rate::of(object.length, timing.duration).time_for(range.start);
    Some((
        Request::at(Playable::File(file, timing), position),
        Choice::Once,
    ))
}

impl SteadyHit {
    /// Tells the viewing and the policy of it. Returns what the player is to be told, if anything.
    pub(super) fn count(&mut self, services: &Services, now: Time) -> Option<(Cmsd, LinkHeadroom)> {
        let (session, object) = (&self.session, &self.object);
        if let Some((request, choice)) = self.play.take() {
            session.play(request, choice);
        }
        let (place, content) = match &self.part {
            Some(part) => {
                part.track.touch(now);
                (parts::place_of(part, true), Some(parts::cmsd_of(part)))
            }
            None => {
                let (medium, timing) = (object.placement().medium, object.timing());
                let duration = timing.map_or(Duration::ZERO, |timing| timing.duration);
                let content = timing.map(|timing| files::cmsd_of(medium, timing, object.length));
                (ContentPlace::whole(self.id, medium, duration), content)
            }
        };

        let mut offset = self.range.start;
        for extent in &self.extents {
            object.note_read(&services.cache, session.watch_progress(), offset);
            offset += extent.len() as u64;
        }
        session.deliver(&place, &self.range, Some(object.length));
        content.zip(self.headroom.filter(|headroom| headroom.advice.is_some()))
    }
}
