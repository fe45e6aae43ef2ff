//! Signs reads of private S3-compatible buckets with AWS Signature Version 4.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode,
};
use aws_sigv4::sign::v4::SigningParams;
use http::header::{self, HeaderName};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::config::OriginSettings;
use crate::origin::client::Outgoing;
use crate::source::Error;
use crate::target::path_of;

/// S3 checks the signature against the key with exactly these bytes escaped.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'/');

pub fn path_start(url: &str) -> usize {
    let third_slash = url.match_indices('/').nth(2);
    third_slash.map_or(url.len(), |(at, _)| at)
}

/// An `x-amz-*` header could turn a read into another operation. And some servers, such as SeaweedFS,
/// check the signature against the host, port and prefix that forwarding headers name.
fn is_foreign(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.starts_with("x-amz-")
        || name.starts_with("x-forwarded-") && name != "x-forwarded-for"
        || matches!(name, "authorization" | "forwarded")
}

/// The viewer's query is dropped, since it could turn a read into another operation.
pub fn sign<'a>(
    origin: &OriginSettings,
    keys: Credentials,
    mut request: Outgoing<'a>,
) -> Result<Outgoing<'a>, Error> {
    let headers = &mut request.headers;
    for name in Vec::from_iter(headers.keys().filter(|name| is_foreign(name)).cloned()) {
        headers.remove(name);
    }
    // A URL parser would take a backslash in the key for a slash.
    let url = path_of(&request.url);
    let path = path_start(url);
    let key: Vec<u8> = percent_decode_str(&url[path..]).collect();
    request.url = format!("{}{}", &url[..path], percent_encode(&key, ESCAPED));
    add_signature(origin, keys, &mut request)
        .map_err(|error| Error::Unreachable(format!("cannot sign the request: {error}").into()))?;
    Ok(request)
}

fn add_signature(
    origin: &OriginSettings,
    keys: Credentials,
    Outgoing {
        method,
        url,
        headers,
        ..
    }: &mut Outgoing<'_>,
) -> Result<(), Box<dyn std::error::Error>> {
    let identity = keys.into();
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
    let host = headers
        .get(header::HOST)
        .map(|host| host.to_str())
        .transpose()?;
    let request = SignableRequest::new(
        method.as_str(),
        url.as_str(),
        host.map(|host| ("host", host)).into_iter(),
        SignableBody::empty(),
    )?;
    let (signature, _) = aws_sigv4::http_request::sign(request, &parameters.into())?.into_parts();
    for (name, value) in signature.headers() {
        headers.insert(HeaderName::try_from(name)?, value.parse()?);
    }
    Ok(())
}
