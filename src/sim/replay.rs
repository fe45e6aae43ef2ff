//! Replays a workload: groups its requests into viewings, admits them to the link, and counts.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::time::Duration;

use super::Reservations;
use super::caches::{Cost, SimCache, TrackKey, span};
use super::results::{ReplayCounters, ReplayResults};
use super::rungs::{self, SimRung, SimView};
use super::workload::{SimRequest, Workload};
use crate::config::{LinkRate, Settings, WhenFull};
use crate::ids::TitleId;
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

/// A request, and its place in the workload.
#[derive(Clone)]
struct Numbered {
    number: usize,
    request: SimRequest,
}

struct SimViewing {
    /// In an HLS or DASH title, the first rendition of audio or video once it has come to one.
    title: u32,
    viewer: Option<u64>,
    /// The renditions that it has read.
    renditions: Vec<u32>,
    /// Whether it has asked for more than manifests.
    has_started: bool,
    /// `None` if it was refused. Its requests are then dropped for as long as they keep coming.
    rung: Option<SimRung>,
    /// Only if its layers follow its share of the link. Then `rung` is the most that it may have.
    machine: Option<Box<ViewingMachine<SimRung>>>,
    /// The request that it is in the middle of, and the bytes of that which are still to be served.
    rest: Option<(Numbered, Range<u64>)>,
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
    by_viewer: HashMap<(u64, TitleId), usize>,
    /// When viewings end, take their next steps, or give up their places in the queue.
    endings: BinaryHeap<Reverse<(Time, usize)>>,
    /// The requests in the link's queue, by arrival.
    waiting: VecDeque<Numbered>,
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
    pub fn run(mut self, progress: impl Fn(u64)) -> io::Result<ReplayResults> {
        let mut number = 0;
        self.workload.play(|request| {
            self.advance(request.time);
            let viewing = self.viewer_key(request.viewer, request.title);
            let next = Numbered {
                number,
                request: request.clone(),
            };
            match viewing.and_then(|key| self.by_viewer.get(&key)) {
                Some(&viewing) => self.serve(viewing, &next, request.time),
                None => self.arrive(next),
            }
            number += 1;
            if number % 1000 == 0 {
                progress(1000);
            }
        })?;
        self.advance(Time(u64::MAX));
        Ok(self.tallies[1].results())
    }

    fn tally(&mut self, number: usize) -> &mut ReplayCounters {
        &mut self.tallies[usize::from(number >= self.warmup)]
    }

    /// What the requests of one viewing have in common.
    fn viewer_key(&self, viewer: Option<u64>, title: u32) -> Option<(u64, TitleId)> {
        Some((viewer?, self.place(title, 0).title_id()))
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
            if let Some(request) = self.leave_queue(id) {
                self.start(&request, None, time);
            } else if let Some(viewing) = self.viewings.get_mut(&id)
                && viewing.ends_at == time
            {
                match viewing.rest.take() {
                    Some((request, bytes)) => self.step(id, &request, bytes, time),
                    None => self.end(id),
                }
            }
            while let Some(next) = self.first_in_queue()
                && let Some(admitted) = self.apply(&next, time).0
            {
                self.leave_queue(next.number);
                self.start(&next, Some(admitted), time);
            }
        }
    }

    fn first_in_queue(&self) -> Option<Numbered> {
        let queue = &self.link.as_ref()?.queue;
        let mut waiting = self.waiting.iter();
        let first = waiting.find(|own| queue.is_next(ViewingId(own.number as u64)));
        first.cloned()
    }

    fn end(&mut self, id: usize) {
        let Some(viewing) = self.viewings.remove(&id) else {
            return;
        };
        if let Some(key) = self.viewer_key(viewing.viewer, viewing.title) {
            self.by_viewer.remove(&key);
        }
        if let Some(link) = &mut self.link {
            link.release(ViewingId(id as u64));
        }
        let (Some(rung), place) = (&viewing.rung, self.place(viewing.title, 0)) else {
            return;
        };
        let share = viewing.delivered as f64 / place.size().max(1) as f64;
        self.cache.end(place, share);
        if place.title.is_page_asset {
            return;
        }
        let tally = self.tally(id);
        tally.lowered += u64::from(viewing.is_lowered);
        tally.revenue += match viewing.machine {
            Some(_) if viewing.delivered > 0 => viewing.earned / viewing.delivered as f64,
            _ => place.title.revenue(rung.layers),
        };
    }

    /// The request, if it was in the queue.
    fn leave_queue(&mut self, id: usize) -> Option<Numbered> {
        let place = self.waiting.iter().position(|own| own.number == id)?;
        self.link.as_mut()?.queue.leave(ViewingId(id as u64));
        self.waiting.remove(place)
    }

    fn arrive(&mut self, first: Numbered) {
        let (number, request, admission) = (first.number, &first.request, &self.settings.admission);
        let revenue = self
            .place(request.title, 0)
            .title
            .revenue(request.layers.into());
        self.tally(number).fetched += self.cache.note_request(request);
        let (admitted, rate) = self.apply(&first, request.time);
        let may_wait = admitted.is_none() && admission.when_full == WhenFull::Queue;
        if may_wait
            && self
                .link
                .as_mut()
                .is_some_and(|link| link.queue.join(ViewingId(number as u64), rate, revenue))
        {
            self.endings
                .push(Reverse((request.time + admission.queue_timeout, number)));
            self.tally(number).queued += 1;
            self.waiting.push_back(first);
        } else {
            self.start(&first, admitted, request.time);
        }
    }

    /// What the link has room for, and what the highest rung would need.
    fn apply(&mut self, first: &Numbered, now: Time) -> (Option<Admitted>, Rate) {
        let (number, request) = (first.number, &first.request);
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

    fn start(&mut self, first: &Numbered, admitted: Option<Admitted>, now: Time) {
        let (rung, machine) = admitted.map(|own| (own.rung, own.machine)).unzip();
        let (number, request) = (first.number, &first.request);
        let place = self.place(request.title, 0);
        if !place.title.is_page_asset {
            let tally = self.tally(number);
            tally.viewings += 1;
            tally.refused += u64::from(rung.is_none());
            tally.full_revenue += place.title.revenue(request.layers.into());
        }

        if rung.is_some() {
            self.cache.begin(place, now);
        }
        if let Some(key) = self.viewer_key(request.viewer, request.title) {
            self.by_viewer.insert(key, number);
        }
        self.viewings.insert(
            number,
            SimViewing {
                title: request.title,
                viewer: request.viewer,
                renditions: vec![request.title],
                has_started: false,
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
        self.serve(number, first, now);
    }

    /// Serves a request as part of a viewing.
    fn serve(&mut self, id: usize, next: &Numbered, now: Time) {
        while let Some((earlier, bytes)) =
            self.viewings.get_mut(&id).and_then(|own| own.rest.take())
        {
            self.step(id, &earlier, bytes, now);
        }
        self.note_rendition(id, next);
        self.step(id, next, next.request.bytes.clone(), now);
    }

    /// Counts the demand for a rendition that is new to a viewing, and whether the viewing's start is
    /// delayed.
    fn note_rendition(&mut self, id: usize, Numbered { number, request }: &Numbered) {
        let place = self.place(request.title, 0);
        let Some(viewing) = self.viewings.get_mut(&id) else {
            return;
        };
        if !viewing.renditions.contains(&request.title) {
            viewing.renditions.push(request.title);
            self.tallies[usize::from(*number >= self.warmup)].fetched +=
                self.cache.note_request(request);
        }
        let is_preamble = place.title.rendition.is_some() && place.title.medium == Medium::Other;
        if viewing.has_started || is_preamble || place.title.is_page_asset {
            return;
        }
        (viewing.has_started, viewing.title) = (true, request.title);
        let opening = self.settings.cache.opening_length();
        let mut tracks = viewing.rung.iter().flat_map(|rung| rung.tracks.clone());
        let is_delayed = tracks.any(|track| {
            let place = TrackKey { track, ..place };
            let needed = needed_to_start(place, request, opening);
            !self.cache.gaps(place, &needed).is_empty()
        });
        self.tally(id).delayed += u64::from(is_delayed);
    }

    /// Serves the `bytes` of a request, or the next step of them. The viewing then lasts while they
    /// play, and a silence more unless it is finished.
    fn step(&mut self, id: usize, next: &Numbered, mut bytes: Range<u64>, now: Time) {
        let (number, request) = (next.number, &next.request);
        let rung = self.rung_for(id, bytes.start, now);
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
            viewing.rest = Some((next.clone(), end.min(bytes.end)..bytes.end));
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
        // A log need not have a rendition's last part, so only silence ends such a viewing.
        let is_at_end = place.title.rendition.is_none() && bytes.end == size;
        let is_finished = request.viewer.is_none() || is_at_end && viewing.delivered >= size / 2;
        viewing.ends_at = if is_finished || viewing.rest.is_some() {
            now + duration
        } else {
            now + duration.max(self.settings.viewing.silence)
        };
        if is_finished && let Some(viewer) = viewing.viewer.take() {
            self.by_viewer.remove(&(viewer, place.title_id()));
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

/// The bytes of a track that a viewing needs before it can play: its opening, or in a rendition the
/// start of the first part that the viewer asks for.
fn needed_to_start(place: TrackKey<'_>, request: &SimRequest, opening: u64) -> Range<u64> {
    let Range { start, end } = request.bytes;
    if place.title.rendition.is_some() {
        return start..end.min(start + opening);
    }
    let length = u128::from(opening) * u128::from(place.size()) / u128::from(span(place).max(1));
    0..(length as u64).min(place.size())
}

/// The id of the viewing that request `number` begins, and its viewer's own address.
fn applying(number: usize) -> (ViewingId, IpAddr) {
    let address = Ipv4Addr::from_bits(number as u32);
    (ViewingId(number as u64), address.into())
}
