//! What players say of themselves in CMCD (CTA-5004), and what strata answers in CMSD (CTA-5006).

use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use percent_encoding::percent_decode_str;

use crate::link::LinkReport;
use crate::media::Medium;
use crate::origin::ClientRequest;
use crate::target::split_query;
use crate::units::Rate;

/// No player holds more than this.
const MAX_SLACK: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hints {
    pub is_present: bool,
    pub session: Option<String>,
    /// How long the player can do without what it asks for.
    pub slack: Option<Duration>,
}

impl Hints {
    /// Reads the headers, or else the query.
    pub fn of(incoming: &ClientRequest) -> Self {
        let names = incoming
            .headers
            .iter()
            .filter(|(name, _)| name.as_str().starts_with("cmcd-"));
        let mut pairs: Vec<String> = names
            .filter_map(|(_, value)| value.to_str().ok().map(String::from))
            .collect();
        let query = split_query(&incoming.target).1;
        let in_query = query
            .split('&')
            .filter_map(|parameter| parameter.strip_prefix("CMCD="));
        pairs.extend(in_query.map(|pairs| percent_decode_str(pairs).decode_utf8_lossy().into()));

        if pairs.is_empty() {
            return Self::default();
        }

        let pairs = || {
            pairs
                .iter()
                .flat_map(|pairs| pairs.split(','))
                .map(str::trim)
        };
        let value = |key| pairs().find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='));
        let time = |key| {
            value(key)?
                .parse()
                .ok()
                .map(|time| Duration::from_millis(time).min(MAX_SLACK))
        };
        // Startup and starvation mean now, whatever else is said.
        let is_urgent = pairs().any(|pair| pair == "su" || pair == "bs");
        Self {
            is_present: pairs().next().is_some(),
            session: value("sid").map(|session| session.trim_matches('"').into()),
            slack: if is_urgent {
                Some(Duration::ZERO)
            } else {
                time("dl").or_else(|| time("bl"))
            },
        }
    }
}

/// What strata knows of a response's content.
#[derive(Clone, Copy, Default)]
pub struct About {
    /// CMSD's letter for the kind of object.
    pub kind: char,
    pub duration: Option<Duration>,
    pub rate: Option<Rate>,
    pub is_live: bool,
}

impl About {
    pub fn kind_of(medium: Medium) -> char {
        match medium {
            Medium::Audio => 'a',
            Medium::Video => 'v',
            Medium::Other => 'o',
        }
    }

    /// The CMSD headers. With a `link`, they advise on the most that this viewer, who is `granted`
    /// so much already, can take from the origin.
    pub fn headers(self, link: Option<(LinkReport, Rate)>) -> HeaderMap {
        let mut fixed = format!(
            "ot={},st={}",
            self.kind,
            if self.is_live { 'l' } else { 'v' }
        );
        fixed.extend(
            self.duration
                .map(|duration| format!(",d={}", duration.as_millis())),
        );
        fixed.extend(self.rate.map(|rate| format!(",br={}", rate.0 / 1000)));
        let mut moving = String::from("\"strata\"");
        if let Some((
            LinkReport {
                free: Some(free),
                round_trip_ms,
                ..
            },
            granted,
        )) = link
        {
            let most = (free + granted.0) / 1000;
            moving += &format!(";rtt={round_trip_ms}");
            // A viewing that needs nothing from the link is not held back by it.
            moving.extend((granted > Rate(0)).then(|| format!(";etp={most};mb={most}")));
            moving.extend(
                self.rate
                    .filter(|rate| granted > Rate(0) && rate.0 > free + granted.0)
                    .map(|_| ";du"),
            );
        }
        let header = |(name, text): (&'static str, String)| {
            Some((name.parse().ok()?, HeaderValue::try_from(text).ok()?))
        };
        [("cmsd-static", fixed), ("cmsd-dynamic", moving)]
            .into_iter()
            .filter_map(header)
            .collect::<Vec<(http::HeaderName, _)>>()
            .into_iter()
            .collect()
    }
}
