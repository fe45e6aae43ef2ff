//! Tells the operator of films that a link with a rate cannot budget.

use super::fetch::Answer;
use crate::cache::ObjectHandle;
use crate::media::{Medium, has_extension};
use crate::named::Named;
use crate::notice::warn_once;
use crate::source::Source;

const LEAST_FILM: u64 = 1 << 20;

/// A shorter file in a format of parts may belong to a manifest that has not been read. There would be
/// a line for each.
const LEAST_FILM_IN_PART_FORMAT: u64 = 32 << 20;

fn is_film(path: &str, length: Option<u64>) -> bool {
    let may_be_part = has_extension(path, &["aac", "cmfa", "cmfv", "m4s", "ts"]);
    let least = if may_be_part {
        LEAST_FILM_IN_PART_FORMAT
    } else {
        LEAST_FILM
    };
    length.is_none_or(|length| length >= least)
}

pub fn note_untimed(file: &ObjectHandle) {
    let path = file.key().path();
    if file.length().is_some() && is_film(path, file.length()) {
        let problem = "its bitrate cannot be read, so bandwidth is reserved from each viewer's measured usage";
        warn_once(path, problem);
    }
}

pub fn note_uncacheable(path: &str, answer: &Answer) {
    if let Answer::Relayed(reply, status) = answer
        && let Some(reason) = status.detail.map(Named::name)
        && reply.status.is_success()
        && Medium::of(path, &reply.headers) != Medium::Other
        && is_film(path, reply.length)
    {
        let problem =
            format_args!("it is not cacheable ({reason}), so it reserves no link bandwidth");
        warn_once(path, problem);
    }
}
