//! Signs reads of private S3-compatible buckets with AWS Signature Version 4.

use http::header::{self, HeaderName, InvalidHeaderValue};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use ring::{digest, hmac};

use super::keys::Credentials;
use crate::config::OriginSettings;
use crate::origin::client::Outgoing;
use crate::source::Error;
use crate::target::path_of;
use crate::text::hex;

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
    keys: &Credentials,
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
    let region = origin.s3_region.as_deref().unwrap_or_default();
    add_signature(&mut request, keys, region, Timestamp::now())
        .map_err(|error| Error::Unreachable(format!("cannot sign the request: {error}").into()))?;
    Ok(request)
}

fn sha256(text: &str) -> String {
    hex(digest::digest(&digest::SHA256, text.as_bytes()).as_ref())
}

/// Signs a request that has no query and no body. That is so small a part of SigV4 that it does not
/// pay to build the AWS SDK's twenty crates for it.
fn add_signature(
    request: &mut Outgoing<'_>,
    keys: &Credentials,
    region: &str,
    now: Timestamp,
) -> Result<(), InvalidHeaderValue> {
    let (authority, path) = request.url.split_at(path_start(&request.url));
    let host = match request.headers.get(header::HOST) {
        Some(host) => String::from_utf8_lossy(host.as_bytes()).into_owned(),
        None => authority.rsplit('/').next().unwrap_or_default().into(),
    };
    let (time, body_hash) = (now.strftime("%Y%m%dT%H%M%SZ").to_string(), sha256(""));
    // In the order of their names.
    let mut signed = vec![
        ("host", &host),
        ("x-amz-content-sha256", &body_hash),
        ("x-amz-date", &time),
    ];
    signed.extend(
        keys.session_token
            .iter()
            .map(|token| ("x-amz-security-token", token)),
    );
    let names = Vec::from_iter(signed.iter().map(|(name, _)| *name)).join(";");
    let lines = String::from_iter(
        signed
            .iter()
            .map(|(name, value)| format!("{name}:{value}\n")),
    );

    let (method, path) = (&request.method, if path.is_empty() { "/" } else { path });
    let canonical = format!("{method}\n{path}\n\n{lines}\n{names}\n{body_hash}");
    let scope = [&time[..8], region, "s3", "aws4_request"];
    let text = format!(
        "AWS4-HMAC-SHA256\n{time}\n{}\n{}",
        scope.join("/"),
        sha256(&canonical)
    );
    // Each HMAC is the key of the next.
    let mut signature = format!("AWS4{}", keys.secret_key).into_bytes();
    for message in scope.into_iter().chain([&*text]) {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &signature);
        signature = hmac::sign(&key, message.as_bytes()).as_ref().into();
    }

    let authorization = format!(
        "AWS4-HMAC-SHA256 Credential={}/{}, SignedHeaders={names}, Signature={}",
        keys.access_key,
        scope.join("/"),
        hex(&signature)
    );
    for (name, value) in signed
        .into_iter()
        .chain([("authorization", &authorization)])
    {
        request.headers.insert(name, value.parse()?);
    }
    Ok(())
}
