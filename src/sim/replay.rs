//! Replays a workload: groups its requests into viewings, admits them to the link, and counts.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap, VecDeque};
use std::net::Ipv4Addr;
use std::ops::Range;

use serde::Serialize;

use super::caches::{Cost, SimCache, TrackKey, span};
use super::workload::{SimRequest, Workload};
use crate::config::{Settings, WhenFull};
use crate::ids::{TitleId, TrackId};
use crate::link::{
    Admission, AdmissionRequest, Link, Need, Offer, ViewingId, WINDOW, missing_share,
};
use crate::media::Medium;
use crate::plan::Allocation;
use crate::policy::Reached;
use crate::policy::quality::{self, Choice, Situation};
use crate::time::Time;
use crate::units::Rate;

/// What came of the requests after the warm-up. Ratios of nothing are zero.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ReplayResults {
    /// Of the bytes that viewers got, those that the cache had.
    pub byte_hit_ratio: f64,
    /// Of the viewings that played, those whose opening was not all cached.
    pub delayed_start_ratio: f64,
    /// Of all viewings, those that were refused, that got fewer layers, and that had to wait.
    pub blocking: f64,
    pub lowered_ratio: f64,
    pub queued_ratio: f64,
    /// Of the revenue with nobody refused or lowered.
    pub revenue_share: f64,
    pub viewings: u64,
    pub requested_bytes: u64,
    /// In whole blocks or slices, and with what a plan has fetched.
    pub origin_bytes: u64,
    /// The byte-hit ratio of each medium that was asked for.
    pub by_medium: BTreeMap<Medium, f64>,
}

#[derive(Default)]
struct ReplayCounters {
    viewings: u64,
    refused: u64,
    lowered: u64,
    queued: u64,
    delayed: u64,
    /// For each medium, the bytes that viewers got, and those of them that the cache had.
    bytes: BTreeMap<Medium, (u64, u64)>,
    fetched: u64,
    revenue: f64,
    full_revenue: f64,
}

/// The tracks that a viewing plays.
#[derive(Clone)]
struct SimRung {
    tracks: Range<usize>,
    layers: usize,
    /// They are streamed, but not cached.
    is_passing: bool,
}

struct SimViewing {
    title: u32,
    viewer: Option<u32>,
    /// `None` if it was refused. Its requests are then dropped for as long as they keep coming.
    rung: Option<SimRung>,
    reached: Reached,
    delivered: u64,
    ends_at: Time,
}

pub struct Replay<'a> {
    workload: &'a Workload,
    settings: &'a Settings,
    cache: &'a mut dyn SimCache,
    link: Option<Link>,
    warmup: usize,
    /// Each known by the number of its first request.
    viewings: HashMap<usize, SimViewing>,
    by_viewer: HashMap<(u32, u32), usize>,
    endings: BinaryHeap<Reverse<(Time, usize)>>,
    /// The requests in the link's queue, by arrival.
    waiting: VecDeque<usize>,
    /// For each title, whether a version has been streamed uncached, and no layers since.
    was_asked: Vec<bool>,
    tallies: [ReplayCounters; 2],
}

impl<'a> Replay<'a> {
    pub fn new(
        workload: &'a Workload,
        settings: &'a Settings,
        cache: &'a mut dyn SimCache,
        warmup: usize,
    ) -> Self {
        let (viewings, by_viewer, endings, waiting, tallies) = Default::default();
        let link = Link::new(settings.link.rate, &settings.admission, Time(0));
        Self {
            workload,
            settings,
            cache,
            link,
            warmup,
            viewings,
            by_viewer,
            endings,
            waiting,
            was_asked: vec![false; workload.titles.len()],
            tallies,
        }
    }

    /// `progress` hears of each thousand requests.
    pub fn run(mut self, progress: impl Fn(u64)) -> ReplayResults {
        for (number, request) in self.workload.requests.iter().enumerate() {
            self.advance(request.time);
            match request
                .viewer
                .and_then(|viewer| self.by_viewer.get(&(viewer, request.title)))
            {
                Some(&viewing) => self.serve(viewing, number, request.time),
                None => self.arrive(number),
            }
            if number % 1000 == 999 {
                progress(1000);
            }
        }
        self.advance(Time(u64::MAX));
        let tally = &self.tallies[1];
        let ratio = |part: u64, whole: u64| {
            if whole > 0 {
                part as f64 / whole as f64
            } else {
                0.0
            }
        };
        let (bytes, hit) = tally.bytes.values().fold((0u64, 0u64), |sum, own| {
            (sum.0.saturating_add(own.0), sum.1.saturating_add(own.1))
        });
        ReplayResults {
            byte_hit_ratio: ratio(hit, bytes),
            by_medium: tally
                .bytes
                .iter()
                .map(|(medium, (bytes, hit))| (*medium, ratio(*hit, *bytes)))
                .collect(),
            delayed_start_ratio: ratio(tally.delayed, tally.viewings - tally.refused),
            blocking: ratio(tally.refused, tally.viewings),
            lowered_ratio: ratio(tally.lowered, tally.viewings),
            queued_ratio: ratio(tally.queued, tally.viewings),
            revenue_share: if tally.full_revenue > 0.0 {
                tally.revenue / tally.full_revenue
            } else {
                0.0
            },
            viewings: tally.viewings,
            requested_bytes: bytes,
            origin_bytes: tally.fetched,
        }
    }

    fn tally(&mut self, number: usize) -> &mut ReplayCounters {
        &mut self.tallies[usize::from(number >= self.warmup)]
    }

    fn request(&self, number: usize) -> &'a SimRequest {
        &self.workload.requests[number]
    }

    fn place(&self, title: u32, track: usize) -> TrackKey<'a> {
        TrackKey {
            id: title,
            title: &self.workload.titles[title as usize],
            track,
        }
    }

    /// Ends the viewings that are over by `now`, and lets the queue move up.
    fn advance(&mut self, now: Time) {
        while let Some(&Reverse((time, id))) =
            self.endings.peek().filter(|ending| ending.0.0 <= now)
        {
            self.endings.pop();
            if self.waiting.contains(&id) {
                self.leave_queue(id);
                self.start(id, None, time);
            } else if self
                .viewings
                .get(&id)
                .is_some_and(|viewing| viewing.ends_at == time)
                && let Some(viewing) = self.viewings.remove(&id)
            {
                viewing
                    .viewer
                    .inspect(|viewer| _ = self.by_viewer.remove(&(*viewer, viewing.title)));
                let share =
                    viewing.delivered as f64 / self.place(viewing.title, 0).size().max(1) as f64;
                viewing
                    .rung
                    .inspect(|_| self.cache.end(viewing.title, share));
                self.link
                    .iter_mut()
                    .for_each(|link| link.ledger.release(ViewingId(id as u64)));
            }
            while let Some(&next) = self.waiting.iter().find(|id| {
                self.link
                    .iter()
                    .any(|link| link.queue.is_next(ViewingId(**id as u64)))
            }) && let Some(rung) = self.apply(next, time).0
            {
                self.leave_queue(next);
                self.start(next, Some(rung), time);
            }
        }
    }

    fn leave_queue(&mut self, id: usize) {
        self.waiting.retain(|other| *other != id);
        self.link
            .iter_mut()
            .for_each(|link| link.queue.leave(ViewingId(id as u64)));
    }

    fn arrive(&mut self, number: usize) {
        let (request, admission) = (self.request(number), &self.settings.admission);
        let revenue = self
            .place(request.title, 0)
            .title
            .revenue(request.layers.into());
        self.tally(number).fetched += self.cache.note_request(request);
        let (rung, offer) = self.apply(number, request.time);
        let may_wait = rung.is_none() && admission.when_full == WhenFull::Queue;
        if may_wait
            && self.link.as_mut().is_some_and(|link| {
                link.queue
                    .join(ViewingId(number as u64), offer.rate(), revenue)
            })
        {
            self.waiting.push_back(number);
            self.endings
                .push(Reverse((request.time + admission.queue_timeout, number)));
            self.tally(number).queued += 1;
        } else {
            self.start(number, rung, request.time);
        }
    }

    /// The layers that a request may fall back on, and then the layers or the version that it wants.
    fn ladder(&mut self, request: &SimRequest) -> Vec<SimRung> {
        let (title, wanted) = (
            self.place(request.title, 0).title,
            usize::from(request.layers),
        );
        let allocation = self.cache.allocation(request.title);
        let is_capped = |layers: usize| {
            allocation.and_then(Allocation::cap).is_some_and(|cap| {
                title.layers[..layers]
                    .iter()
                    .map(|layer| layer.rate)
                    .sum::<Rate>()
                    > cap
            })
        };
        let wanted = (2..=wanted)
            .rev()
            .find(|layers| !is_capped(*layers))
            .unwrap_or(1);
        let mut ladder: Vec<_> = (1..=wanted)
            .map(|layers| SimRung {
                tracks: 0..layers,
                layers,
                is_passing: false,
            })
            .collect();
        if title.versions.is_empty() {
            return ladder;
        }
        let (versions, own) = (
            title.layers.len()..title.tracks(),
            title.layers.len() + wanted - 1,
        );
        let is_cached = |track| {
            self.cache
                .gaps(self.place(request.title, track), &(0..1))
                .is_empty()
        };
        let size = |tracks: Range<usize>| {
            tracks
                .map(|track| title.track(track).size as f64)
                .sum::<f64>()
        };
        let situation = Situation {
            has_cached_layers: is_cached(0),
            has_version: is_cached(own),
            is_planned_as_layers: allocation.and_then(Allocation::prefers_layers),
            has_other_version: versions
                .clone()
                .any(|track| track != own && is_cached(track)),
            was_asked_before: self.was_asked[request.title as usize],
            relative_size: size(0..title.layers.len()) / size(versions.clone()),
        };
        let choice = quality::choose(self.settings.viewing.prefer, situation);
        self.was_asked[request.title as usize] = choice == Choice::PassingVersion;
        match choice {
            Choice::Layers => {}
            Choice::LayersInstead => {
                versions.for_each(|track| self.cache.discard(self.place(request.title, track)))
            }
            _ => {
                ladder[wanted - 1] = SimRung {
                    tracks: own..own + 1,
                    layers: wanted,
                    is_passing: choice == Choice::PassingVersion,
                }
            }
        }
        ladder
    }

    /// The rung that the link has room for, and what the highest would need.
    fn apply(&mut self, number: usize, now: Time) -> (Option<SimRung>, Offer) {
        let request = self.request(number);
        let mut ladder = self.ladder(request);
        if self.link.is_none() {
            return (ladder.pop(), Offer::default());
        }
        let offers = ladder
            .iter()
            .map(|rung| self.offer(request, rung, now))
            .collect();
        // Each viewer has an address of their own.
        let mut admission_request = AdmissionRequest {
            viewing: ViewingId(number as u64),
            client: Ipv4Addr::from_bits(number as u32).into(),
            offers,
        };
        let may_lower = self.settings.admission.when_full == WhenFull::Negotiate;
        let rung = match self
            .link
            .as_mut()
            .map(|link| link.apply(&admission_request, may_lower))
        {
            Some(Admission::Admitted(fits)) => fits.iter().rposition(|fits| *fits).map(|best| {
                // It plays that one alone, which may need less than a rung below it.
                self.link.iter_mut().for_each(|link| {
                    link.ledger.update(
                        admission_request.viewing,
                        admission_request.client,
                        &admission_request.offers[best].needs,
                    )
                });
                ladder.swap_remove(best)
            }),
            Some(Admission::TooLarge) => ladder.pop(),
            _ => None,
        };
        (rung, admission_request.offers.pop().unwrap_or_default())
    }

    fn offer(&self, request: &SimRequest, rung: &SimRung, now: Time) -> Offer {
        let tracks = rung.tracks.clone().map(|track| {
            let place = self.place(request.title, track);
            let (position, rate) = (
                place.title.scale(&request.bytes, track).start,
                place.title.track(track).rate,
            );
            let share = missing_share(
                self.cache.gaps(place, &(position..place.size())),
                position,
                rate.bytes_in(WINDOW),
            );
            let epoch = now - rate.time_for(position);
            (
                Need {
                    title: TitleId(request.title.into()),
                    track: TrackId(track as u32),
                    epoch: Some(epoch),
                    rate: rate.scaled(share),
                },
                rate,
            )
        });
        Offer::new(tracks)
    }

    fn start(&mut self, number: usize, rung: Option<SimRung>, now: Time) {
        let request = self.request(number);
        let (title, opening) = (
            self.place(request.title, 0).title,
            self.settings.cache.opening_length(),
        );
        let is_delayed = rung
            .iter()
            .flat_map(|rung| rung.tracks.clone())
            .any(|track| {
                let place = self.place(request.title, track);
                let length = (u128::from(opening) * u128::from(place.size())
                    / u128::from(span(place).max(1))) as u64;
                !self
                    .cache
                    .gaps(place, &(0..length.min(place.size())))
                    .is_empty()
            });
        let tally = self.tally(number);
        tally.viewings += 1;
        tally.refused += u64::from(rung.is_none());
        tally.lowered += u64::from(
            rung.as_ref()
                .is_some_and(|rung| rung.layers < request.layers.into()),
        );
        tally.delayed += u64::from(is_delayed);
        tally.revenue += rung.as_ref().map_or(0.0, |rung| title.revenue(rung.layers));
        tally.full_revenue += title.revenue(request.layers.into());

        rung.iter()
            .for_each(|_| self.cache.begin(request.title, now));
        self.by_viewer.extend(
            request
                .viewer
                .map(|viewer| ((viewer, request.title), number)),
        );
        self.viewings.insert(
            number,
            SimViewing {
                title: request.title,
                viewer: request.viewer,
                rung,
                reached: Reached::default(),
                delivered: 0,
                ends_at: now,
            },
        );
        self.serve(number, number, now);
    }

    /// Serves a request as part of a viewing, which then lasts while it plays, and a silence more
    /// unless it is finished.
    fn serve(&mut self, id: usize, number: usize, now: Time) {
        let (request, title) = (
            self.request(number),
            self.place(self.request(number).title, 0).title,
        );
        let Some(viewing) = self.viewings.get_mut(&id) else {
            return;
        };
        let tally = &mut self.tallies[usize::from(number >= self.warmup)];
        for (track, is_passing) in viewing
            .rung
            .iter()
            .flat_map(|rung| rung.tracks.clone().map(|track| (track, rung.is_passing)))
        {
            let (place, bytes) = (
                TrackKey {
                    id: request.title,
                    title,
                    track,
                },
                title.scale(&request.bytes, track),
            );
            let length = bytes.end - bytes.start;
            let cost = if is_passing {
                Cost {
                    hit: 0,
                    fetched: length,
                }
            } else {
                self.cache.read(place, &bytes, &mut viewing.reached, now)
            };
            let (bytes, hit) = tally.bytes.entry(title.medium).or_default();
            (*bytes, *hit) = (bytes.saturating_add(length), hit.saturating_add(cost.hit));
            tally.fetched = tally.fetched.saturating_add(cost.fetched);
        }
        viewing.delivered = viewing
            .delivered
            .saturating_add(request.bytes.end - request.bytes.start);
        let size = title.layers[0].size;
        let is_finished =
            request.viewer.is_none() || request.bytes.end == size && viewing.delivered >= size / 2;
        viewing.ends_at = if is_finished {
            now + request.duration
        } else {
            now + request.duration.max(self.settings.viewing.silence)
        };
        if is_finished && let Some(viewer) = viewing.viewer.take() {
            self.by_viewer.remove(&(viewer, request.title));
        }
        self.endings.push(Reverse((viewing.ends_at, id)));
    }
}
