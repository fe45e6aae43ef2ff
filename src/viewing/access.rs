//! Who may read what: safe paths, strata's own expiring links, and the origin's consent.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use http::header;
use percent_encoding::percent_decode_str;
use ring::hmac;

use super::Denial;
use super::viewer::HASHER;
use crate::cache::CacheRequest;
use crate::config::{Access, OriginSettings, Secret};
use crate::media::packed::{PackedResource, QualitySelector, split_target};
use crate::target::{path_of, split_query};

/// A token travels in the query, or leads the path so that relative links keep it.
const QUERY_TOKEN: &str = "strata_token=";
const PATH_TOKEN: &str = "/~strata.";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkFault {
    #[error("needs a signature")]
    Unsigned,
    #[error("has a wrong signature")]
    Forged,
    #[error("has expired")]
    Expired,
}

pub fn decoded(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

/// Takes out of a target what is meant for strata, and returns the link's token if it had one.
/// Dot segments are refused: an origin would resolve them, and leave the prefix that was checked.
pub fn clean_target(target: &mut String) -> Result<Option<String>, Denial> {
    let mut token = None;
    if let Some(end) = target
        .strip_prefix(PATH_TOKEN)
        .and_then(|rest| rest.find('/'))
    {
        token = Some(
            target
                .drain(..PATH_TOKEN.len() + end)
                .skip(PATH_TOKEN.len())
                .collect(),
        );
    }
    let (path, query) = split_query(target);
    let bytes = Cow::from(percent_decode_str(path));
    // Some servers also end a name at a backslash or a semicolon.
    let mut names = bytes.split(|byte| matches!(byte, b'/' | b'\\' | b';'));
    if names.any(|name| matches!(name, b"." | b"..")) {
        return Err(Denial::DotSegment);
    }
    let is_own =
        |parameter: &&str| parameter.starts_with("CMCD=") || parameter.starts_with(QUERY_TOKEN);
    if query.split('&').any(|parameter| is_own(&parameter)) {
        let (own, others): (Vec<_>, Vec<_>) = query.split('&').partition(is_own);
        token = token.or(own
            .iter()
            .find_map(|own| own.strip_prefix(QUERY_TOKEN))
            .map(String::from));
        *target = if others.is_empty() {
            path.into()
        } else {
            format!("{path}?{}", others.join("&"))
        };
    }
    Ok(token)
}

/// The parameter of `target` that carries a token.
pub fn token_parameter(target: &str) -> Option<String> {
    split_query(target)
        .1
        .split('&')
        .find(|parameter| parameter.starts_with(QUERY_TOKEN))
        .map(String::from)
}

/// A link to a packed title's stream or ladder is good for all that strata makes of the title,
/// since redirects and playlists lead from one to another. This is the target that stands for them.
fn canonical(target: &str) -> Cow<'_, str> {
    let Some((folder, _, query)) = split_target(target) else {
        return target.into();
    };
    let others: Vec<&str> = QualitySelector::other_parameters(query).collect();
    format!(
        "{folder}{}{}{}",
        PackedResource::Stream,
        if others.is_empty() { "" } else { "?" },
        others.join("&")
    )
    .into()
}

/// What a link covers: the whole target, or with a `depth` the folder of that many names.
fn scope(target: &str, depth: usize) -> Option<&str> {
    if depth == 0 {
        return Some(target);
    }
    let (end, _) = path_of(target).match_indices('/').nth(depth)?;
    Some(&target[..=end])
}

fn key(secret: &Secret) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes())
}

fn message(expires: u64, depth: usize, scope: &str) -> String {
    format!("{expires}\n{depth}\n{scope}")
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs()
}

/// `target` with a token that is valid until `expires`; with `whole_folder`, for all that lies
/// beside and below it too. `None` if that folder would be the root.
pub fn sign_link(
    secret: &Secret,
    target: &str,
    expires: SystemTime,
    whole_folder: bool,
) -> Option<String> {
    let folders = path_of(target).matches('/').count().saturating_sub(1);
    let depth = if whole_folder {
        Some(folders).filter(|depth| *depth > 0)?
    } else {
        0
    };
    let expires = unix_seconds(expires);
    let signature = hmac::sign(
        &key(secret),
        message(expires, depth, scope(&canonical(target), depth)?).as_bytes(),
    );
    let token = format!("{expires}.{depth}.{}", BASE64.encode(signature));
    let separator = if target.contains('?') { '&' } else { '?' };
    Some(match whole_folder {
        true => format!("{PATH_TOKEN}{token}{target}"),
        false => format!("{target}{separator}{QUERY_TOKEN}{token}"),
    })
}

pub fn check_link(
    origin: &OriginSettings,
    target: &str,
    token: Option<&str>,
) -> Result<(), LinkFault> {
    if origin.access != Access::Signed {
        return Ok(());
    }
    let expires = verify(
        &origin.link_secrets,
        &canonical(target),
        token.ok_or(LinkFault::Unsigned)?,
    );
    match expires.ok_or(LinkFault::Forged)? > unix_seconds(SystemTime::now()) {
        true => Ok(()),
        false => Err(LinkFault::Expired),
    }
}

/// When a genuine token expires.
fn verify(secrets: &[Secret], target: &str, token: &str) -> Option<u64> {
    let mut fields = token.splitn(3, '.');
    let (expires, depth) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
    let signature = BASE64.decode(fields.next()?).ok()?;
    let message = message(expires, depth, scope(target, depth)?);
    let signs = |secret| hmac::verify(&key(secret), message.as_bytes(), &signature).is_ok();
    secrets.iter().any(signs).then_some(expires)
}

/// Where the origin has to agree to each viewing: a digest of all that it could judge by.
pub fn credentials(request: &CacheRequest) -> Option<u64> {
    let asks_origin = request.origin.settings.effective_access() == Access::Origin;
    asks_origin.then(|| {
        let incoming = &request.incoming;
        let values = |name| incoming.headers.get_all(name).iter().collect::<Vec<_>>();
        let headers = [header::AUTHORIZATION, header::COOKIE, header::REFERER].map(values);
        HASHER.hash_one((
            &incoming.target,
            headers,
            incoming.peer,
            incoming.headers.get("x-forwarded-for"),
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cleaned(target: &str) -> Option<(String, Option<String>)> {
        let mut target = target.to_owned();
        clean_target(&mut target).ok().map(|token| (target, token))
    }

    #[test]
    fn strata_s_own_parameters_leave_the_target() {
        assert_eq!(cleaned("/a?CMCD=bl%3D1&v=2"), Some(("/a?v=2".into(), None)));
        assert_eq!(
            cleaned("/a?strata_token=t"),
            Some(("/a".into(), Some("t".into())))
        );
        assert_eq!(
            cleaned("/~strata.t/a/b"),
            Some(("/a/b".into(), Some("t".into())))
        );
    }

    #[test]
    fn no_spelling_of_a_dot_segment_passes() {
        for target in [
            "/a/../b",
            "/a/%2e%2E/b",
            "/a%2f..%2fb",
            "/a/..;x/b",
            "/a/..%5cb",
            "/./a",
            "/a/..",
        ] {
            assert_eq!(cleaned(target), None, "{target}");
        }
        assert!(cleaned("/a..b/.well-known/c?d=../e").is_some());
    }
}
