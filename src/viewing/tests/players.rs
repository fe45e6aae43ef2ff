//! Models of stock players with default settings: how much they buffer, and how they pick a rung.

use std::time::Duration;

use super::library::{PART, PARTS, Rung};
use crate::units::Rate;
use crate::viewing::{Player, Rendition};

#[derive(Clone, Copy)]
pub struct Model {
    /// What its requests give away.
    pub looks: Player,
    /// It asks for no more while it has this much.
    buffer_goal: f64,
    /// The shares of its throughput that it uses to stay on a rung, and to go up.
    pub caution: (f64, f64),
    /// The throughput that it assumes until it has measured any, in bit/s.
    first_guess: f64,
    /// Whether the wait for a response's first byte counts against its throughput.
    counts_wait: bool,
    /// Whether it gives up a part that will come too late.
    abandons: bool,
    obeys_cmsd: bool,
    /// The least seconds between two switches.
    switch_interval: f64,
}

pub const HLS_JS: Model = Model {
    looks: Player::Adaptive,
    buffer_goal: 240.0,
    caution: (0.95, 0.7),
    first_guess: 5e5,
    counts_wait: true,
    abandons: true,
    obeys_cmsd: false,
    switch_interval: 0.0,
};

pub const DASH_JS: Model = Model {
    buffer_goal: 18.0,
    caution: (0.9, 0.9),
    first_guess: 1.12e6,
    counts_wait: false,
    ..HLS_JS
};

pub const SHAKA: Model = Model {
    buffer_goal: 10.0,
    caution: (0.95, 0.95),
    first_guess: 1e7,
    abandons: false,
    obeys_cmsd: true,
    switch_interval: 8.0,
    ..HLS_JS
};

/// It takes the best rung that it is shown, and keeps to it.
pub const SCRIPT: Model = Model {
    looks: Player::Unknown,
    buffer_goal: 30.0,
    caution: (f64::INFINITY, f64::INFINITY),
    abandons: false,
    ..HLS_JS
};

/// Half-lives, in seconds of download. A player goes by the lower of two averages.
const HALF_LIVES: [f64; 2] = [3.0, 8.0];

pub struct ModelPlayer {
    pub model: Model,
    pub shown: Vec<Rung>,
    rung: Option<Rung>,
    since_switch: f64,
    /// The rung whose part it has just given up. It asks for a lower one.
    given_up: Option<Rung>,
    /// For each half-life, the weighted sum of throughputs and the sum of their weights.
    averages: [(f64, f64); 2],
    /// The rung of each part that it has.
    pub parts: Vec<Rung>,
    pub played: f64,
    pub stalled: f64,
    pub is_paused: bool,
}

impl ModelPlayer {
    pub fn new(model: Model) -> Self {
        Self {
            model,
            shown: Vec::new(),
            rung: None,
            since_switch: 0.0,
            given_up: None,
            averages: [(0.0, 0.0); 2],
            parts: Vec::new(),
            played: 0.0,
            stalled: 0.0,
            is_paused: false,
        }
    }

    fn buffer(&self) -> f64 {
        self.parts.len() as f64 * PART.as_secs_f64() - self.played
    }

    pub fn play_for(&mut self, time: Duration) {
        self.since_switch += time.as_secs_f64();
        if !self.parts.is_empty() && !self.is_paused {
            let played = time.as_secs_f64().min(self.buffer());
            self.stalled += time.as_secs_f64() - played;
            self.played += played;
        }
    }

    /// The part that it asks for now, if any. `limit` is what CMSD has last told it.
    pub fn next_part(&mut self, limit: Option<Rate>) -> Option<(Rung, u32)> {
        let part = self.parts.len() as u32;
        if self.is_paused || part == PARTS || self.buffer() >= self.model.buffer_goal {
            return None;
        }
        let (stay, climb) = self.model.caution;
        let throughput = match limit {
            Some(limit) if self.model.obeys_cmsd && part == 0 => limit.0 as f64 / stay,
            Some(limit) if self.model.obeys_cmsd => {
                self.throughput().midpoint(1.15 * limit.0 as f64)
            }
            _ => self.throughput(),
        };
        let given_up = self.given_up.take();
        let is_affordable = |rung: &&Rung| {
            let is_up = self.rung.is_some_and(|own| rung.kbps > own.kbps);
            let caution = if is_up { climb } else { stay };
            rung.bitrate().0 as f64 <= caution * throughput
                && given_up.is_none_or(|other| rung.kbps < other.kbps)
        };
        let best = *self
            .shown
            .iter()
            .rfind(is_affordable)
            .unwrap_or(&self.shown[0]);
        let may_switch = part < 2 || self.since_switch >= self.model.switch_interval;
        if may_switch && self.rung != Some(best) {
            (self.rung, self.since_switch) = (Some(best), 0.0);
        }
        Some((self.rung?, part))
    }

    fn throughput(&self) -> f64 {
        let measured = self.averages.iter().filter(|(_, weight)| *weight > 0.0);
        let measured = measured.map(|(sum, weight)| sum / weight);
        measured.reduce(f64::min).unwrap_or(self.model.first_guess)
    }

    fn measure(&mut self, bytes: u64, (wait, body): (Duration, Duration)) {
        let counted = if self.model.counts_wait {
            wait + body
        } else {
            body
        };
        let seconds = counted.as_secs_f64().max(0.02);
        for ((sum, weight), half_life) in self.averages.iter_mut().zip(HALF_LIVES) {
            let kept = 0.5f64.powf(seconds / half_life);
            *sum = *sum * kept + (1.0 - kept) * 8.0 * bytes as f64 / seconds;
            *weight = *weight * kept + 1.0 - kept;
        }
    }

    /// It has `bytes` of a part of `size`, after a wait for the first and the time since. Tells whether
    /// it is done with the request, because the part is whole or because it gives that up.
    pub fn receive(
        &mut self,
        rung: Rung,
        (bytes, size): (u64, u64),
        times: (Duration, Duration),
    ) -> bool {
        if bytes == size {
            self.measure(bytes, times);
            self.parts.push(rung);
            return true;
        }
        let elapsed = times.0 + times.1;
        let rest = elapsed.as_secs_f64() * (size - bytes) as f64 / bytes.max(1) as f64;
        let is_hopeless = elapsed > PART / 2 && rest > self.buffer() && !self.parts.is_empty();
        let has_way_out = self.shown[0].size(self.parts.len() as u32) < size - bytes;
        let gives_up = self.model.abandons && is_hopeless && has_way_out && rung != self.shown[0];
        if gives_up {
            self.averages = [(0.0, 0.0); 2];
            self.measure(bytes.max(1), times);
            self.given_up = Some(rung);
        }
        gives_up
    }

    /// Over the parts that it has played.
    pub fn mean_kbps(&self) -> f64 {
        let count = (self.played / PART.as_secs_f64()).ceil() as usize;
        let played = self.parts.iter().take(count);
        played.map(|rung| rung.kbps as f64).sum::<f64>() / count as f64
    }
}
