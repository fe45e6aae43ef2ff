//! Keeps a bucket's listings and credentials from viewers.

use http::{HeaderMap, HeaderValue, Method, header};
use percent_encoding::percent_decode_str;

use super::sign::path_start;
use crate::media::has_extension;
use crate::origin::Reply;
use crate::source::Error;
use crate::target::path_of;

/// The longest error document that is read, in bytes.
const MAX_ERROR: usize = 16 * 1024;

/// How many names `path` has, unless it ends in a slash.
fn depth(path: &str) -> usize {
    let path = percent_decode_str(path).decode_utf8_lossy();
    let names = path.split('/').filter(|name| !name.is_empty()).count();
    if path.ends_with('/') { 0 } else { names }
}

/// Whether `path` may be an object. A folder's URL would list its keys. Whether a single name is a
/// bucket or a key depends on how the server is addressed, which only its reply shows.
pub fn may_name_object(path: &str) -> bool {
    depth(path) > 0
}

/// Whether a successful reply for `url` describes a bucket. A host's name does not tell whether a
/// single name there is a bucket or a key, but an object has an ETag and a listing is XML.
fn is_listing(url: &str, headers: &HeaderMap) -> bool {
    let path = path_of(&url[path_start(url)..]);
    let content_type = headers.get(header::CONTENT_TYPE).map(HeaderValue::as_bytes);
    let is_xml = content_type
        .is_some_and(|own| own.starts_with(b"application/xml") || own.starts_with(b"text/xml"));
    depth(path) < 2
        && (!headers.contains_key(header::ETAG) || is_xml && !has_extension(path, &["xml", "mpd"]))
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
