//! What viewers and origins send over HTTP.

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::sync::LazyLock;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::NOW;
use crate::cache::rules::{
    self, Directives, Freshness, Lifetimes, ReplyRange, Validator, VarySelector,
};
use crate::config::{Access, Settings};
use crate::gateway::check_link;
use crate::http::{HttpConfig, plain_request};
use crate::media::cmcd::Cmcd;
use crate::media::packed::{QualitySelector, split_target};
use crate::media::{ContentKind, text};
use crate::origin::{credential_lines, has_credentials};
use crate::source::RangeSpec;
use crate::target::{clean_target, path_of, split_query};

pub fn ranges(input: &[u8]) {
    if let Some(one) = RangeSpec::parse_one(input) {
        assert_eq!(RangeSpec::parse_all(input), Some(vec![one]));
    }
    for spec in RangeSpec::parse_all(input).unwrap_or_default() {
        for length in [0, 1, 1000, u64::MAX] {
            assert!(
                spec.resolve(length)
                    .is_none_or(|range| range.start < range.end && range.end <= length)
            );
        }
    }
}

/// Lines that serve as the headers of both a request and its reply.
pub fn headers(input: &[u8]) {
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((
            HeaderName::from_bytes(name).ok()?,
            HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?,
        ))
    };
    let headers: HeaderMap = input
        .split(|byte| *byte == b'\n')
        .filter_map(header)
        .collect();
    let hour = Duration::from_secs(3600);
    let lifetimes = Lifetimes {
        media: hour,
        error: hour,
        stale_if_error: Some(hour),
    };
    let directives = Directives::of(&headers);
    for status in [
        StatusCode::OK,
        StatusCode::PARTIAL_CONTENT,
        StatusCode::NOT_FOUND,
    ] {
        let freshness = Freshness::new(
            status,
            &headers,
            ContentKind::of("/a", &headers),
            (NOW, NOW),
            lifetimes,
        );
        black_box((
            freshness.standing(&directives, NOW + hour),
            freshness.covers_error(&directives, lifetimes, Duration::MAX, NOW + hour),
            freshness.ttl(NOW),
        ));
        black_box(rules::storable(&headers, status, &headers, false).is_ok());
        for portion in [None, Some(10)]
            .into_iter()
            .flat_map(|length| ReplyRange::of(status, &headers, length))
        {
            assert!(portion.end.is_none_or(
                |end| portion.start <= end && portion.total.is_none_or(|total| end <= total)
            ));
        }
    }
    black_box((
        Cmcd::of(&headers, ""),
        (has_credentials(&headers), credential_lines(&headers)),
        (text::accepts_gzip(&headers), text::is_text("/a", &headers)),
        (
            rules::is_declared_public(&headers),
            rules::unchanged_for(&headers),
        ),
    ));
    black_box((
        Validator::of(&headers, true),
        rules::unsatisfied_length(&headers),
        VarySelector::new(&headers, &headers).variant(&headers),
    ));
}

/// A request's head as the short path reads it, and its target as routing does.
pub fn requests(input: &[u8]) {
    static SETUP: LazyLock<(Settings, HttpConfig)> = LazyLock::new(|| {
        let file = "trusted_proxies = ['127.0.0.0/8']
            [[origins]]
            url = 'http://origin.example'
            prefix = '/a/b'
            ignore_query = ['sig', 'utm_*']
            access = 'signed'
            link_secrets = ['a secret that is long enough to be taken']
            paths = [{ pattern = '/a/*/c*.mp4', bypass = true }]";
        let settings = Settings::from_sources("", file, &[], &[]).expect("they are valid");
        let rules = HttpConfig::new(&settings, 1).expect("it reads no file");
        (settings, rules)
    });
    let (origin, rules) = (&SETUP.0.origins[0], &SETUP.1);
    assert_eq!(origin.access, Access::Signed);
    black_box(plain_request::parse(input, Ipv4Addr::LOCALHOST.into(), rules).is_some());

    let text = String::from_utf8_lossy(input);
    let mut target = text.split(' ').nth(1).unwrap_or_default().to_owned();
    black_box(Cmcd::of(&HeaderMap::new(), &target));
    let Ok(token) = clean_target(&mut target) else {
        return;
    };
    assert!(path_of(&target).split('/').all(|name| name != ".."));
    assert!(check_link(origin, &target, token.as_deref()).is_err());
    let (path, query) = split_query(&target);
    black_box((origin.serves_path(path), origin.bypasses(path)));
    black_box((origin.key_parameters(query).count(), split_target(&target)));
    black_box((
        QualitySelector::parse(query).ok(),
        QualitySelector::hint(query),
    ));
}
