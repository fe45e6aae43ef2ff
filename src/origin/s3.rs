//! Signs reads of private S3-compatible buckets with AWS Signature Version 4.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode,
};
use aws_sigv4::sign::v4::SigningParams;
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::Reply;
use crate::config::{OriginSettings, Secret};
use crate::media::has_extension;
use crate::source::Error;
use crate::target::path_of;

/// S3 checks the signature against the key with exactly these bytes escaped.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'/');

/// The longest error document that is read, in bytes.
const MAX_ERROR: usize = 16 * 1024;

/// How many names `path` has, unless it ends in a slash.
fn depth(path: &str) -> usize {
    let path = percent_decode_str(path).decode_utf8_lossy();
    let names = path.split('/').filter(|name| !name.is_empty()).count();
    if path.ends_with('/') { 0 } else { names }
}

/// Whether `path` at `origin` may be an object. A bucket's own URL would list its keys.
pub fn may_name_object(origin: &OriginSettings, path: &str) -> bool {
    // A bare endpoint takes the first name as the bucket. A bucket's own host has it in front.
    let mut hosts = origin
        .url
        .domain()
        .into_iter()
        .chain(origin.host_header.as_deref());
    let may_have_bucket = origin.url.path() != "/" || hosts.any(|host| host.contains(".s3"));
    depth(path) >= if may_have_bucket { 1 } else { 2 }
}

/// Whether a successful reply for `url` describes a bucket. A host's name does not tell whether a
/// single name there is a bucket or a key, but an object has an ETag and a listing is XML.
fn is_listing(url: &str, headers: &HeaderMap) -> bool {
    let path = &url[path_start(url)..];
    let content_type = headers.get(header::CONTENT_TYPE).map(HeaderValue::as_bytes);
    let is_xml = content_type
        .is_some_and(|own| own.starts_with(b"application/xml") || own.starts_with(b"text/xml"));
    depth(path) < 2
        && (!headers.contains_key(header::ETAG) || is_xml && !has_extension(path, &["xml", "mpd"]))
}

fn path_start(url: &str) -> usize {
    let third_slash = url.match_indices('/').nth(2);
    third_slash.map_or(url.len(), |(at, _)| at)
}

/// Adds the signature to `headers`, and returns the URL that it is for. The viewer's query and
/// `x-amz-*` headers are dropped: they could turn a read into another operation.
pub fn sign(
    origin: &OriginSettings,
    method: &Method,
    url: &str,
    headers: &mut HeaderMap,
) -> Result<String, Error> {
    let foreign = headers
        .keys()
        .filter(|name| name.as_str().starts_with("x-amz-"));
    for name in foreign
        .cloned()
        .chain([header::AUTHORIZATION])
        .collect::<Vec<_>>()
    {
        headers.remove(name);
    }
    // A URL parser would take a backslash in the key for a slash.
    let url = path_of(url);
    let path = path_start(url);
    let key: Vec<u8> = percent_decode_str(&url[path..]).collect();
    let url = format!("{}{}", &url[..path], percent_encode(&key, ESCAPED));
    add_signature(origin, method, &url, headers)
        .map_err(|error| Error::Unreachable(format!("cannot sign the request: {error}").into()))?;
    Ok(url)
}

/// Keeps listings from viewers. A bucket's refusal may quote the access key and the session token, so
/// only its code goes on.
pub async fn screen(method: &Method, url: &str, mut reply: Reply) -> Result<Reply, Error> {
    if reply.status.is_success() && method != Method::OPTIONS && is_listing(url, &reply.headers) {
        return Err(Error::Listing);
    }
    if !matches!(reply.status.as_u16(), 400 | 401 | 403) {
        return Ok(reply);
    }
    let body = reply.body.collect(MAX_ERROR).await?.unwrap_or_default();
    let text = String::from_utf8_lossy(&body);
    let code = text
        .split_once("<Code>")
        .and_then(|(_, rest)| rest.split('<').next());
    Err(Error::Bucket(
        reply.status,
        code.unwrap_or("no code").into(),
    ))
}

fn add_signature(
    origin: &OriginSettings,
    method: &Method,
    url: &str,
    headers: &mut HeaderMap,
) -> Result<(), Box<dyn std::error::Error>> {
    let identity = Credentials::new(
        origin.s3_access_key.as_deref().unwrap_or_default(),
        origin.s3_secret_key.as_ref().map_or("", Secret::expose),
        origin
            .s3_session_token
            .as_ref()
            .map(|token| token.expose().into()),
        None,
        "strata",
    )
    .into();
    let mut settings = SigningSettings::default();
    settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
    settings.percent_encoding_mode = PercentEncodingMode::Single;
    settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    let parameters = SigningParams::builder()
        .identity(&identity)
        .region(origin.s3_region.as_deref().unwrap_or_default())
        .name("s3")
        .time(SystemTime::now())
        .settings(settings)
        .build()?;
    let host = origin.host_header.as_deref().map(|host| ("host", host));
    let request = SignableRequest::new(
        method.as_str(),
        url,
        host.into_iter(),
        SignableBody::empty(),
    )?;
    let (signature, _) = aws_sigv4::http_request::sign(request, &parameters.into())?.into_parts();
    for (name, value) in signature.headers() {
        headers.insert(HeaderName::try_from(name)?, value.parse()?);
    }
    Ok(())
}
