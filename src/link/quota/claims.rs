//! How the nodes of a fleet divide one quota.
//!
//! Each node publishes a claim: the usage up to which it may go. Only then does it read the claims of
//! the others, and it keeps to what those leave. Of two nodes that claim at once, at least one sees
//! the other, so the fleet never takes more than the quota. A claim stands until its node replaces it,
//! so a node that is cut off can go on using it. One that has never been heard has an equal share.

use std::cmp::Reverse;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::Time;

/// A node that has not renewed its claim for this long is not about to give any of it back.
const SILENCE: Duration = Duration::from_secs(5);

/// What one node tells the others of one period, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QuotaClaim {
    pub used: u64,
    pub up_to: u64,
    pub made_at: Time,
}

/// What the other nodes leave for this one, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FleetPart {
    pub used_by_others: u64,
    /// What is set aside for nodes that are silent.
    pub held_back: u64,
    /// How many nodes share the rest.
    pub active_nodes: u64,
    /// The usage up to which this node may go.
    pub up_to: u64,
}

impl FleetPart {
    /// That of a node which has not heard from Redis in this period.
    pub fn unheard(limit: u64, nodes: u32) -> Self {
        let share = limit / u64::from(nodes);
        Self {
            used_by_others: 0,
            held_back: limit - share,
            active_nodes: 1,
            up_to: share,
        }
    }

    /// What the active nodes have left together, when this one has `used` so much.
    pub fn left(&self, limit: u64, used: u64) -> u64 {
        let taken = self.used_by_others.saturating_add(self.held_back);
        limit.saturating_sub(taken).saturating_sub(used)
    }

    /// The next claim. What it gives up is not used from now on.
    pub fn claim(&mut self, limit: u64, used: u64, now: Time) -> QuotaClaim {
        let up_to = used + self.left(limit, used).div_ceil(self.active_nodes.max(1));
        self.up_to = self.up_to.min(up_to);
        QuotaClaim {
            used,
            up_to,
            made_at: now,
        }
    }

    /// The part of a node that has published its `own` claim, and has then read the `others`.
    pub fn beside(own: QuotaClaim, mut others: Vec<QuotaClaim>, limit: u64, nodes: u32) -> Self {
        others.sort_by_key(|claim| Reverse(claim.made_at));
        let peers = nodes as usize - 1;
        let unheard = peers.saturating_sub(others.len()) as u64 * (limit / u64::from(nodes));
        let mut part = Self {
            used_by_others: 0,
            held_back: unheard,
            active_nodes: 1,
            up_to: limit.saturating_sub(unheard),
        };
        for (place, claim) in others.iter().enumerate() {
            let mut unused = claim.up_to.saturating_sub(claim.used);
            if own.made_at - claim.made_at < SILENCE {
                part.active_nodes += 1;
            } else if place < peers {
                part.held_back = part.held_back.saturating_add(unused);
            } else {
                // The fleet is complete without it, so it has been replaced.
                unused = 0;
            }
            part.used_by_others = part.used_by_others.saturating_add(claim.used);
            part.up_to = part.up_to.saturating_sub(claim.used).saturating_sub(unused);
        }
        part.up_to = part.up_to.min(own.up_to);
        part
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 1_000_000;

    #[test]
    fn in_any_order_a_fleet_keeps_to_its_quota_and_one_node_can_use_the_rest() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut used, mut parts) = ([0; 3], [FleetPart::unheard(LIMIT, 3); 3]);
            let mut published = [None; 3];
            for step in 0..400 {
                let is_calm = step >= 100;
                let node = if is_calm { step % 3 } else { random.usize(..3) };
                if is_calm || random.bool() {
                    let claim = parts[node].claim(LIMIT, used[node], Time(step as u64 * 500_000));
                    published[node] = None;
                    let others = published.iter().flatten().copied().collect();
                    published[node] = Some(claim);
                    // The answer may be lost.
                    if is_calm || random.bool() {
                        parts[node] = FleetPart::beside(claim, others, LIMIT, 3);
                    }
                }
                let room = parts[node].up_to.saturating_sub(used[node]);
                if !is_calm {
                    used[node] += room.min(random.u64(..LIMIT / (10 + seed)));
                } else if node == 0 {
                    used[node] += room;
                }
                assert!(used.iter().sum::<u64>() <= LIMIT, "seed {seed}");
            }
            // Each of the two idle nodes rounds its claim up.
            let left = LIMIT - used.iter().sum::<u64>();
            assert!(left <= 4, "seed {seed}: {used:?}");
        }
    }
}
