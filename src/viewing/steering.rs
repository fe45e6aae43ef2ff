//! Keeps a player on its target rung by pacing, and decides what to fetch ahead of it.

use std::cmp::Ordering;
use std::ops::Range;
use std::time::Duration;

use super::bid::alternatives;
use super::outlook::Rendition;
use super::playhead::Playhead;
use crate::link::{Allowance, DEEPEST_BUFFER};
use crate::time::Time;
use crate::units::Rate;

/// Players take a rung only with more throughput than this many times its bitrate.
const BELOW_NEXT_RUNG: f64 = 1.03;

/// A part of the target rung is sent at least this many times as fast as it plays.
const FASTER_THAN_PLAY: f64 = 1.25;

/// A player that is about to stall is sent its part up to this many times as fast as it plays.
const RESCUE: f64 = 2.5;

/// On a contended link a player climbs only with this many parts buffered, or after that long.
const PARTS_TO_CLIMB: u32 = 2;
const TIME_TO_CLIMB: Duration = Duration::from_secs(15);

/// On an unsteady link it climbs only with this much in its buffer and in the cache.
const LEAD_TO_CLIMB: Duration = Duration::from_secs(18);

/// A player with fewer parts buffered is likely to give up a part above its target, and ask for it on a lower rung.
const PARTS_TO_HOLD_ON: u32 = 3;

/// A request waits no longer than this for its turn on the link. Players give up after five seconds.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// A player that is free to climb competes for the link as if it had no more buffered than this.
const CLIMBING_BUFFER: Duration = Duration::from_secs(6);

/// The link is too full to refill a buffer when this share of its load is all that is unreserved.
const LITTLE_FREE: f64 = 0.25;

/// On such a link a player's first part takes this many times its length, while the next are fetched.
/// The limit is half of dash.js's timeout for a part.
const FULL_LINK_START: f64 = 2.5;
const LONGEST_START: Duration = Duration::from_secs(10);

/// Pacing may use up this share of the player's buffer on one part.
const BUFFER_SPENT: f64 = 0.6;

/// A player may stay above its target while this much of its rung is cached ahead of it. That is
/// about how long it takes to come down.
const CACHED_LEAD: Duration = Duration::from_secs(12);

/// So much is fetched ahead of any viewer, beyond two round trips.
const LEAST_PREFETCH: Duration = Duration::from_secs(4);

/// For each second on a rung, so many more are fetched ahead. That bounds what a viewer who leaves
/// or switches wastes. On an unsteady link the buffer is worth more than the waste.
const STEADY_GROWTH: f64 = 0.2;
const UNSTEADY_GROWTH: f64 = 3.0;

/// How to send a part's body, from its first byte on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    pub rate: Rate,
    /// The player is expected to give the part up, so it is fetched no faster either.
    pub is_above_target: bool,
}

/// A stretch of a rendition to have in the cache.
pub struct Prefetch<R> {
    pub rendition: R,
    pub time: Range<Duration>,
    /// What all viewings take from the link, which tells how much they would all hold.
    pub load: Rate,
    /// How long the request itself, if it is a miss, may wait for more urgent ones to go first.
    pub slack: Duration,
}

/// One playhead, and what the link allows it.
pub struct Steering<'a, R> {
    pub playhead: &'a Playhead<R>,
    /// Empty if the viewer cannot be moved to another rung.
    pub ladder: &'a [R],
    pub allowance: &'a Allowance,
    pub now: Time,
}

impl<'a, R: Rendition> Steering<'a, R> {
    fn rungs(&self) -> impl Iterator<Item = &'a R> {
        let own = &self.playhead.rendition;
        alternatives(self.ladder, own).chain([own])
    }

    /// The best rung that the viewing's share of the link carries.
    pub fn target(&self) -> &'a R {
        let limit = self.allowance.target.unwrap_or(Rate(u64::MAX));
        let within = self.rungs().filter(|rung| rung.bitrate() <= limit);
        let best = within.max_by_key(|rung| rung.bitrate());
        best.or_else(|| self.rungs().min_by_key(|rung| rung.bitrate()))
            .unwrap_or(&self.playhead.rendition)
    }

    /// The rung to keep the player on for now.
    pub fn allowed(&self) -> &'a R {
        let (playhead, target) = (self.playhead, self.target());
        let stays = match playhead.rendition.bitrate().cmp(&target.bitrate()) {
            Ordering::Greater => playhead.cached_until >= playhead.position() + CACHED_LEAD,
            Ordering::Less => !self.may_climb_to(target),
            Ordering::Equal => true,
        };
        if stays { &playhead.rendition } else { target }
    }

    /// A higher rung takes longer to arrive, and the target may fall meanwhile.
    fn may_climb_to(&self, target: &R) -> bool {
        let (playhead, now) = (self.playhead, self.now);
        let is_best = self.rungs().all(|rung| rung.bitrate() <= target.bitrate());
        if is_best && !self.allowance.is_contended {
            return true;
        }
        if self.allowance.is_unsteady && !playhead.rendition.is_live() {
            let reach = playhead.cached_until.max(playhead.position());
            return reach - playhead.playing_at(now) >= LEAD_TO_CLIMB;
        }
        let length = playhead.request_length;
        !length.is_zero() && playhead.buffer(now) >= PARTS_TO_CLIMB * length
            || now - playhead.on_rung_since >= TIME_TO_CLIMB
    }

    fn is_free_to_climb(&self) -> bool {
        self.playhead.rendition.bitrate() < self.allowed().bitrate()
    }

    fn slack(&self) -> Duration {
        // hls.js counts much of a wait against its throughput, and would never climb.
        if self.is_free_to_climb() {
            return Duration::ZERO;
        }
        let needed = PARTS_TO_CLIMB * self.playhead.request_length + self.allowance.round_trip;
        (self.playhead.buffer(self.now).saturating_sub(needed) / 2).min(LONGEST_WAIT)
    }

    /// When the scheduler should take the track's start to have been played. With a long buffer a
    /// player would get too little of the link to climb, and would hoard its low rung instead.
    pub fn epoch(&self) -> Time {
        let (playhead, buffer) = (self.playhead, self.playhead.buffer(self.now));
        if self.is_free_to_climb() && buffer < DEEPEST_BUFFER {
            playhead.epoch() - buffer.saturating_sub(CLIMBING_BUFFER)
        } else {
            playhead.epoch()
        }
    }

    /// How much longer a player had better wait for its first picture. It would start on one part,
    /// and on a full link the next may take longer than that lasts.
    fn start_delay(&self) -> Duration {
        let (playhead, allowance) = (self.playhead, self.allowance);
        let little = allowance.load.scaled(LITTLE_FREE);
        let is_full = allowance.is_contended && allowance.free.is_some_and(|free| free < little);
        let has_next = playhead.cached_until >= playhead.requested_until + playhead.request_length;
        if !is_full || has_next || playhead.rendition.is_live() || !playhead.is_on_first_part() {
            return Duration::ZERO;
        }
        let start_up = playhead.request_length.mul_f64(FULL_LINK_START);
        playhead.started_at + start_up.min(LONGEST_START) - self.now
    }

    pub fn is_above_target(&self) -> bool {
        self.playhead.rendition.bitrate() > self.allowed().bitrate()
    }

    /// The throughput at which the player stays off the higher rungs. `None` if there are none.
    pub fn throughput(&self) -> Option<Rate> {
        let allowed = self.allowed().bitrate();
        let bitrates = self.rungs().map(Rendition::bitrate);
        let next = bitrates.filter(|bitrate| *bitrate > allowed).min()?;
        let least = allowed.scaled(FASTER_THAN_PLAY);
        Some(next.scaled(BELOW_NEXT_RUNG).max(least))
    }

    /// For the latest request, which has `size` bytes. A player with little buffered is sent it
    /// sooner. Above the target that is never so fast that the player would keep to its rung.
    pub fn pace(&self, size: u64) -> Option<Pace> {
        let (playhead, throughput) = (self.playhead, self.throughput()?);
        if playhead.request_length.is_zero() {
            return None;
        }
        let is_above_target = self.is_above_target();
        let of_part = Rate::of(size, playhead.request_length);
        let fastest = if is_above_target {
            playhead.rendition.bitrate()
        } else if playhead.buffer(self.now).is_zero() {
            // It is starting, and will judge the link by this part alone.
            of_part.scaled(FASTER_THAN_PLAY)
        } else {
            of_part.scaled(RESCUE)
        };
        let time = playhead.buffer(self.now).mul_f64(BUFFER_SPENT);
        let in_time = Rate::of(size, time.max(Duration::from_millis(1)));
        let (mut rate, delay) = (throughput.max(in_time.min(fastest)), self.start_delay());
        if !is_above_target && !delay.is_zero() {
            rate = rate.min(Rate::of(size, delay));
        }
        Some(Pace {
            rate,
            is_above_target,
        })
    }

    /// How far beyond what the viewer has asked for it pays to fetch.
    pub fn depth(&self) -> Duration {
        let growth = if self.allowance.is_unsteady {
            UNSTEADY_GROWTH
        } else {
            STEADY_GROWTH
        };
        let earned = (self.now - self.playhead.on_rung_since).mul_f64(growth);
        let room = DEEPEST_BUFFER.saturating_sub(self.playhead.buffer(self.now));
        earned
            .min(room)
            .max(LEAST_PREFETCH + 2 * self.allowance.round_trip)
    }

    /// For a player above its target, that is the target rung from where it will come down.
    pub fn prefetch(&self) -> Prefetch<R> {
        let (playhead, target) = (self.playhead, self.target());
        let (mut rendition, mut start) = (&playhead.rendition, playhead.requested_until);
        let end = start + self.depth() + self.start_delay();
        if rendition.bitrate() > target.bitrate() {
            rendition = target;
            if playhead.buffer(self.now) < PARTS_TO_HOLD_ON * playhead.request_length {
                start = start.saturating_sub(playhead.request_length);
            }
            start = start.max(playhead.cached_until.saturating_sub(CACHED_LEAD));
        }
        Prefetch {
            rendition: rendition.clone(),
            time: start.min(end)..end,
            load: self.allowance.load,
            slack: self.slack(),
        }
    }
}
