//! Turns a source into a response: whole, one range, or several (RFC 9110, section 14).

use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};

use super::body::Payload;
use super::conditions;
use crate::failures::Failure;
use crate::gateway::RequestContext;
use crate::media::text::is_encoded;
use crate::source::{CacheStatus, Chunk, Chunks, Error, RangeSpec, Source};

pub static CONTENT_MD5: HeaderName = HeaderName::from_static("content-md5");

/// A response that is ready to be sent.
pub struct PreparedResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub cache_status: CacheStatus,
    pub payload: Payload,
    /// The length of the whole content.
    pub size: Option<u64>,
    pub failure: Option<Failure>,
}

fn value(text: String) -> HeaderValue {
    HeaderValue::try_from(text).expect("the text is ASCII")
}

fn content_range(range: &Range<u64>, length: u64) -> String {
    let mut text = String::with_capacity(48);
    for (separator, number) in [("bytes ", range.start), ("-", range.end - 1), ("/", length)] {
        text.extend([separator, itoa::Buffer::new().format(number)]);
    }
    text
}

/// The satisfiable ranges. If any overlap they are merged, so no request can multiply the content.
fn resolve(specs: &[RangeSpec], length: u64) -> Vec<Range<u64>> {
    let asked: Vec<_> = specs
        .iter()
        .filter_map(|spec| spec.resolve(length))
        .collect();
    if asked.len() < 2 {
        return asked;
    }
    let mut merged = asked.clone();
    merged.sort_by_key(|range| range.start);
    merged.dedup_by(|next, last| {
        let overlaps = next.start < last.end;
        last.end = last.end.max(if overlaps { next.end } else { 0 });
        overlaps
    });
    if merged.len() < asked.len() {
        merged
    } else {
        asked
    }
}

/// Nothing is committed before the first bytes are in hand, so an error here can still be answered
/// properly or retried.
pub async fn prepare(
    context: &RequestContext,
    source: Box<dyn Source>,
) -> Result<PreparedResponse, Error> {
    let (request, mut headers) = (&context.incoming().headers, source.headers());
    let (status, size) = (source.status(), source.length());
    let bodiless = |status, headers| PreparedResponse {
        status,
        headers,
        cache_status: source.cache_status(&[]),
        payload: Payload::default(),
        size,
        failure: None,
    };
    if status.is_success()
        && let Some(status) = conditions::unmet(request, &headers)
    {
        headers.remove(header::CONTENT_TYPE);
        return Ok(bodiless(status, headers));
    }

    let takes_ranges = status == StatusCode::OK && !is_encoded(&headers);
    let is_ranged = takes_ranges && !context.ranges().is_empty();
    // ffmpeg would try to seek in a stream without end.
    if takes_ranges && size.is_some() {
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    }
    if context.incoming().method == Method::HEAD {
        headers.extend(size.map(|size| (header::CONTENT_LENGTH, size.into())));
        return Ok(bodiless(status, headers));
    }
    // No range of empty content can be written down, but a suffix of it is no error.
    let is_empty_suffix = size == Some(0)
        && context
            .ranges()
            .iter()
            .any(|spec| matches!(spec, RangeSpec::Suffix(1..)));
    let Some(length) = size.filter(|_| is_ranged && !is_empty_suffix) else {
        let whole = 0..size.unwrap_or(u64::MAX);
        let cache_status = source.cache_status(std::slice::from_ref(&whole));
        let payload = Payload::begun(source.read(whole), size).await?;
        return Ok(PreparedResponse {
            status,
            headers,
            cache_status,
            payload,
            size,
            failure: None,
        });
    };

    let ranges = resolve(context.ranges(), length);
    let cache_status = source.cache_status(&ranges);
    headers.remove(&CONTENT_MD5);
    let payload = match &ranges[..] {
        [] => {
            headers.insert(header::CONTENT_RANGE, value(format!("bytes */{length}")));
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
            headers.remove(header::CONTENT_TYPE);
            return Ok(bodiless(StatusCode::RANGE_NOT_SATISFIABLE, headers));
        }
        [range] => {
            headers.insert(header::CONTENT_RANGE, value(content_range(range, length)));
            Payload::begun(source.read(range.clone()), Some(range.end - range.start)).await?
        }
        _ => Box::pin(multipart(source.into(), ranges, length, &mut headers)).await?,
    };
    Ok(PreparedResponse {
        status: StatusCode::PARTIAL_CONTENT,
        headers,
        cache_status,
        payload,
        size,
        failure: None,
    })
}

/// Section 14.6. Each part is opened when its turn comes.
async fn multipart(
    source: Arc<dyn Source>,
    ranges: Vec<Range<u64>>,
    length: u64,
    headers: &mut HeaderMap,
) -> Result<Payload, Error> {
    let boundary = format!("{:032x}", fastrand::u128(..));
    let content_type = headers.insert(
        header::CONTENT_TYPE,
        value(format!("multipart/byteranges; boundary={boundary}")),
    );
    let content_type = content_type.as_ref().and_then(|value| value.to_str().ok());
    let content_type =
        content_type.map_or(String::new(), |value| format!("Content-Type: {value}\r\n"));
    let head = |range| {
        format!(
            "\r\n--{boundary}\r\n{content_type}Content-Range: {}\r\n\r\n",
            content_range(range, length)
        )
    };
    let parts: Vec<_> = ranges
        .iter()
        .map(|range| (head(range), range.clone()))
        .collect();
    let tail = format!("\r\n--{boundary}--\r\n");
    let total = parts
        .iter()
        .map(|(head, range)| head.len() as u64 + (range.end - range.start))
        .sum::<u64>()
        + tail.len() as u64;

    let text = |text: String| stream::iter([Ok(Chunk::Memory(text.into()))]);
    let parts =
        stream::iter(parts).flat_map(move |(head, range)| text(head).chain(source.read(range)));
    let mut chunks: Chunks = parts.chain(text(tail)).boxed();
    // The first part's head is always at hand; its first bytes are what may fail.
    let begun = [chunks.try_next().await?, chunks.try_next().await?];
    Ok(Payload::new(
        stream::iter(begun.into_iter().flatten().map(Ok))
            .chain(chunks)
            .boxed(),
        Some(total),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_overlapping_ranges_are_reordered_and_merged() {
        let ranges = |header: &str| resolve(&RangeSpec::parse_all(header.as_bytes()).unwrap(), 100);
        assert_eq!(ranges("bytes=50-59,0-9,200-"), [50..60, 0..10]);
        assert_eq!(
            ranges("bytes=50-59,0-9,5-20,0-"),
            [Range { start: 0, end: 100 }]
        );
    }
}
