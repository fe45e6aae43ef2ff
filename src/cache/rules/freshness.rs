//! How long a response may be reused (RFC 9111, section 4.2; RFC 5861).

use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::directives::delta_seconds;
use super::{Directives, date, members, unchanged_for};
use crate::media::{ContentKind, Liveness};
use crate::time::Time;

/// The longest lifetime guessed from `Last-Modified`.
const LONGEST_GUESS: Duration = Duration::from_secs(24 * 60 * 60);

/// No live playlist is given a lifetime as long as this.
const NEVER_LIVE: Duration = Duration::from_secs(600);

/// The operator's choices for responses that do not say.
#[derive(Clone, Copy)]
pub struct Lifetimes {
    pub media: Duration,
    pub error: Duration,
    /// `None` sets no limit.
    pub stale_if_error: Option<Duration>,
}

/// The times in a response's life.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Freshness {
    /// When its age was zero.
    pub born: Time,
    pub expires: Time,
    /// Whether strata chose the lifetime, for want of one from the origin.
    pub guessed: bool,
    /// Whether the origin forbids serving it stale.
    strict: bool,
    /// For how many seconds past its lifetime the origin allows each use.
    stale_while_revalidate: u64,
    stale_if_error: u64,
    /// Whether the origin has said `stale-if-error=0`, rather than nothing.
    #[serde(default)]
    forbids_stale_if_error: bool,
    /// Whether it is media or a finished manifest, with the whole of strata's guess. Format 1 does not say.
    #[serde(default)]
    pub is_settled: Option<bool>,
}

/// What a stored response is good for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usability {
    Usable,
    /// Usable while it is revalidated in the background.
    Grace,
    /// The same, because only a guess has run out.
    PastGuess,
    Stale,
    /// Fresh, but not enough so for this request.
    Declined,
}

impl Usability {
    pub fn is_usable(self) -> bool {
        matches!(self, Self::Usable | Self::Grace | Self::PastGuess)
    }
}

impl Freshness {
    /// `asked` and `received` are the times of the exchange that brought the response.
    pub fn new(
        status: StatusCode,
        headers: &HeaderMap,
        kind: ContentKind,
        (asked, received): (Time, Time),
        lifetimes: Lifetimes,
    ) -> Self {
        let directives = Directives::of_response(headers);
        let sent = date(headers, header::DATE).map_or(received, |date| {
            Time(0) + date.duration_since(UNIX_EPOCH).unwrap_or_default()
        });
        // `Date` has whole seconds, so a smaller difference says nothing.
        let apparent_age = Duration::from_secs((received - sent).as_secs());
        let age = members(headers, header::AGE)
            .next()
            .and_then(delta_seconds)
            .unwrap_or_default();
        let born = (received - apparent_age).min(asked - age);

        let stated = stated_lifetime(&directives, headers, sent);
        let lifetime = stated.unwrap_or_else(|| guess(status, headers, kind, lifetimes));
        let seconds = |duration: Option<Duration>| duration.unwrap_or_default().as_secs();
        Self {
            born,
            expires: born + lifetime,
            guessed: stated.is_none(),
            strict: directives.no_cache
                || directives.must_revalidate
                || directives.proxy_revalidate
                || directives.s_maxage.is_some()
                    && directives
                        .stale_while_revalidate
                        .or(directives.stale_if_error)
                        .is_none(),
            stale_while_revalidate: seconds(directives.stale_while_revalidate),
            stale_if_error: seconds(directives.stale_if_error),
            forbids_stale_if_error: directives.stale_if_error == Some(Duration::ZERO),
            is_settled: Some(status == StatusCode::OK && kind == ContentKind::Media),
        }
    }

    pub fn lifetime(&self) -> Duration {
        self.expires - self.born
    }

    pub fn with_lifetime(self, lifetime: Duration) -> Self {
        Self {
            expires: self.born + lifetime,
            ..self
        }
    }

    /// Whether it can ever be served without asking the origin.
    pub fn is_reusable(&self, now: Time) -> bool {
        self.is_within(Duration::from_secs(self.stale_while_revalidate), now)
    }

    /// Whole seconds of freshness left.
    pub fn ttl(&self, now: Time) -> i64 {
        (self.expires - now).as_secs() as i64 - (now - self.expires).as_secs_f64().ceil() as i64
    }

    pub fn standing(&self, request: &Directives, now: Time) -> Usability {
        let declined = request.no_cache
            || request.max_age.is_some_and(|most| now - self.born > most)
            || request
                .min_fresh
                .is_some_and(|least| self.expires - now < least);
        match declined {
            true if now < self.expires => Usability::Declined,
            true => Usability::Stale,
            false if self.is_within(request.max_stale.unwrap_or_default(), now) => {
                Usability::Usable
            }
            false if self.is_reusable(now) => Usability::Grace,
            false if self.is_only_a_guess() => Usability::PastGuess,
            false => Usability::Stale,
        }
    }

    /// Whether the end of its lifetime is no reason to think that it has changed.
    pub fn is_only_a_guess(&self) -> bool {
        let is_settled = self.is_settled.unwrap_or(self.lifetime() >= NEVER_LIVE);
        self.guessed && is_settled && !self.strict && !self.lifetime().is_zero()
    }

    /// Whether it may stand in for an origin that has failed. `default` is for how long past its
    /// lifetime, where neither the origin nor the operator has said.
    pub fn covers_error(
        &self,
        request: &Directives,
        lifetimes: Lifetimes,
        default: Duration,
        now: Time,
    ) -> bool {
        let is_stated = self.stale_if_error > 0 || self.forbids_stale_if_error;
        let own = is_stated.then(|| Duration::from_secs(self.stale_if_error));
        let allowed = own.max(lifetimes.stale_if_error).unwrap_or(default);
        self.is_within(allowed.max(request.stale_if_error.unwrap_or_default()), now)
    }

    fn is_within(&self, staleness: Duration, now: Time) -> bool {
        now < self.expires || !self.strict && now < self.expires + staleness
    }
}

fn stated_lifetime(directives: &Directives, headers: &HeaderMap, sent: Time) -> Option<Duration> {
    if directives.no_cache {
        return Some(Duration::ZERO);
    }
    directives.s_maxage.or(directives.max_age).or_else(|| {
        headers.get(header::EXPIRES)?;
        // An invalid date is in the past (section 5.3).
        let expires =
            date(headers, header::EXPIRES).and_then(|at| at.duration_since(UNIX_EPOCH).ok());
        Some(Time(0) + expires.unwrap_or_default() - sent)
    })
}

/// Section 4.2.2. A manifest starts with the shortest lifetime, until its body shows what it is.
fn guess(
    status: StatusCode,
    headers: &HeaderMap,
    kind: ContentKind,
    lifetimes: Lifetimes,
) -> Duration {
    let tenth = unchanged_for(headers).map(|time| (time / 10).min(LONGEST_GUESS));
    match (status.as_u16(), kind) {
        (200, ContentKind::Media) => lifetimes.media,
        (200, ContentKind::Hls | ContentKind::Dash) => Liveness::SHORTEST.min(lifetimes.media),
        (404 | 410, _) => tenth.unwrap_or(lifetimes.error).min(lifetimes.error),
        _ => tenth.unwrap_or_default(),
    }
}

#[cfg(test)]
mod tests {
    use super::super::headers;
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const LIFETIMES: Lifetimes = Lifetimes {
        media: HOUR,
        error: Duration::ZERO,
        stale_if_error: None,
    };
    const NOW: Time = Time(1 << 50);

    fn freshness(lines: &[(&'static str, &str)]) -> Freshness {
        Freshness::new(
            StatusCode::OK,
            &headers(lines),
            ContentKind::Media,
            (NOW, NOW),
            LIFETIMES,
        )
    }

    #[test]
    fn age_counts_against_the_lifetime() {
        assert_eq!(
            freshness(&[("cache-control", "max-age=60"), ("age", "50, 0")]).ttl(NOW),
            10
        );
        assert_eq!(
            freshness(&[("cache-control", "max-age=60"), ("age", "-5")]).ttl(NOW),
            60
        );
        assert_eq!(freshness(&[("expires", "0")]).ttl(NOW), 0);
        assert_eq!(freshness(&[]).ttl(NOW), 3600);
    }

    #[test]
    fn must_revalidate_outranks_every_allowance() {
        let (request, later) = (Directives::default(), NOW + Duration::from_secs(5));
        let lenient = freshness(&[("cache-control", "max-age=1, stale-while-revalidate=9")]);
        assert_eq!(lenient.standing(&request, later), Usability::Grace);
        assert!(lenient.covers_error(&request, LIFETIMES, HOUR, later));
        let strict = freshness(&[(
            "cache-control",
            "max-age=1, stale-while-revalidate=9, must-revalidate",
        )]);
        assert_eq!(strict.standing(&request, later), Usability::Stale);
        assert!(!strict.covers_error(&request, LIFETIMES, HOUR, later));
    }
}
