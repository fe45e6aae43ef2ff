//! Lets a web page read the headers that strata adds, if it may read the response at all.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::source::{CacheStatus, Outcome};

static CMSD_DYNAMIC: HeaderName = HeaderName::from_static("cmsd-dynamic");

pub fn expose_own(headers: &mut HeaderMap, status: CacheStatus) {
    if !headers.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN) {
        return;
    }
    match status.outcome {
        Outcome::Error => expose(headers, &["Retry-After", "Cache-Status"]),
        _ if headers.contains_key(&CMSD_DYNAMIC) => {
            expose(headers, &["CMSD-Static", "CMSD-Dynamic"])
        }
        _ => {}
    }
}

/// A `*` in the list does not stand for the `names`, since it counts only without credentials.
fn expose(headers: &mut HeaderMap, names: &[&str]) {
    let lines = headers.get_all(header::ACCESS_CONTROL_EXPOSE_HEADERS);
    let mut members: Vec<&[u8]> = lines
        .iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
        .collect();
    for name in names.iter().map(|name| name.as_bytes()) {
        if !members.iter().any(|known| known.eq_ignore_ascii_case(name)) {
            members.push(name);
        }
    }
    if let Ok(list) = HeaderValue::from_bytes(&members.join(&b", "[..])) {
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, list);
    }
}
