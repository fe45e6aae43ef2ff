//! A newcomer's application to the link, and which rungs of their ladder they are shown.

use std::time::Duration;

use super::outlook::{CacheView, Outlook, Place, Rendition};
use super::player::Choice;
use crate::link::{Admission, AdmissionRequest, Link, Offer, Shortage};
use crate::media::manifest::Codecs;
use crate::time::Time;
use crate::units::Rate;

/// A player climbs to a rung only once it has seen about this many times its bitrate.
const CLIMBING_THROUGHPUT: f64 = 1.5;

/// The answer to an [`Application`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Admitted(Admitted),
    /// Even its lowest rung exceeds the whole link, so it gets what is left over.
    Download,
    Refused(Shortage),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Admitted {
    /// For each rung, whether the viewer may play it.
    pub shown: Vec<bool>,
    /// The rung that has been reserved.
    pub reserved: usize,
}

impl Admitted {
    /// The highest rung that the viewer may play.
    pub fn best(&self) -> usize {
        self.shown.iter().rposition(|shown| *shown).unwrap_or(0)
    }
}

/// It holds all that the cache has to say, so that it can be decided under the link's lock.
pub struct Application {
    pub(super) request: AdmissionRequest,
    /// The bitrate and the codecs of each rung.
    pub(super) rungs: Vec<(Rate, Codecs)>,
    pub(super) choice: Choice,
    pub(super) may_lower: bool,
    /// Whether it can be kept off a rung later on, so that the rung need not be hidden.
    pub(super) is_steerable: bool,
}

/// What each rung of `ladder` needs with its audio, for a viewer at `place`.
pub fn offers<R: Rendition>(
    ladder: &[R],
    choice: Choice,
    place: Place,
    cache: &impl CacheView<R>,
) -> Vec<Offer> {
    let outlook = |rendition: &R| Outlook::of(rendition, place, cache);
    let outlooks: Vec<_> = ladder.iter().map(outlook).collect();
    let mut reach = Duration::ZERO;
    if choice == Choice::Player {
        reach = outlooks
            .iter()
            .fold(reach, |far, own| far.max(own.cached_until));
    }
    let offer = |(rung, own): (&R, &Outlook)| {
        let audio = rung.audio().map(|audio| outlook(&audio));
        let audio = audio.iter().flat_map(|audio| audio.needs(Duration::ZERO));
        Offer::new(own.needs(reach).chain(audio))
    };
    ladder.iter().zip(&outlooks).map(offer).collect()
}

impl Application {
    /// What it takes for the viewer to be admitted at all.
    pub fn least_rate(&self) -> Rate {
        self.least_offer().rate()
    }

    /// What it takes for the viewer to be shown every rung.
    pub fn highest_rate(&self) -> Rate {
        if self.is_steerable {
            return self.least_rate();
        }
        let rates = self.request.offers.iter().map(Offer::rate);
        rates.max().unwrap_or_default()
    }

    fn least_offer(&self) -> &Offer {
        let offers = &self.request.offers;
        let cheapest = offers.iter().min_by_key(|offer| offer.rate());
        let least = if self.may_lower {
            cheapest
        } else {
            offers.last()
        };
        least.expect("a ladder has a rung")
    }

    /// Whether a verdict had better wait until the link has been measured.
    pub fn is_premature(&self, link: &Link, now: Time) -> bool {
        link.is_measuring_for(self.least_offer(), now)
    }

    /// Whether every rung that the link could ever carry would be shown.
    pub fn fits_in_full(&self, link: &Link) -> bool {
        let Admission::Admitted(fits) = link.assess(&self.request, self.may_lower) else {
            return false;
        };
        let mut rungs = fits.iter().zip(&self.request.offers);
        self.is_steerable || rungs.all(|(fits, offer)| *fits || !link.could_carry(offer.rate()))
    }

    /// Decides on it, and reserves a rung if it is admitted.
    pub fn decide(&self, link: &mut Link, now: Time) -> Verdict {
        let mut fits = match link.assess(&self.request, self.may_lower) {
            Admission::Admitted(fits) => fits,
            Admission::TooLarge => return Verdict::Download,
            Admission::Refused(shortage) => return Verdict::Refused(shortage),
        };
        let floor = match self.floor(&fits, link) {
            Ok(floor) => floor,
            Err(verdict) => return verdict,
        };
        let offers = &self.request.offers;
        if link.is_saving_data {
            for (fits, offer) in fits.iter_mut().zip(offers) {
                *fits &= offer.rate() <= offers[floor].rate();
            }
        }
        let shown = self.shown(&fits, floor, link);
        let mut playable = (0..fits.len())
            .filter(|rung| fits[*rung] && shown[*rung] && link.could_carry(offers[*rung].rate()));
        let reserved = match self.choice {
            Choice::Once => playable.next_back(),
            // The player may start on any that it is shown, and be unable to leave it.
            _ if !self.is_steerable => playable.max_by_key(|rung| offers[*rung].rate()),
            _ => playable.find(|rung| self.is_same_video(*rung, floor)),
        };
        let reserved = reserved.unwrap_or(floor);
        link.admit(&self.request, &offers[reserved].needs, now);
        Verdict::Admitted(Admitted { shown, reserved })
    }

    fn is_same_video(&self, one: usize, other: usize) -> bool {
        self.rungs[one].1.video == self.rungs[other].1.video
    }

    /// The cheapest rung that fits and that the player is sure to decode. All players decode H.264.
    /// Without it, one rung of every video codec must fit, and the dearest of those is the floor.
    fn floor(&self, fits: &[bool], link: &Link) -> Result<usize, Verdict> {
        let rate = |rung: &usize| self.request.offers[*rung].rate();
        let has_h264 = self.rungs.iter().any(|(_, codecs)| codecs.is_h264());
        let mut floors = Vec::new();
        for (rung, (_, codecs)) in self.rungs.iter().enumerate() {
            if has_h264 && !codecs.is_h264() || !link.could_carry(rate(&rung)) {
                continue;
            }
            let family = (0..fits.len()).filter(|other| self.is_same_video(rung, *other));
            let cheapest = family.rev().filter(|other| fits[*other]).min_by_key(rate);
            floors.push(cheapest.ok_or(Verdict::Refused(Shortage::Link))?);
        }
        floors.into_iter().max_by_key(rate).ok_or(Verdict::Download)
    }

    /// A rung that is hidden stays so for the whole film, so few are.
    fn shown(&self, fits: &[bool], floor: usize, link: &Link) -> Vec<bool> {
        let offers = &self.request.offers;
        // On a busy link, a player that started below a cached rung would never climb to it.
        let starts_at_floor = self.choice == Choice::Player
            && self.may_lower
            && offers[floor].is_partly_cached
            && !link.has_spare(self.rungs[floor].0.scaled(CLIMBING_THROUGHPUT));
        let is_shown = |rung: usize| {
            let rate = offers[rung].rate();
            if rung < floor {
                fits[rung] && !(starts_at_floor && rate > offers[floor].rate())
            } else {
                fits[rung] || self.is_steerable && !link.is_saving_data && link.could_carry(rate)
            }
        };
        let mut shown: Vec<bool> = (0..fits.len()).map(is_shown).collect();
        // The player may be able to decode only one of the combinations of codecs.
        for (rung, (_, codecs)) in self.rungs.iter().enumerate() {
            let mut all = self.rungs.iter().zip(&shown);
            let is_offered = all.any(|((_, other), shown)| *shown && other == codecs);
            shown[rung] |= !is_offered;
        }
        shown
    }
}
