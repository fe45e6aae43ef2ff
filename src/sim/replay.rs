//! Replays a workload: groups its requests into viewings, admits them to the link, and counts.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use super::Reservations;
use super::caches::{Cost, SimCache, TrackKey, span};
use super::rungs::{self, SimRung, SimView};
use super::workload::{SimRequest, Workload};
use crate::config::{LinkRate, Settings, WhenFull};
use crate::link::{Link, ViewingId};
use crate::media::Medium;
use crate::policy::Reached;
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::{Applicant, Choice, Player, Request, Rules, Verdict, ViewingMachine};

/// A viewing whose layers follow its share of the link is served this much play at a time.
const STEP: Duration = Duration::from_secs(60);

/// The link is shared out anew at most this often.
const SHARING_PERIOD: Duration = Duration::from_secs(10);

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

struct SimViewing {
    title: u32,
    viewer: Option<u32>,
    /// `None` if it was refused. Its requests are then dropped for as long as they keep coming.
    rung: Option<SimRung>,
    /// Only if its layers follow its share of the link. Then `rung` is the most that it may have.
    machine: Option<Box<ViewingMachine<SimRung>>>,
    /// The request that it is in the middle of, and the bytes of that which are still to be served.
    rest: Option<(usize, Range<u64>)>,
    /// The revenue of each step so far, times its bytes.
    earned: f64,
    is_lowered: bool,
    reached: Reached,
    delivered: u64,
    ends_at: Time,
}

/// What an admitted viewing starts with.
struct Admitted {
    rung: SimRung,
    machine: Option<Box<ViewingMachine<SimRung>>>,
}

pub struct Replay<'a> {
    workload: &'a Workload,
    settings: &'a Settings,
    cache: &'a mut dyn SimCache,
    link: Option<Link>,
    reservations: Reservations,
    shared_at: Time,
    warmup: usize,
    /// Each known by the number of its first request.
    viewings: HashMap<usize, SimViewing>,
    by_viewer: HashMap<(u32, u32), usize>,
    /// When viewings end, take their next steps, or give up their places in the queue.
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
        reservations: Reservations,
    ) -> Self {
        let (viewings, by_viewer, endings, waiting, tallies) = Default::default();
        let link = (settings.link.rate != LinkRate::Unlimited)
            .then(|| Link::new(settings.link.rate, &settings.admission, Time(0)));
        Self {
            workload,
            settings,
            cache,
            link,
            reservations,
            shared_at: Time(0),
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
            } else if let Some(viewing) = self.viewings.get_mut(&id)
                && viewing.ends_at == time
            {
                match viewing.rest.take() {
                    Some((number, bytes)) => self.step(id, number, bytes, time),
                    None => self.end(id),
                }
            }
            while let Some(&next) = self.waiting.iter().find(|id| {
                self.link
                    .iter()
                    .any(|link| link.queue.is_next(ViewingId(**id as u64)))
            }) && let Some(admitted) = self.apply(next, time).0
            {
                self.leave_queue(next);
                self.start(next, Some(admitted), time);
            }
        }
    }

    fn end(&mut self, id: usize) {
        let Some(viewing) = self.viewings.remove(&id) else {
            return;
        };
        if let Some(viewer) = viewing.viewer {
            self.by_viewer.remove(&(viewer, viewing.title));
        }
        if let Some(link) = &mut self.link {
            link.release(ViewingId(id as u64));
        }
        let (Some(rung), place) = (&viewing.rung, self.place(viewing.title, 0)) else {
            return;
        };
        let share = viewing.delivered as f64 / place.size().max(1) as f64;
        self.cache.end(viewing.title, share);
        let tally = self.tally(id);
        tally.lowered += u64::from(viewing.is_lowered);
        tally.revenue += match viewing.machine {
            Some(_) if viewing.delivered > 0 => viewing.earned / viewing.delivered as f64,
            _ => place.title.revenue(rung.layers),
        };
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
        let (admitted, rate) = self.apply(number, request.time);
        let may_wait = admitted.is_none() && admission.when_full == WhenFull::Queue;
        if may_wait
            && self
                .link
                .as_mut()
                .is_some_and(|link| link.queue.join(ViewingId(number as u64), rate, revenue))
        {
            self.waiting.push_back(number);
            self.endings
                .push(Reverse((request.time + admission.queue_timeout, number)));
            self.tally(number).queued += 1;
        } else {
            self.start(number, admitted, request.time);
        }
    }

    /// What the link has room for, and what the highest rung would need.
    fn apply(&mut self, number: usize, now: Time) -> (Option<Admitted>, Rate) {
        let request = self.request(number);
        let (place, was_asked) = (
            self.place(request.title, 0),
            &mut self.was_asked[request.title as usize],
        );
        let mut ladder = rungs::ladder(self.cache, place, request, self.settings, was_asked);
        let fixed = |rung| Admitted {
            rung,
            machine: None,
        };
        let Some(link) = &mut self.link else {
            return (ladder.pop().map(fixed), Rate(0));
        };
        // Nothing can be taken from a version, or from a single layer.
        let has_layers = ladder.len() > 1 && ladder.iter().all(SimRung::is_layers);
        let applicant = Applicant {
            choice: if has_layers && self.reservations == Reservations::Floor {
                Choice::Continuous
            } else {
                Choice::Once
            },
            player: Player::Unknown,
            position: rungs::position(place, request.bytes.start),
            is_time_shifted: false,
            ladder,
        };
        let mut machine = Box::new(ViewingMachine::new(Rules::new(self.settings)));
        let view = SimView::new(&*self.cache, self.workload, self.reservations);
        let application = machine.apply(applying(number), &applicant, &view, now);
        let verdict = application.decide(link, now);
        let rung = match &verdict {
            Verdict::Admitted(admitted) => admitted.best(),
            Verdict::Download => applicant.ladder.len() - 1,
            Verdict::Refused(_) => return (None, application.highest_rate()),
        };
        let mut admitted = fixed(applicant.ladder[rung].clone());
        if applicant.choice == Choice::Continuous && verdict != Verdict::Download {
            machine.on_verdict(applicant, &verdict, now);
            admitted.machine = Some(machine);
        } else if self.reservations == Reservations::Floor {
            // It is never moved, but what it takes is not there to be shared.
            machine.on_verdict(applicant, &verdict, now);
            if let Some(bid) = machine.poll_bid(&view, now) {
                link.update(applying(number).0, applying(number).1, bid);
            }
        }
        (Some(admitted), application.highest_rate())
    }

    fn start(&mut self, number: usize, admitted: Option<Admitted>, now: Time) {
        let (rung, machine) = admitted.map(|own| (own.rung, own.machine)).unzip();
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
        tally.delayed += u64::from(is_delayed);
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
                is_lowered: rung.iter().any(|rung| rung.layers < request.layers.into()),
                rung,
                machine: machine.flatten(),
                rest: None,
                earned: 0.0,
                reached: Reached::default(),
                delivered: 0,
                ends_at: now,
            },
        );
        self.serve(number, number, now);
    }

    /// Serves a request as part of a viewing.
    fn serve(&mut self, id: usize, number: usize, now: Time) {
        while let Some((earlier, bytes)) =
            self.viewings.get_mut(&id).and_then(|own| own.rest.take())
        {
            self.step(id, earlier, bytes, now);
        }
        self.step(id, number, self.request(number).bytes.clone(), now);
    }

    /// Serves the `bytes` of a request, or the next step of them. The viewing then lasts while they
    /// play, and a silence more unless it is finished.
    fn step(&mut self, id: usize, number: usize, mut bytes: Range<u64>, now: Time) {
        let (request, rung) = (self.request(number), self.rung_for(id, bytes.start, now));
        let (place, whole) = (self.place(request.title, 0), &request.bytes);
        let Some(viewing) = self.viewings.get_mut(&id) else {
            return;
        };
        let share = (bytes.end - bytes.start) as f64 / (whole.end - whole.start).max(1) as f64;
        let mut duration = request.duration;
        if bytes != *whole {
            duration = duration.mul_f64(share);
        }
        if viewing.machine.is_some() && duration > STEP {
            let length = (bytes.end - bytes.start) as f64 * STEP.div_duration_f64(duration);
            let end = bytes.start + length.ceil() as u64;
            viewing.rest = Some((number, end.min(bytes.end)..bytes.end));
            (bytes.end, duration) = (end.min(bytes.end), STEP);
        }

        let tally = &mut self.tallies[usize::from(number >= self.warmup)];
        if let Some(rung) = &rung {
            viewing.is_lowered |= viewing.rung.iter().any(|most| rung.layers < most.layers);
            viewing.earned += place.title.revenue(rung.layers) * (bytes.end - bytes.start) as f64;
            for track in rung.tracks.clone() {
                let (place, bytes) = (
                    TrackKey { track, ..place },
                    place.title.scale(&bytes, track),
                );
                let length = bytes.end - bytes.start;
                let cost = if rung.is_passing {
                    Cost {
                        hit: 0,
                        fetched: length,
                    }
                } else {
                    self.cache.read(place, &bytes, &mut viewing.reached, now)
                };
                let (bytes, hit) = tally.bytes.entry(place.title.medium).or_default();
                (*bytes, *hit) = (bytes.saturating_add(length), hit.saturating_add(cost.hit));
                tally.fetched = tally.fetched.saturating_add(cost.fetched);
            }
        }
        viewing.delivered = viewing.delivered.saturating_add(bytes.end - bytes.start);
        let size = place.size();
        let is_finished =
            request.viewer.is_none() || bytes.end == size && viewing.delivered >= size / 2;
        viewing.ends_at = if is_finished || viewing.rest.is_some() {
            now + duration
        } else {
            now + duration.max(self.settings.viewing.silence)
        };
        if is_finished && let Some(viewer) = viewing.viewer.take() {
            self.by_viewer.remove(&(viewer, request.title));
        }
        self.endings.push(Reverse((viewing.ends_at, id)));
    }

    /// The layers in which a viewing plays on from `offset`. `None` if it was refused.
    fn rung_for(&mut self, id: usize, offset: u64, now: Time) -> Option<SimRung> {
        let place = self.place(self.viewings.get(&id)?.title, 0);
        let viewing = self.viewings.get_mut(&id)?;
        let (Some(machine), Some(link)) = (&mut viewing.machine, &mut self.link) else {
            return viewing.rung.clone();
        };
        let request = Request {
            length: STEP,
            ..Request::at(viewing.rung.clone()?, rungs::position(place, offset))
        };
        let playhead = machine.on_request(request, now);
        machine.on_close(playhead, now);
        machine.on_tick(now);
        let view = SimView::new(&*self.cache, self.workload, self.reservations);
        let (id, client) = applying(id);
        if let Some(bid) = machine.poll_bid(&view, now) {
            link.update(id, client, bid);
        }
        if now - self.shared_at >= SHARING_PERIOD {
            link.share();
            self.shared_at = now;
        }
        machine.on_allowance(link.allowance(id, now));
        machine.target(now).cloned()
    }
}

/// The id of the viewing that request `number` begins, and its viewer's own address.
fn applying(number: usize) -> (ViewingId, IpAddr) {
    let address = Ipv4Addr::from_bits(number as u32);
    (ViewingId(number as u64), address.into())
}
