//! Keeps strangers, and web pages of other sites, away from the admin listener.

use std::net::IpAddr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::uri::Authority;
use http::{Request, StatusCode};
use ring::digest::{SHA256, digest};

use super::AdminError;
use crate::config::Secret;

fn header<'a, B>(request: &'a Request<B>, name: &str) -> Option<&'a str> {
    let value = request.headers().get(name);
    value.map(|value| value.to_str().unwrap_or("?"))
}

/// The bearer token, or the password that a browser has asked its user for (RFC 7617).
fn given_token<B>(request: &Request<B>) -> Option<String> {
    let (scheme, given) = header(request, "authorization")?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(given.into()),
        "basic" => {
            let pair = String::from_utf8(BASE64_STANDARD.decode(given.trim()).ok()?).ok()?;
            Some(pair.split_once(':')?.1.into())
        }
        _ => None,
    }
}

pub fn check<B>(token: Option<&Secret>, request: &Request<B>) -> Result<(), AdminError> {
    // Comparing digests takes a time that says nothing of the token.
    let hash = |text: &str| digest(&SHA256, text.trim().as_bytes());
    let is_given = |token: &Secret| {
        given_token(request)
            .is_some_and(|given| hash(&given).as_ref() == hash(token.expose()).as_ref())
    };
    match token {
        Some(token) if !is_given(token) => Err(AdminError(
            StatusCode::UNAUTHORIZED,
            "send the admin token as `Authorization: Bearer TOKEN`, or as the password".into(),
        )),
        // A page can point its own host name at this machine, and so become the same site.
        None if !header(request, "host").is_none_or(is_loopback) => Err(AdminError(
            StatusCode::FORBIDDEN,
            "without admin_token, the host must be localhost or a loopback address".into(),
        )),
        _ if request.method().is_safe() => Ok(()),
        _ => refuse_other_sites(request),
    }
}

pub fn refuse_other_sites<B>(request: &Request<B>) -> Result<(), AdminError> {
    let host = header(request, "host");
    let is_foreign = header(request, "sec-fetch-site")
        .is_some_and(|site| !matches!(site, "same-origin" | "none"))
        || header(request, "origin")
            .is_some_and(|origin| origin.split_once("://").map(|(_, site)| site) != host);
    if is_foreign {
        return Err(AdminError(
            StatusCode::FORBIDDEN,
            "cross-site requests to the admin API are not allowed".into(),
        ));
    }
    Ok(())
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}
