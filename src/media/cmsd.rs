//! What strata tells players in Common Media Server Data (CMSD, CTA-5006).

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::Medium;
use crate::units::Rate;

/// What strata knows of a response's content.
#[derive(Clone, Copy)]
pub struct Cmsd {
    /// CMSD's letter for the type of object.
    object_type: char,
    duration: Option<Duration>,
    bitrate: Option<Rate>,
    is_live: bool,
}

/// What the link has for one viewer.
#[derive(Clone, Copy)]
pub struct LinkHeadroom {
    pub round_trip: Duration,
    /// A viewing that needs nothing from the link gets none.
    pub advice: Option<Advice>,
}

#[derive(Clone, Copy)]
pub struct Advice {
    pub throughput: Rate,
    pub max_bitrate: Rate,
}

impl Cmsd {
    pub fn manifest(is_live: bool) -> Self {
        Self {
            object_type: 'm',
            duration: None,
            bitrate: None,
            is_live,
        }
    }

    pub fn media(medium: Medium, duration: Duration, bitrate: Option<Rate>, is_live: bool) -> Self {
        Self {
            object_type: match medium {
                Medium::Audio => 'a',
                Medium::Video => 'v',
                Medium::Other => 'o',
            },
            duration: Some(duration),
            bitrate,
            is_live,
        }
    }

    /// With a `link`, the headers advise on the most that this viewer can take from the origin.
    pub fn headers(self, link: Option<LinkHeadroom>) -> HeaderMap {
        let header = |name, text: String| {
            let value = HeaderValue::try_from(text).expect("the text is ASCII");
            (HeaderName::from_static(name), value)
        };
        HeaderMap::from_iter([
            header("cmsd-static", self.static_value()),
            header("cmsd-dynamic", self.dynamic_value(link)),
        ])
    }

    pub fn static_value(self) -> String {
        let mut text = String::with_capacity(48);
        text.push_str("ot=");
        text.push(self.object_type);
        text.push_str(if self.is_live { ",st=l" } else { ",st=v" });
        if let Some(duration) = self.duration {
            push_number(&mut text, ",d=", duration.as_millis() as u64);
        }
        if let Some(bitrate) = self.bitrate {
            push_number(&mut text, ",br=", bitrate.0 / 1000);
        }
        text
    }

    pub fn dynamic_value(self, link: Option<LinkHeadroom>) -> String {
        let mut text = String::with_capacity(48);
        text.push_str("\"strata\"");
        let Some(link) = link else {
            return text;
        };
        push_number(&mut text, ";rtt=", link.round_trip.as_millis() as u64);
        if let Some(advice) = link.advice {
            push_number(&mut text, ";etp=", advice.throughput.0 / 1000);
            // Rounded up, since a player leaves out every rendition above it.
            push_number(&mut text, ";mb=", advice.max_bitrate.0.div_ceil(1000));
            if self.bitrate > Some(advice.throughput) {
                text.push_str(";du");
            }
        }
        text
    }
}

fn push_number(text: &mut String, key: &str, number: u64) {
    text.extend([key, itoa::Buffer::new().format(number)]);
}
