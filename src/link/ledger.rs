//! The knapsack: which viewings hold how much of the link for their floors
//! (Kangasharju et al., sections 2, 4 and 6).

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use super::Admission;
use super::bucket::TokenBucket;
use super::need::{Need, Offer};
use crate::config::AdmissionSettings;
use crate::ids::{TitleId, TrackId};
use crate::time::Time;
use crate::units::Rate;

/// How much of an unused reservation can be made up later.
const BURST: Duration = Duration::from_secs(1);

/// Followers want a little less than their leader, until they have used up what was cached for them.
/// A reservation stays whole while they want this share of it.
const KEPT_FOR_FOLLOWERS: f64 = 0.9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub struct ViewingId(pub u64);

#[derive(Clone, Debug)]
pub struct AdmissionRequest {
    pub viewing: ViewingId,
    pub client: IpAddr,
    /// From the lowest quality to the highest.
    pub offers: Vec<Offer>,
}

/// What a refused viewing lacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Shortage {
    #[error("the link to the origin is full")]
    Link,
    #[error("this client address has too many bandwidth reservations")]
    Address,
}

/// A part of the link, held by viewings that need the same bytes of one track. It lasts for as long
/// as any of them does, so it passes from a leader to those who follow.
struct Reservation {
    members: Vec<(ViewingId, Need)>,
    granted: Rate,
    bucket: TokenBucket,
}

impl Reservation {
    fn wanted(&self) -> Rate {
        let rates = self.members.iter().map(|(_, need)| need.rate);
        rates.max().unwrap_or_default()
    }

    fn serves(&self, need: &Need) -> bool {
        let mut members = self.members.iter();
        members.any(|(_, other)| other.shares_with(need))
    }
}

/// A track and a serial number, so that the reservations of a track lie together.
type ReservationKey = (TitleId, TrackId, u64);

struct ReservationHolder {
    client: IpAddr,
    slots: Vec<ReservationKey>,
}

pub struct Ledger {
    /// What may be reserved; `None` while that is unknown.
    capacity: Option<Rate>,
    /// What could be reserved if no other node took any. `None` stands for `capacity`.
    pub whole: Option<Rate>,
    reserved: Rate,
    reservations: BTreeMap<ReservationKey, Reservation>,
    /// Reservations that have less than they want, oldest first.
    short: BTreeSet<(u64, ReservationKey)>,
    holders: HashMap<ViewingId, ReservationHolder>,
    by_client: HashMap<IpAddr, usize>,
    serial: u64,
    per_address: usize,
    trunk: f64,
    ladder_headroom: f64,
}

impl Ledger {
    pub fn new(settings: &AdmissionSettings) -> Self {
        Self {
            capacity: None,
            whole: None,
            reserved: Rate(0),
            reservations: BTreeMap::new(),
            short: BTreeSet::new(),
            holders: HashMap::new(),
            by_client: HashMap::new(),
            serial: 0,
            per_address: settings.per_address,
            trunk: settings.trunk.0,
            ladder_headroom: settings.ladder_headroom.0,
        }
    }

    /// A smaller capacity revokes nothing. It only keeps newcomers out.
    pub fn set_capacity(&mut self, capacity: Option<Rate>) {
        self.capacity = capacity;
        self.top_up();
    }

    pub fn len(&self) -> usize {
        self.reservations.len()
    }

    /// How many viewings hold a reservation.
    pub fn holders(&self) -> usize {
        self.holders.len()
    }

    /// The title that a viewing holds a reservation for.
    pub fn title_of(&self, viewing: ViewingId) -> Option<TitleId> {
        self.slots(viewing).first().map(|(title, ..)| *title)
    }

    pub fn reserved(&self) -> Rate {
        self.reserved
    }

    /// What admitted viewings want and have not been granted.
    pub fn shortfall(&self) -> Rate {
        self.short
            .iter()
            .map(|(_, slot)| self.reservations[slot].wanted() - self.reservations[slot].granted)
            .sum()
    }

    pub fn free(&self) -> Option<Rate> {
        self.capacity.map(|capacity| capacity - self.reserved)
    }

    /// What is set aside for a viewing, alone or with others.
    pub fn granted(&self, viewing: ViewingId) -> Rate {
        self.slots(viewing)
            .iter()
            .map(|slot| self.reservations[slot].granted)
            .sum()
    }

    /// Which offers would fit. One that does not have its turn fits only if it costs nothing.
    pub fn assess(&self, request: &AdmissionRequest, may_lower: bool, has_turn: bool) -> Admission {
        let offers = &request.offers;
        let is_possible = |offer: &Offer| {
            self.whole
                .or(self.capacity)
                .is_none_or(|whole| offer.rate() <= whole)
        };
        let Some(best_possible) = offers.iter().rposition(is_possible) else {
            return Admission::TooLarge;
        };
        let held = self.by_client.get(&request.client).copied().unwrap_or(0);
        let shortage = if held >= self.per_address {
            Shortage::Address
        } else {
            Shortage::Link
        };
        let fits = offers
            .iter()
            .enumerate()
            .map(|(rung, offer)| match self.cost(offer) {
                Rate(0) if offer.needs.is_empty() || shortage == Shortage::Link => true,
                cost => {
                    has_turn
                        && shortage == Shortage::Link
                        && self.has_room(cost, offer, rung > 0 && may_lower)
                }
            });
        let mut fits: Vec<bool> = fits.collect();
        if !may_lower {
            fits = vec![fits[best_possible]; fits.len()];
        }
        if fits.contains(&true) {
            Admission::Admitted(fits)
        } else {
            Admission::Refused(shortage)
        }
    }

    /// What an offer would add to the reservations that it can share.
    pub fn cost(&self, offer: &Offer) -> Rate {
        let shared = |need| {
            self.near(need)
                .map_or(Rate(0), |slot| self.reservations[&slot].granted)
        };
        offer
            .needs
            .iter()
            .map(|need| need.rate - shared(need))
            .sum()
    }

    /// The last of a busy link goes to lowest rungs, on which it carries more viewers.
    fn has_room(&self, cost: Rate, offer: &Offer, is_upper_rung: bool) -> bool {
        let Some(capacity) = self.capacity else {
            return true;
        };
        let trunk = if offer.is_partly_cached {
            0.0
        } else {
            self.trunk
        };
        let headroom = if is_upper_rung && self.reserved > Rate(0) {
            self.ladder_headroom
        } else {
            0.0
        };
        self.reserved + cost <= capacity.scaled(1.0 - trunk - headroom)
    }

    fn near(&self, need: &Need) -> Option<ReservationKey> {
        let mut same_track = self
            .reservations
            .range((need.title, need.track, 0)..=(need.title, need.track, u64::MAX));
        same_track
            .find(|(_, reservation)| reservation.serves(need))
            .map(|(slot, _)| *slot)
    }

    /// Makes an admitted viewing's reservations follow its needs. What it gives up goes to its new
    /// needs first. Beyond that it gets what is free, and the rest when others leave.
    pub fn update(&mut self, viewing: ViewingId, client: IpAddr, needs: &[Need]) {
        let (mut own, bucket) = self.leave(viewing);
        let mut slots = Vec::new();
        for need in needs.iter().filter(|need| need.rate > Rate(0)) {
            let slot = self.near(need).unwrap_or_else(|| {
                self.serial += 1;
                (need.title, need.track, self.serial)
            });
            // The bucket carries over, so that switching back and forth earns no credit.
            let fresh = Reservation {
                members: Vec::new(),
                granted: Rate(0),
                bucket,
            };
            self.reservations
                .entry(slot)
                .or_insert(fresh)
                .members
                .push((viewing, *need));
            own = own - self.settle(slot, own);
            if !slots.contains(&slot) {
                slots.push(slot);
            }
        }
        if !slots.is_empty() {
            *self.by_client.entry(client).or_default() += 1;
            self.holders
                .insert(viewing, ReservationHolder { client, slots });
        }
        self.top_up();
    }

    pub fn release(&mut self, viewing: ViewingId) {
        self.leave(viewing);
        self.top_up();
    }

    /// Returns the rate that this frees, and the emptiest bucket that the viewing had.
    fn leave(&mut self, viewing: ViewingId) -> (Rate, TokenBucket) {
        let (mut freed, mut bucket) = (Rate(0), TokenBucket::default());
        let Some(holder) = self.holders.remove(&viewing) else {
            return (freed, bucket);
        };
        if let Some(count) = self
            .by_client
            .remove(&holder.client)
            .filter(|count| *count > 1)
        {
            self.by_client.insert(holder.client, count - 1);
        }
        for slot in holder.slots {
            let Some(reservation) = self.reservations.get_mut(&slot) else {
                continue;
            };
            reservation.members.retain(|(member, _)| *member != viewing);
            bucket.free_at = bucket.free_at.max(reservation.bucket.free_at);
            let wanted = reservation.wanted();
            if wanted > Rate(0) && wanted >= reservation.granted.scaled(KEPT_FOR_FOLLOWERS) {
                continue;
            }
            let excess = reservation.granted - wanted;
            reservation.granted = reservation.granted - excess;
            self.reserved = self.reserved - excess;
            freed = freed + excess;
            if reservation.members.is_empty() {
                self.reservations.remove(&slot);
                self.short.remove(&(slot.2, slot));
            }
        }
        (freed, bucket)
    }

    /// Grants a reservation as much of what it wants as can be had, and returns how much that
    /// is. `own` is available even if the link has shrunk since it was granted.
    fn settle(&mut self, slot: ReservationKey, own: Rate) -> Rate {
        let free = self.free().unwrap_or(Rate(u64::MAX));
        let Some(reservation) = self.reservations.get_mut(&slot) else {
            return Rate(0);
        };
        let wanted = reservation.wanted();
        // What could never fit must not soak up all that others leave.
        let is_possible = self
            .whole
            .or(self.capacity)
            .is_none_or(|whole| wanted <= whole);
        let available = if is_possible { free.max(own) } else { own };
        let more = (wanted - reservation.granted).min(available);
        reservation.granted = reservation.granted + more;
        self.reserved = self.reserved + more;
        if reservation.granted < wanted {
            self.short.insert((slot.2, slot));
        } else {
            self.short.remove(&(slot.2, slot));
        }
        more
    }

    fn top_up(&mut self) {
        for (_, slot) in self.short.clone() {
            self.settle(slot, Rate(0));
        }
    }

    fn slots(&self, viewing: ViewingId) -> &[ReservationKey] {
        self.holders
            .get(&viewing)
            .map_or(&[], |holder| &holder.slots)
    }

    /// A reservation of one of `viewings` that has not used up its rate.
    fn in_credit(&self, viewings: &[ViewingId], now: Time) -> Option<ReservationKey> {
        let mut slots = viewings
            .iter()
            .flat_map(|viewing| self.slots(*viewing))
            .copied();
        slots.find(|slot| {
            self.reservations[slot].granted > Rate(0) && self.reservations[slot].bucket.is_free(now)
        })
    }

    pub fn has_credit(&self, viewings: &[ViewingId], now: Time) -> bool {
        self.in_credit(viewings, now).is_some()
    }

    /// Charges `bytes` to a reservation of one of `viewings`, if any is in credit.
    pub fn spend(&mut self, viewings: &[ViewingId], bytes: usize, now: Time) -> bool {
        let reservation = self
            .in_credit(viewings, now)
            .and_then(|slot| self.reservations.get_mut(&slot));
        reservation
            .map(|reservation| {
                reservation
                    .bucket
                    .spend(bytes, reservation.granted, BURST, now)
            })
            .is_some()
    }
}
