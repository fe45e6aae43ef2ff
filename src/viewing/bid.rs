//! Turns a viewing's playheads into its bid: the floor that it reserves, and the rungs above that.

use std::time::Duration;

use super::outlook::{CacheView, Outlook, Rendition};
use super::playhead::Playhead;
use crate::link::{Allowance, Bid, Need, RungNeeds};
use crate::media::Medium;
use crate::time::Time;
use crate::units::Rate;

/// On an unsteady link a rung must also pay for building this much buffer, within that time.
const UNSTEADY_BUFFER: Duration = Duration::from_secs(30);
const UNSTEADY_REFILL: Duration = Duration::from_secs(40);

/// On a contended link it pays for so many parts, up to this much, within as long again.
const SAFE_PARTS: u32 = 3;
const CONTENDED_BUFFER: Duration = Duration::from_secs(10);

/// One rung at one playhead.
struct RungOutlook {
    bitrate: Rate,
    needs_soon: Vec<Need>,
    is_playing: bool,
}

/// A bid in the making.
pub struct Bidder<'a, R, C> {
    cache: &'a C,
    /// The rungs that the viewing can be moved to, from the lowest bitrate up.
    ladder: &'a [R],
    /// A rung to keep room for, although it is not being played.
    held: Option<&'a R>,
    /// Whether the audio has a playhead of its own.
    has_audio: bool,
    allowance: &'a Allowance,
    now: Time,
    floor: Vec<Need>,
    /// For each playhead, its rungs from its floor up.
    ladders: Vec<Vec<RungOutlook>>,
    has_rates: bool,
}

impl<'a, R: Rendition, C: CacheView<R>> Bidder<'a, R, C> {
    pub fn new(
        cache: &'a C,
        (ladder, held): (&'a [R], Option<&'a R>),
        has_audio: bool,
        allowance: &'a Allowance,
        now: Time,
    ) -> Self {
        Self {
            cache,
            ladder,
            held,
            has_audio,
            allowance,
            now,
            floor: Vec::new(),
            ladders: Vec::new(),
            has_rates: true,
        }
    }

    /// Adds a playhead, and tells it how far its rendition is cached. An idle one gets only its floor.
    pub fn add(&mut self, playhead: &mut Playhead<R>, is_idle: bool) {
        let own = &playhead.rendition;
        if own.medium() == Medium::Other {
            return;
        }
        let mut rungs: Vec<&R> = alternatives(self.ladder, own).collect();
        let playing = rungs.partition_point(|rung| rung.bitrate() <= own.bitrate());
        rungs.insert(playing, own);
        let outlook = |rung: &R| Outlook::of(rung, playhead.place, self.cache);
        let outlooks: Vec<Outlook> = rungs.iter().map(|rung| outlook(rung)).collect();
        self.has_rates &= outlooks[playing].has_rates;

        // A player can be steered down, but not up.
        let lower = (0..=playing).rev();
        let floor = lower.min_by_key(|rung| outlooks[*rung].rate());
        let floor = floor.unwrap_or(playing);
        let reach = outlooks.iter().map(|own| own.cached_until).max();
        let held = self.held.filter(|held| held.medium() == own.medium());
        let held = held.map(outlook);
        let reserved = match &held {
            Some(held) if held.rate() > outlooks[floor].rate() => held,
            _ => &outlooks[floor],
        };
        let audio = rungs[floor].audio().filter(|_| !self.has_audio);
        let audio = audio.as_ref().map(outlook);
        let audio_needs = audio.iter().flat_map(|audio| audio.needs(Duration::ZERO));
        let needs = reserved.needs(reach.unwrap_or_default()).chain(audio_needs);
        let needs = needs.map(|(need, _)| need);
        self.floor.extend(needs.filter(|need| need.rate > Rate(0)));

        let end = if is_idle { floor + 1 } else { rungs.len() };
        let ladder = (floor..end).map(|rung| {
            let factor = self.refill_factor(playhead, &outlooks[rung]);
            let audio = audio.iter().flat_map(|audio| audio.needs_soon(1.0));
            RungOutlook {
                bitrate: rungs[rung].bitrate(),
                needs_soon: outlooks[rung].needs_soon(factor).chain(audio).collect(),
                is_playing: rung == playing,
            }
        });
        self.ladders.push(ladder.collect());
        playhead.cached_until = outlooks[playing].cached_until;
    }

    /// How many times its bitrate a rung takes while it builds a safe buffer.
    fn refill_factor(&self, playhead: &Playhead<R>, outlook: &Outlook) -> f64 {
        let (safe, refill_time) = if playhead.rendition.is_live() {
            return 1.0;
        } else if self.allowance.is_unsteady {
            (UNSTEADY_BUFFER, UNSTEADY_REFILL)
        } else if self.allowance.is_contended {
            let safe = (SAFE_PARTS * playhead.request_length).min(CONTENDED_BUFFER);
            let safe = if safe.is_zero() {
                CONTENDED_BUFFER
            } else {
                safe
            };
            (safe, CONTENDED_BUFFER)
        } else {
            return 1.0;
        };
        let buffer = outlook.cached_until - playhead.playing_at(self.now);
        1.0 + safe.saturating_sub(buffer).div_duration_f64(refill_time)
    }

    /// The bid, and whether it may have to change as the viewer reads on.
    pub fn finish(mut self) -> (Bid, bool) {
        // All playheads have one target, so the longest ladder sets the steps.
        self.ladders
            .sort_by_key(|ladder| std::cmp::Reverse((ladder.len(), ladder[0].bitrate)));
        let steps = self.ladders.first().map_or(&[][..], Vec::as_slice);
        let rung = |step: &RungOutlook| {
            let at_step = self.ladders.iter().map(|ladder| {
                let below = ladder.iter().rfind(|rung| rung.bitrate <= step.bitrate);
                below.unwrap_or(&ladder[0])
            });
            RungNeeds {
                bitrate: step.bitrate,
                is_playing: step.is_playing,
                needs: at_step.flat_map(|rung| rung.needs_soon.clone()).collect(),
            }
        };
        let mut rungs: Vec<RungNeeds> = steps.iter().map(rung).collect();
        let is_free = self.floor.is_empty() && rungs.iter().all(|rung| rung.needs.is_empty());
        if is_free {
            rungs.clear();
        }
        let bid = Bid {
            floor: self.floor,
            rungs,
        };
        (bid, !is_free || !self.has_rates)
    }
}

/// The other rungs of `ladder` that a player of `own` would switch to. None if `own` is not on it.
pub fn alternatives<'a, R: Rendition>(ladder: &'a [R], own: &R) -> impl Iterator<Item = &'a R> {
    let (id, video) = (own.id(), own.codecs().video);
    let is_on_it = ladder.iter().any(|rung| rung.id() == id);
    let others = ladder.iter();
    others.filter(move |rung| is_on_it && rung.id() != id && rung.codecs().video == video)
}
