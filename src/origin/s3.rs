//! Signs reads of private S3-compatible buckets with AWS Signature Version 4.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode,
};
use aws_sigv4::sign::v4::SigningParams;
use http::header::{self, HeaderName};
use http::{HeaderMap, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use url::Url;

use crate::config::{OriginSettings, Secret};
use crate::source::Error;

/// S3 checks the signature against the key with exactly these bytes escaped.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'/');

/// Whether `path` under `base` can only be an object. A bucket's own URL would list its keys.
pub fn names_object(base: &Url, path: &str) -> bool {
    let path = percent_decode_str(path).decode_utf8_lossy();
    // A bare endpoint takes the first name as the bucket; a bucket's own host has it in front.
    let has_bucket = base.path() != "/" || base.domain().is_some_and(|host| host.contains(".s3"));
    let names = path.split('/').filter(|name| !name.is_empty()).count();
    !path.ends_with('/') && names >= if has_bucket { 1 } else { 2 }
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
    let signed = Url::parse(url).map_err(Into::into).and_then(|mut url| {
        let key: Vec<u8> = percent_decode_str(url.path()).collect();
        url.set_path(&percent_encode(&key, ESCAPED).to_string());
        url.set_query(None);
        add_signature(origin, method, url.as_str(), headers).map(|()| url.into())
    });
    signed.map_err(|error| Error::Unreachable(format!("cannot sign the request: {error}").into()))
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
