//! Keeps strangers, and web pages of other sites, away from the admin listener.

use std::net::IpAddr;

use http::uri::Authority;
use http::{Request, StatusCode, header};
use ring::digest::{SHA256, digest};

use super::Failure;
use crate::config::Secret;

pub fn check<B>(token: Option<&Secret>, request: &Request<B>) -> Result<(), Failure> {
    let header = |name: &str| {
        request
            .headers()
            .get(name)
            .map(|value| value.to_str().unwrap_or("?"))
    };
    let host = header(header::HOST.as_str());
    match token {
        Some(token) => {
            let credentials =
                header(header::AUTHORIZATION.as_str()).and_then(|value| value.split_once(' '));
            let given = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
            // Comparing digests takes a time that says nothing of the token.
            let hash = |text: &str| digest(&SHA256, text.trim().as_bytes());
            if given.is_none_or(|(_, given)| hash(given).as_ref() != hash(token.expose()).as_ref())
            {
                return Err(Failure(
                    StatusCode::UNAUTHORIZED,
                    "send the admin token as `Authorization: Bearer TOKEN`".into(),
                ));
            }
        }
        // A page can point its own host name at this machine, and so become the same site.
        None if !host.is_none_or(is_loopback) => {
            return Err(Failure(
                StatusCode::FORBIDDEN,
                "without admin_token, the host must be localhost or a loopback address".into(),
            ));
        }
        None => {}
    }
    let is_foreign = header("sec-fetch-site")
        .is_some_and(|site| !matches!(site, "same-origin" | "none"))
        || header(header::ORIGIN.as_str())
            .is_some_and(|origin| origin.split_once("://").map(|(_, site)| site) != host);
    if is_foreign && !request.method().is_safe() {
        return Err(Failure(
            StatusCode::FORBIDDEN,
            "a page of another site may not do this".into(),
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
