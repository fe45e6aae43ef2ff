//! The proof that two replies carry bytes of one version (RFC 9110, sections 8.8 and 15.3.7.3).

use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

use super::{date, text};
use crate::media::text::is_encoded;

/// Replies with equal validators and equal lengths may be combined.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Validator {
    etag: Option<String>,
    last_modified: Option<String>,
}

impl Validator {
    /// `None` when nothing in `headers` is strong enough. With `trust_date`, entity tags are
    /// ignored wherever there is a date.
    pub fn of(headers: &HeaderMap, trust_date: bool) -> Option<Self> {
        let etag = text(headers, header::ETAG)
            .filter(|tag| !tag.is_empty())
            .map(String::from);
        let last_modified = text(headers, header::LAST_MODIFIED).map(String::from);
        // A file may change twice within the second of its date (section 8.8.2.2).
        let dates = date(headers, header::LAST_MODIFIED).zip(date(headers, header::DATE));
        let date_is_strong = dates.is_some_and(|(modified, sent)| modified < sent);

        if is_encoded(headers) {
            None
        } else if trust_date && dates.is_some() {
            Some(Self {
                etag: None,
                last_modified,
            })
        } else if etag
            .as_ref()
            .is_some_and(|tag| !tag.starts_with("W/") && !tag.starts_with("w/"))
        {
            Some(Self {
                etag,
                last_modified: None,
            })
        } else {
            date_is_strong.then_some(Self {
                etag,
                last_modified,
            })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::headers;
    use super::*;

    const NOON: &str = "Sun, 06 Nov 1994 12:00:00 GMT";
    const NIGHT: &str = "Sun, 06 Nov 1994 23:00:00 GMT";

    #[test]
    fn weak_tags_and_young_dates_prove_nothing() {
        let of = |lines: &[_]| Validator::of(&headers(lines), false);
        assert_eq!(of(&[("etag", "W/\"a\"")]), None);
        assert_eq!(of(&[("last-modified", NOON), ("date", NOON)]), None);
        assert_eq!(of(&[("etag", "\"a\""), ("content-encoding", "gzip")]), None);
        assert!(of(&[("last-modified", NOON), ("date", NIGHT)]).is_some());
    }
}
