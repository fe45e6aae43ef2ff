//! strata's own expiring links.

use std::borrow::Cow;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use ring::hmac;

use crate::config::{Access, OriginSettings, Secret};
use crate::media::packed::{PackedResource, QualitySelector, split_target};
use crate::target::{PATH_TOKEN, QUERY_TOKEN, path_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SignatureError {
    #[error("needs a signature")]
    Unsigned,
    #[error("has an invalid signature")]
    Forged,
    #[error("has expired")]
    Expired,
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
    Some(if whole_folder {
        format!("{PATH_TOKEN}{token}{target}")
    } else {
        format!("{target}{separator}{QUERY_TOKEN}{token}")
    })
}

pub fn check_link(
    origin: &OriginSettings,
    target: &str,
    token: Option<&str>,
) -> Result<(), SignatureError> {
    if origin.access != Access::Signed {
        return Ok(());
    }
    let expires = verify(
        &origin.link_secrets,
        &canonical(target),
        token.ok_or(SignatureError::Unsigned)?,
    );
    if expires.ok_or(SignatureError::Forged)? <= unix_seconds(SystemTime::now()) {
        return Err(SignatureError::Expired);
    }
    Ok(())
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
