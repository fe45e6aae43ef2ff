//! Estimates a catalog from the viewings that come: exponentially weighted, in bounded memory.

use std::collections::HashMap;
use std::f64::consts::LN_2;
use std::hash::Hash;

use serde::{Deserialize, Serialize};

use super::{DemandCatalog, TitleDemand};
use crate::config::PlanSettings;
use crate::time::Time;

/// A viewer who stops before this share of a title has left early.
const NEARLY_ALL: f64 = 0.9;

/// The settings' word on early leaving weighs as much as so many viewings.
const PRIOR: f64 = 2.0;

/// What is known of one title. `S` says where it comes from.
#[derive(Clone, Serialize, Deserialize)]
pub struct Estimate<S> {
    pub source: S,
    /// Its layers hold weighted counts of requests, and not rates.
    title: TitleDemand,
    /// When the counts began, and as of when they are weighted.
    since: Time,
    updated: Time,
    /// Viewings that have ended, those that ended early, and the sum of the shares which they saw.
    endings: [f64; 3],
}

impl<S> Estimate<S> {
    fn weight(&self, now: Time, half_life: f64) -> f64 {
        (-(now - self.updated).as_secs_f64() / half_life).exp2()
    }

    fn count(&self, now: Time, half_life: f64) -> f64 {
        self.title
            .layers
            .iter()
            .map(|layer| layer.requests_per_hour)
            .sum::<f64>()
            * self.weight(now, half_life)
    }
}

pub struct DemandEstimator<K, S> {
    estimates: HashMap<K, Estimate<S>>,
    settings: PlanSettings,
    since: Time,
}

impl<K: Copy + Ord + Hash, S: Clone> DemandEstimator<K, S> {
    pub fn new(settings: &PlanSettings, now: Time) -> Self {
        Self {
            estimates: HashMap::new(),
            settings: settings.clone(),
            since: now,
        }
    }

    fn half_life(&self) -> f64 {
        self.settings.half_life.as_secs_f64()
    }

    /// Someone wants `layers` layers of `title`, whether or not they get them. Its requests are
    /// ignored, and the rest replaces what was known.
    pub fn note_request(
        &mut self,
        key: K,
        source: S,
        mut title: TitleDemand,
        layers: usize,
        now: Time,
    ) {
        let known = self
            .estimates
            .remove(&key)
            .filter(|known| known.title.layers.len() == title.layers.len());
        let weight = known
            .as_ref()
            .map_or(0.0, |known| known.weight(now, self.half_life()));
        for (index, layer) in title.layers.iter_mut().enumerate() {
            let before = known
                .as_ref()
                .map_or(0.0, |known| known.title.layers[index].requests_per_hour);
            layer.requests_per_hour = before * weight + f64::from(index + 1 == layers);
        }
        let endings = known.map_or([0.0; 3], |known| known.endings.map(|count| count * weight));
        self.restore(
            key,
            Estimate {
                source,
                title,
                since: self.since,
                updated: now,
                endings,
            },
            now,
        );
    }

    /// A viewing has ended after this `share` of the title.
    pub fn note_ending(&mut self, key: K, share: f64) {
        if let Some(Estimate {
            endings: [ended, left, seen],
            ..
        }) = self.estimates.get_mut(&key)
        {
            *ended += 1.0;
            if share < NEARLY_ALL {
                (*left, *seen) = (*left + 1.0, *seen + share);
            }
        }
    }

    pub fn restore(&mut self, key: K, estimate: Estimate<S>, now: Time) {
        if !estimate.title.is_valid() {
            return;
        }
        self.since = self.since.min(estimate.since);
        self.estimates.insert(key, estimate);
        let most = self.settings.max_titles;
        if self.estimates.len() > most {
            // An eighth at a time, so that this is seldom needed.
            let dropped: Vec<K> = self
                .ranked(now)
                .skip(most - most / 8)
                .map(|(key, _)| key)
                .collect();
            dropped
                .iter()
                .for_each(|key| _ = self.estimates.remove(key));
        }
    }

    /// The most wanted first.
    pub fn ranked(&self, now: Time) -> impl Iterator<Item = (K, &Estimate<S>)> {
        let mut ranked: Vec<_> = self
            .estimates
            .iter()
            .map(|(key, own)| (own.count(now, self.half_life()), *key, own))
            .collect();
        ranked.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        ranked.into_iter().map(|(_, key, estimate)| (key, estimate))
    }

    /// The most wanted first, and beside it where each title comes from.
    pub fn catalog(&self, now: Time) -> (DemandCatalog, Vec<(K, S)>) {
        let half_life = self.half_life();
        // The weights of a steady request an hour add up to this.
        let observed = (now - self.since).as_secs_f64().max(1.0);
        let hours = (1.0 - (-observed / half_life).exp2()) * half_life / LN_2 / 3600.0;
        let (leaving, prefix) = (self.settings.early_leaving.0, self.settings.prefix.0);
        let (titles, sources) = self
            .ranked(now)
            .map(|(key, estimate)| {
                let (mut title, [ended, left, seen]) = (estimate.title.clone(), estimate.endings);
                title.layers.iter_mut().for_each(|layer| {
                    layer.requests_per_hour *= estimate.weight(now, half_life) / hours
                });
                title.early_leaving = (left + PRIOR * leaving) / (ended + PRIOR);
                title.prefix_seconds = title.seconds * (seen + PRIOR * prefix) / (left + PRIOR);
                (title, (key, estimate.source.clone()))
            })
            .unzip();
        (DemandCatalog { titles }, sources)
    }
}
