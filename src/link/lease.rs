//! How the nodes of a fleet divide one link.
//!
//! Each node says what it holds and wants, and works out its own fair part from what all have said.
//! Whoever keeps the book grants that only as far as the others have left room, and holds back an
//! equal share for each node that it does not hear from. That is the share which a node falls back
//! on when it does not hear from the book. So the parts never add up to more than the link.

use std::cmp::Ordering;
use std::time::Duration;

use crate::time::Time;
use crate::units::Rate;

/// How long a lease lasts, and how often it is renewed.
pub const TERM: Duration = Duration::from_secs(2);
pub const RENEWAL: Duration = Duration::from_millis(100);

/// How many times as much of the unreserved link goes to a node that has use for it.
const BUSY_WEIGHT: f64 = 30.0;

/// What one node tells the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct LeaseRequest {
    /// What its admitted viewings have, what they lack, and what those who apply would need.
    pub promised: Rate,
    pub owed: Rate,
    pub asked: Rate,
    /// Since when it has asked for that.
    pub asked_since: Time,
    /// Its transfers are waiting for turns.
    pub is_busy: bool,
}

impl LeaseRequest {
    /// Promises come first, then those who ask, and what is left is split. The earlier ask goes
    /// before the later, since half of what two viewers need admits neither.
    pub fn fair_part(self, others: &[Self], link: Rate, nodes: u32) -> Rate {
        let sum = |pick: &dyn Fn(&Self) -> f64| others.iter().map(pick).sum::<f64>() + pick(&self);
        let mut left = link.0 as f64 * ((others.len() + 1) as f64 / f64::from(nodes)).min(1.0);
        let asked = |own: &Self, order| {
            if own.asked_since.cmp(&self.asked_since) == order {
                own.asked.0 as f64
            } else {
                0.0
            }
        };
        let claims: [&dyn Fn(&Self) -> f64; 5] = [
            &|own| own.promised.0 as f64,
            &|own| own.owed.0 as f64,
            &|own| asked(own, Ordering::Less),
            &|own| asked(own, Ordering::Equal),
            &|own| asked(own, Ordering::Greater),
        ];
        let mut part = 0.0;
        for pick in claims {
            let given = sum(pick).min(left);
            part += given * pick(&self) / sum(pick).max(1.0);
            left -= given;
        }
        let weight = |own: &Self| if own.is_busy { BUSY_WEIGHT } else { 1.0 };
        Rate((part + left * weight(&self) / sum(&weight)) as u64)
    }
}

/// One node's hold on the link.
pub struct LinkLease {
    granted: Rate,
    /// When the last renewal was asked for, and whether the latest has failed.
    renewed: Time,
    is_in_doubt: bool,
}

impl LinkLease {
    /// An earlier run may have held anything or nothing.
    pub fn new(now: Time) -> Self {
        Self {
            granted: Rate(0),
            renewed: now,
            is_in_doubt: true,
        }
    }

    pub fn renew(&mut self, granted: Rate, asked_at: Time) {
        *self = Self {
            granted,
            renewed: asked_at,
            is_in_doubt: false,
        };
    }

    pub fn note_failure(&mut self) {
        self.is_in_doubt = true;
    }

    pub fn rate(&self, link: Rate, nodes: u32, now: Time) -> Rate {
        let share = Rate(link.0 / u64::from(nodes));
        match self.is_in_doubt {
            false => self.granted,
            // By now the others have made room, or have fallen back as well.
            true if now - self.renewed > TERM + TERM / 2 => share,
            true => self.granted.min(share),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fair_parts_keep_promises_and_add_up_to_the_live_nodes_shares() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..1000 {
            let all: Vec<_> = (0..random.usize(1..=5))
                .map(|_| LeaseRequest {
                    promised: Rate(random.u64(..=2000)),
                    owed: Rate(random.u64(..2) * 1000),
                    asked: Rate(random.u64(..3) * 4000),
                    asked_since: Time(random.u64(..3)),
                    is_busy: random.bool(),
                })
                .collect();
            let part = |node: usize| {
                all[node]
                    .fair_part(&[&all[..node], &all[node + 1..]].concat(), Rate(10_000), 5)
                    .0
            };
            assert!((0..all.len()).all(|node| part(node) + 1 >= all[node].promised.0));
            assert!(
                (1998 * all.len() as u64..=2000 * all.len() as u64)
                    .contains(&(0..all.len()).map(part).sum())
            );
        }
    }

    #[test]
    fn room_for_one_of_two_who_ask_goes_to_the_earlier() {
        let [earlier, later] = [1, 2].map(|since| LeaseRequest {
            asked: Rate(2000),
            asked_since: Time(since),
            ..LeaseRequest::default()
        });
        let part = |own: LeaseRequest, other| own.fair_part(&[other], Rate(2900), 2);
        assert_eq!(
            [part(earlier, later), part(later, earlier)],
            [Rate(2000), Rate(900)]
        );
    }

    #[test]
    fn without_the_book_a_node_gives_up_at_once_and_takes_more_only_after_the_term() {
        for (granted, expected) in [(8000, [8000, 3000, 3000]), (100, [100, 100, 3000])] {
            let mut lease = LinkLease::new(Time(0));
            lease.renew(Rate(granted), Time(0));
            let held = lease.rate(Rate(9000), 3, Time(0));
            lease.note_failure();
            assert_eq!(
                [
                    held,
                    lease.rate(Rate(9000), 3, Time(0) + TERM),
                    lease.rate(Rate(9000), 3, Time(0) + 2 * TERM)
                ],
                expected.map(Rate)
            );
        }
    }
}
