//! Divides the link among the upper rungs of ladders.
//!
//! Every viewing starts at its floor. Then all are raised a rung at a time, from the lowest bitrate
//! up, while that fits. Viewings that would share the transfers of a rung are raised to it together.

use std::collections::BTreeMap;

use super::ledger::ViewingId;
use super::need::Need;
use crate::units::Rate;

/// A viewing is raised above its present target only with this share of the link to spare, so that
/// targets do not flap.
const HYSTERESIS: f64 = 0.02;

/// Several viewings that take this share of the link contend for it, even at their best rungs.
const NEARLY_FULL: f64 = 0.75;

/// One quality of a viewing, and what it would take from the link over the next minute or so.
#[derive(Clone, Debug)]
pub struct RungNeeds {
    pub bitrate: Rate,
    pub needs: Vec<Need>,
    pub is_playing: bool,
}

impl RungNeeds {
    fn cost(&self) -> Rate {
        self.needs.iter().map(|need| need.rate).sum()
    }
}

struct Share {
    /// From the floor up. Never empty.
    rungs: Vec<RungNeeds>,
    target: Rate,
}

pub struct Shares {
    shares: BTreeMap<ViewingId, Share>,
    /// The part of the link that upper rungs leave free, for bursts and for buffers to refill.
    headroom: f64,
    load: Rate,
    is_limited: bool,
    is_lowering: bool,
}

impl Shares {
    pub fn new(headroom: f64) -> Self {
        Self {
            shares: BTreeMap::new(),
            headroom,
            load: Rate(0),
            is_limited: false,
            is_lowering: false,
        }
    }

    pub fn target(&self, viewing: ViewingId) -> Option<Rate> {
        let share = self.shares.get(&viewing)?;
        self.is_limited.then_some(share.target)
    }

    /// What all viewings take at their targets.
    pub fn load(&self) -> Rate {
        self.load
    }

    /// Whether any viewing is held below its best rung.
    pub fn is_lowering(&self) -> bool {
        self.is_lowering
    }

    /// Whether that is so, or the next viewer is likely to make it so.
    pub fn is_contended(&self, capacity: Option<Rate>) -> bool {
        let is_nearly_full = self.load > self.budget(capacity).scaled(NEARLY_FULL);
        self.shares.len() > 1 && (self.is_lowering || is_nearly_full)
    }

    pub fn has_spare(&self, rate: Rate, capacity: Option<Rate>) -> bool {
        self.load + rate <= self.budget(capacity)
    }

    fn budget(&self, capacity: Option<Rate>) -> Rate {
        capacity.map_or(Rate(u64::MAX), |rate| rate.scaled(1.0 - self.headroom))
    }

    /// A viewing keeps its target until the next [`Self::divide`]. One that had no choice of rungs
    /// gets what is spare meanwhile, or an equal part of the link if that is more.
    pub fn update(&mut self, viewing: ViewingId, rungs: Vec<RungNeeds>, capacity: Option<Rate>) {
        self.is_limited = capacity.is_some();
        let earlier = self.shares.remove(&viewing);
        let Some(floor) = rungs.first() else {
            return;
        };
        let target = match earlier {
            Some(earlier) if earlier.rungs.len() > 1 => earlier.target.max(floor.bitrate),
            _ => {
                let budget = self.budget(capacity);
                let equal_part = Rate(budget.0 / (self.shares.len() as u64 + 1));
                let room = equal_part.max(budget - self.load);
                let best = rungs.iter().rfind(|rung| rung.cost() <= room);
                let best = best.unwrap_or(floor);
                if earlier.is_none() {
                    self.load = self.load + best.cost();
                }
                best.bitrate
            }
        };
        self.shares.insert(viewing, Share { rungs, target });
    }

    pub fn release(&mut self, viewing: ViewingId) {
        self.shares.remove(&viewing);
        if self.shares.is_empty() {
            self.load = Rate(0);
        }
    }

    /// Gives every viewing a target anew.
    pub fn divide(&mut self, capacity: Option<Rate>) {
        let budget = self.budget(capacity);
        let shares: Vec<&Share> = self.shares.values().collect();
        let mut division = Division::at_floors(&shares);
        for step in division.steps(&shares) {
            let limit = if step.is_raise {
                budget.scaled(1.0 - HYSTERESIS)
            } else {
                budget
            };
            division.try_step(&step, limit);
        }

        (self.load, self.is_limited) = (division.load, capacity.is_some());
        self.is_lowering = false;
        for (share, rung) in self.shares.values_mut().zip(division.rungs) {
            share.target = share.rungs[rung].bitrate;
            self.is_lowering |= rung + 1 < share.rungs.len();
        }
    }
}

/// The bytes of one track that one or more viewings would have fetched.
struct Flow {
    rate: Rate,
    users: usize,
}

/// Raises some viewings to one bitrate.
struct Step {
    bitrate: Rate,
    /// None of them has that bitrate at present.
    is_raise: bool,
    /// Each viewing's index, and that of its rung.
    moves: Vec<(usize, usize)>,
}

/// A choice of one rung for each viewing, and its cost.
struct Division {
    flows: Vec<Flow>,
    /// For each viewing and each of its rungs, the flows that this uses.
    uses: Vec<Vec<Vec<usize>>>,
    rungs: Vec<usize>,
    load: Rate,
}

impl Division {
    fn at_floors(shares: &[&Share]) -> Self {
        let mut needs = Vec::new();
        for (viewing, share) in shares.iter().enumerate() {
            for (rung, own) in share.rungs.iter().enumerate() {
                let places = own.needs.iter().enumerate();
                needs.extend(places.map(|(place, need)| (*need, viewing, rung, place)));
            }
        }
        needs.sort_by_key(|(need, ..)| (need.title, need.track, need.run));

        let slots = |rung: &RungNeeds| vec![0; rung.needs.len()];
        let uses = shares
            .iter()
            .map(|own| own.rungs.iter().map(slots).collect());
        let mut division = Self {
            flows: Vec::new(),
            uses: uses.collect(),
            rungs: vec![0; shares.len()],
            load: Rate(0),
        };
        // Of the needs in the latest flow, the one whose run reaches furthest.
        let mut furthest: Option<Need> = None;
        for (need, viewing, rung, place) in needs {
            let end = |need: Need| need.run.map(|run| run.end);
            match (furthest, division.flows.last_mut()) {
                (Some(other), Some(flow)) if other.shares_with(&need) => {
                    flow.rate = flow.rate.max(need.rate);
                    furthest = Some(if end(need) > end(other) { need } else { other });
                }
                _ => {
                    let rate = need.rate;
                    division.flows.push(Flow { rate, users: 0 });
                    furthest = Some(need);
                }
            }
            division.uses[viewing][rung][place] = division.flows.len() - 1;
        }
        division.keep_shared_flows(shares);
        for viewing in 0..shares.len() {
            division.enter(viewing);
        }
        division
    }

    /// A player may take long to climb, or never do so. One that is alone on its title then takes
    /// less than its target. But viewers of one title who climb at different times take both rungs.
    fn keep_shared_flows(&mut self, shares: &[&Share]) {
        let mut candidates = vec![0; self.flows.len()];
        for &flow in self.uses.iter().flatten().flatten() {
            candidates[flow] += 1;
        }
        for (uses, share) in self.uses.iter_mut().zip(shares) {
            let Some(playing) = share.rungs.iter().position(|rung| rung.is_playing) else {
                continue;
            };
            let shared = uses[playing].iter().filter(|flow| candidates[**flow] > 1);
            let shared: Vec<usize> = shared.copied().collect();
            for higher in &mut uses[playing + 1..] {
                higher.extend(&shared);
            }
        }
    }

    /// By bitrate. Among equals, those who have it keep it, and then the oldest viewing comes first.
    fn steps(&self, shares: &[&Share]) -> Vec<Step> {
        let mut by_flow = BTreeMap::new();
        for (viewing, share) in shares.iter().enumerate() {
            for (rung, own) in share.rungs.iter().enumerate().skip(1) {
                let first_flow = self.uses[viewing][rung].first();
                let step = by_flow.entry((own.bitrate, first_flow)).or_insert(Step {
                    bitrate: own.bitrate,
                    is_raise: true,
                    moves: Vec::new(),
                });
                step.is_raise &= share.target < own.bitrate;
                step.moves.push((viewing, rung));
            }
        }
        let mut steps: Vec<Step> = by_flow.into_values().collect();
        steps.sort_by_key(|step| (step.bitrate, step.is_raise, step.moves[0]));
        steps
    }

    /// Takes the step if it costs nothing, or if the load stays within `limit`.
    fn try_step(&mut self, step: &Step, limit: Rate) {
        let limit = limit.max(self.load);
        let mut undo = Vec::new();
        for &(viewing, rung) in &step.moves {
            undo.push((viewing, self.move_to(viewing, rung)));
        }
        if self.load > limit {
            for (viewing, rung) in undo.into_iter().rev() {
                self.move_to(viewing, rung);
            }
        }
    }

    /// Returns the rung that the viewing had.
    fn move_to(&mut self, viewing: usize, rung: usize) -> usize {
        let earlier = std::mem::replace(&mut self.rungs[viewing], rung);
        for &index in &self.uses[viewing][earlier] {
            let flow = &mut self.flows[index];
            flow.users -= 1;
            if flow.users == 0 {
                self.load = self.load - flow.rate;
            }
        }
        self.enter(viewing);
        earlier
    }

    fn enter(&mut self, viewing: usize) {
        for &index in &self.uses[viewing][self.rungs[viewing]] {
            let flow = &mut self.flows[index];
            if flow.users == 0 {
                self.load = self.load + flow.rate;
            }
            flow.users += 1;
        }
    }
}
