//! A site on a virtual clock: modelled players, their viewings, the real link, and a wire behind it.
//! It drives the machines as `sessions` does.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use super::library::{ModelCache, PART, PARTS, Rung, START};
use super::players::{Model, ModelPlayer};
use crate::config::Settings;
use crate::link::{Link, Service, Ticket, TransferDemand, ViewingId, Waiter};
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::{
    AdmissionState, Applicant, Choice, Pace, PlayheadId, Rendition, Request, Rules, Verdict,
    ViewingMachine,
};

const STEP: Duration = Duration::from_millis(25);

/// The scheduler decides so often in a step, so that one transfer can have turn after turn.
const ROUNDS: u32 = 5;
const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// A transfer asks for no turn while it has this many bytes on the wire.
const IN_FLIGHT: u64 = 48 << 10;

type Part = (Rung, u32);

struct Response {
    part: Part,
    playhead: PlayheadId,
    pace: Option<Pace>,
    asked_at: Time,
    slack: Duration,
    first_byte_at: Option<Time>,
    sent: u64,
}

pub struct Viewer {
    pub player: ModelPlayer,
    pub is_refused: bool,
    ladder: Vec<Rung>,
    arrives_at: Time,
    pub leaves_at: Time,
    machine: ViewingMachine<Rung>,
    response: Option<Response>,
    /// The parts to fetch ahead of it, in order.
    prefetch: Vec<Part>,
    epoch: Time,
}

#[derive(Default)]
struct Transfer {
    answers_at: Time,
    granted: u64,
    received: u64,
}

pub struct Site {
    rules: Rules,
    settings: Settings,
    pub link: Link,
    pub cache: ModelCache,
    pub viewers: Vec<Viewer>,
    /// What the wire really carries, by the seconds since the start.
    pub wire: Box<dyn Fn(f64) -> Rate>,
    pub round_trip: Duration,
    pub origin_bytes: u64,
    transfers: BTreeMap<Part, Transfer>,
    /// The transfers that the wire left waiting in the last step.
    waiters: Vec<Waiter>,
    now: Time,
}

impl Site {
    pub fn new(settings: Settings, wire: Rate) -> Self {
        Self {
            rules: Rules::new(&settings),
            link: Link::new(settings.link.rate, &settings.admission, START),
            settings,
            cache: ModelCache::default(),
            viewers: Vec::new(),
            wire: Box::new(move |_| wire),
            round_trip: Duration::from_millis(80),
            origin_bytes: 0,
            transfers: BTreeMap::new(),
            waiters: Vec::new(),
            now: START,
        }
    }

    /// A viewer will come so many seconds from now.
    pub fn expect(&mut self, seconds: f64, model: Model, ladder: Vec<Rung>) {
        self.viewers.push(Viewer {
            player: ModelPlayer::new(model),
            is_refused: false,
            ladder,
            arrives_at: self.now + Duration::from_secs_f64(seconds),
            leaves_at: Time(u64::MAX),
            machine: ViewingMachine::new(self.rules),
            response: None,
            prefetch: Vec::new(),
            epoch: START,
        });
    }

    pub fn players(&self) -> impl Iterator<Item = &ModelPlayer> {
        let admitted = self.viewers.iter().filter(|viewer| !viewer.is_refused);
        admitted.map(|viewer| &viewer.player)
    }

    /// The cache stays, and all else is forgotten.
    pub fn restart(&mut self) {
        self.link = Link::new(self.settings.link.rate, &self.settings.admission, self.now);
        self.transfers.clear();
        self.waiters.clear();
        for viewer in &mut self.viewers {
            (viewer.machine, viewer.response) = (ViewingMachine::new(self.rules), None);
            viewer.prefetch.clear();
        }
    }

    pub fn run(&mut self, seconds: u64) {
        for _ in 0..Duration::from_secs(seconds).div_duration_f64(STEP) as u64 {
            self.now = self.now + STEP;
            for number in 0..self.viewers.len() {
                self.watch(number);
            }
            self.transfer();
            if (self.now - START).subsec_nanos() == 0 {
                self.review();
            }
        }
    }

    fn review(&mut self) {
        for number in 0..self.viewers.len() {
            self.viewers[number].machine.on_tick(self.now);
            self.sync(number);
        }
        self.link.share();
        for (id, viewer) in (0..).map(ViewingId).zip(&mut self.viewers) {
            viewer
                .machine
                .on_allowance(self.link.allowance(id, self.now));
        }
    }

    fn sync(&mut self, number: usize) {
        let (id, machine) = (ViewingId(number as u64), &mut self.viewers[number].machine);
        if let Some(bid) = machine.poll_bid(&self.cache, self.now) {
            self.link.update(id, CLIENT, bid);
            machine.on_allowance(self.link.allowance(id, self.now));
        }
    }

    fn watch(&mut self, number: usize) {
        let (viewer, now) = (&mut self.viewers[number], self.now);
        if viewer.is_refused || now < viewer.arrives_at {
            return;
        }
        if now >= viewer.leaves_at {
            if let Some(response) = viewer.response.take() {
                viewer.machine.on_close(response.playhead, now);
            }
            return;
        }
        if viewer.player.shown.is_empty() {
            return self.ask_for_manifest(number);
        }
        viewer.player.play_for(STEP);
        if viewer.response.is_some() {
            self.send(number);
        }
        let viewer = &mut self.viewers[number];
        let limit = viewer.machine.limit(now).map(Rendition::bitrate);
        if viewer.response.is_none()
            && let Some(part) = viewer.player.next_part(limit)
        {
            self.ask_for_part(number, part);
        }
    }

    fn ask_for_manifest(&mut self, number: usize) {
        let (viewer, now) = (&mut self.viewers[number], self.now);
        let applicant = Applicant {
            ladder: viewer.ladder.clone(),
            choice: Choice::Player,
            player: viewer.player.model.looks,
            position: Duration::ZERO,
            is_time_shifted: false,
        };
        let applying = (ViewingId(number as u64), CLIENT);
        let application = viewer.machine.apply(applying, &applicant, &self.cache, now);
        let may_wait = now - viewer.arrives_at < Duration::from_secs(5);
        if may_wait && application.is_premature(&self.link, now) {
            return;
        }
        let verdict = application.decide(&mut self.link, now);
        viewer.is_refused = matches!(verdict, Verdict::Refused(_));
        viewer.machine.on_verdict(applicant, &verdict, now);
        viewer.player.shown = viewer.machine.ladder().to_vec();
        self.sync(number);
    }

    fn ask_for_part(&mut self, number: usize, (rung, part): Part) {
        let (viewer, now) = (&mut self.viewers[number], self.now);
        if viewer.machine.state() == AdmissionState::Undecided {
            viewer.machine.on_return(viewer.player.model.looks);
            viewer
                .machine
                .set_ladder(viewer.ladder.clone(), Choice::Player);
        }
        let request = Request {
            length: PART,
            ..Request::at(rung, PART * part)
        };
        let playhead = viewer.machine.on_request(request, now);
        self.sync(number);

        let viewer = &mut self.viewers[number];
        let plan = viewer.machine.prefetch(playhead, now).unwrap();
        let [first, end] = [plan.time.start, plan.time.end].map(|time| time.div_duration_f64(PART));
        let ahead = first.round() as u32..PARTS.min(end.ceil() as u32);
        viewer.prefetch = ahead.map(|part| (plan.rendition, part)).collect();
        viewer.epoch = viewer.machine.epoch(playhead, now).unwrap();
        viewer.response = Some(Response {
            part: (rung, part),
            playhead,
            pace: viewer.machine.pace(playhead, rung.size(part), now),
            asked_at: now,
            slack: plan.slack,
            first_byte_at: None,
            sent: 0,
        });
    }

    fn send(&mut self, number: usize) {
        let (viewer, now) = (&mut self.viewers[number], self.now);
        let Some(response) = &mut viewer.response else {
            return;
        };
        let (rung, part) = response.part;
        let size = rung.size(part);
        let here = match self.transfers.get(&response.part) {
            _ if self.cache.0.contains(&response.part) => size,
            transfer => transfer.map_or(0, |transfer| transfer.received),
        };
        let allowed = response.pace.map_or(size, |pace| pace.rate.bytes_in(STEP));
        response.sent = here.min(response.sent + allowed);
        if response.sent > 0 {
            response.first_byte_at.get_or_insert(now - STEP);
            let position = PART * part + PART.mul_f64(response.sent as f64 / size as f64);
            viewer
                .machine
                .on_delivered(response.playhead, (position, PART * part), false, now);
        }
        viewer.machine.on_waiting(response.playhead);
        let first_byte_at = response.first_byte_at.unwrap_or(now);
        let times = (first_byte_at - response.asked_at, now - first_byte_at);
        if viewer.player.receive(rung, (response.sent, size), times) {
            viewer.machine.on_close(response.playhead, now);
            viewer.response = None;
        }
    }

    /// What each wanted part asks of the scheduler: those being waited for, and two ahead of each viewer.
    fn demands(&self) -> BTreeMap<Part, TransferDemand> {
        let mut demands = BTreeMap::<Part, TransferDemand>::new();
        for (id, viewer) in (0..).map(ViewingId).zip(&self.viewers) {
            let is_missing = |part: &Part| !self.cache.0.contains(part);
            let ahead = viewer.prefetch.iter().copied().filter(is_missing).take(2);
            let asked = viewer.response.iter().map(|response| {
                let received = self
                    .transfers
                    .get(&response.part)
                    .map_or(0, |own| own.received);
                let limit = response.pace.filter(|pace| pace.is_above_target);
                let not_before = limit.map(|pace| response.asked_at + pace.rate.time_for(received));
                (response.part, not_before.unwrap_or_default())
            });
            let wanted = asked.chain(ahead.map(|part| (part, Time(0))));
            for (part, not_before) in wanted.filter(|(part, _)| is_missing(part)) {
                let due = viewer.epoch + PART * part.1 - PART / 2;
                let demand = demands.entry(part).or_insert(TransferDemand {
                    service: Service::Stream(due),
                    viewings: Vec::new(),
                    weight: 2.0 * part.0.bitrate().0 as f64,
                    not_before,
                    is_unsent: false,
                });
                demand.viewings.push(id);
                demand.not_before = demand.not_before.min(not_before);
                if matches!(demand.service, Service::Stream(other) if due < other) {
                    demand.service = Service::Stream(due);
                }
            }
        }
        demands
    }

    fn transfer(&mut self) {
        let (demands, now) = (self.demands(), self.now);
        for (part, transfer) in &self.transfers {
            if transfer.received == part.0.size(part.1) {
                self.cache.0.insert(*part);
            }
        }
        self.transfers
            .retain(|part, _| demands.contains_key(part) && !self.cache.0.contains(part));
        for part in demands.keys().filter(|part| !self.cache.0.contains(part)) {
            self.transfers.entry(*part).or_insert_with(|| Transfer {
                answers_at: now + self.round_trip,
                ..Transfer::default()
            });
        }
        self.link.monitor.note_round_trip(self.round_trip);
        self.take_turns(&demands);
        for waiter in self.waiters.drain(..) {
            self.link.monitor.note_socket_wait(waiter, false, now);
        }

        // The wire is shared equally among the transfers that have bytes on it.
        let mut room = (self.wire)((now - START).as_secs_f64()).bytes_in(STEP);
        let mut sending: Vec<_> = self.transfers.iter_mut().collect();
        sending.sort_by_key(|(_, transfer)| transfer.granted - transfer.received);
        for (left, (part, transfer)) in (1..=sending.len() as u64).rev().zip(sending) {
            let bytes = (transfer.granted - transfer.received).min(room / left);
            (room, transfer.received) = (room - bytes, transfer.received + bytes);
            self.origin_bytes += bytes;
            self.link.monitor.note_bytes(bytes);
            if transfer.received < transfer.granted {
                let waiter = self.link.waiter(&demands[part]);
                self.link.monitor.note_socket_wait(waiter, true, now);
                self.waiters.push(waiter);
            }
        }
    }

    /// Whether a viewer can wait no longer for the part's request to be sent.
    fn is_overdue(&self, part: Part) -> bool {
        let mut responses = self.viewers.iter().flat_map(|viewer| &viewer.response);
        responses.any(|own| own.part == part && self.now >= own.asked_at + own.slack)
    }

    /// Lets the scheduler grant the turns of this step.
    fn take_turns(&mut self, demands: &BTreeMap<Part, TransferDemand>) {
        let mut tickets: HashMap<Ticket, Part> = HashMap::new();
        let mut ready: Vec<Part> = self.transfers.keys().copied().collect();
        for round in 0..ROUNDS {
            for part in ready.drain(..) {
                let (transfer, demand) = (&self.transfers[&part], &demands[&part]);
                let most = part.0.size(part.1).min(transfer.received + IN_FLIGHT);
                if transfer.granted < most && self.now >= transfer.answers_at.max(demand.not_before)
                {
                    let bytes = (most - transfer.granted) as usize;
                    let demand = TransferDemand {
                        is_unsent: transfer.granted == 0 && !self.is_overdue(part),
                        ..demand.clone()
                    };
                    tickets.insert(self.link.submit(demand, bytes), part);
                }
            }
            if round == 0 {
                // The scheduler forgets who has had how much if it ticks while nobody waits.
                self.link.tick(self.now);
            }
            for grant in self.link.dispatch(self.now + STEP * round / ROUNDS).0 {
                let part = tickets.remove(&grant.ticket).unwrap();
                self.transfers.get_mut(&part).unwrap().granted += grant.bytes as u64;
                ready.push(part);
            }
        }
        for ticket in tickets.into_keys() {
            self.link.withdraw(ticket);
        }
    }
}
