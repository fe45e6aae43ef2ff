//! The credentials of a bucket, which may be replaced while a film is playing.

use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use crate::config::{OriginSettings, Secret};
use crate::input::read_small_file;
use crate::notice::warn_once;
use crate::time::Time;

/// How often the credentials file is read, while it is in use.
const READ_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Profile {
    file: PathBuf,
    name: String,
}

#[derive(Clone)]
struct KeyState {
    keys: Credentials,
    profile: Option<Profile>,
    read_at: Time,
}

pub struct BucketKeys(Mutex<KeyState>);

#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub access_key: String,
    pub secret_key: String,
    pub session_token: Option<String>,
}

fn credentials(access: &str, secret: &str, token: Option<&str>) -> Credentials {
    Credentials {
        access_key: access.into(),
        secret_key: secret.into(),
        session_token: token.map(String::from),
    }
}

impl Profile {
    /// Blocks.
    fn read(&self) -> Result<Credentials, String> {
        let text = read_small_file(&self.file).map_err(|error| error.to_string())?;
        parse_credentials(&text, &self.name)
    }
}

pub fn parse_credentials(text: &str, profile: &str) -> Result<Credentials, String> {
    let heading = format!("[{profile}]");
    let lines = text.lines().map(str::trim);
    let section = lines.skip_while(|line| *line != heading).skip(1);
    let pairs = section.take_while(|line| !line.starts_with('['));
    let value = |wanted: &str| {
        let mut pairs = pairs.clone().filter_map(|line| line.split_once('='));
        let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
        Some(value.trim()).filter(|value| !value.is_empty())
    };
    let required = |name| value(name).ok_or(format!("it has no {name} under {heading}"));
    Ok(credentials(
        required("aws_access_key_id")?,
        required("aws_secret_access_key")?,
        value("aws_session_token"),
    ))
}

impl BucketKeys {
    /// Blocks.
    pub fn load(origin: &OriginSettings) -> Result<Self, String> {
        let profile = origin.s3_credentials_file.clone().map(|file| Profile {
            file,
            name: origin.s3_profile.clone().unwrap_or("default".into()),
        });
        let keys = match &profile {
            Some(profile) => profile.read()?,
            None => credentials(
                origin.s3_access_key.as_deref().unwrap_or_default(),
                origin.s3_secret_key.as_ref().map_or("", Secret::expose),
                origin.s3_session_token.as_ref().map(Secret::expose),
            ),
        };
        Ok(Self(Mutex::new(KeyState {
            keys,
            profile,
            read_at: Time::now(),
        })))
    }

    /// Takes on the keys of a reload.
    pub fn replace_by(&self, newer: &Self) {
        let state = newer.0.lock().clone();
        *self.0.lock() = state;
    }

    pub async fn current(&self) -> Credentials {
        self.no_older_than(READ_INTERVAL).await
    }

    /// A file that cannot be used, perhaps since it is being written, leaves the keys as they were.
    pub async fn no_older_than(&self, age: Duration) -> Credentials {
        let KeyState {
            profile, read_at, ..
        } = self.0.lock().clone();
        if let Some(profile) = profile.filter(|_| Time::now() - read_at >= age) {
            self.0.lock().read_at = Time::now();
            let file = profile.file.display().to_string();
            match spawn_blocking(move || profile.read()).await {
                Ok(Ok(keys)) => self.0.lock().keys = keys,
                Ok(Err(problem)) => warn_once(
                    &file,
                    format_args!(
                        "cannot reload the S3 keys, so the old ones stay in use: {problem}"
                    ),
                ),
                Err(_shutting_down) => {}
            }
        }
        self.0.lock().keys.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_profile_is_read() {
        let text = "[default]\r\naws_access_key_id=a\r\n# aws_session_token = old\r\n\
                    AWS_SECRET_ACCESS_KEY = b==\r\n[other]\naws_session_token = c\n";
        assert!(parse_credentials(text, "default") == Ok(credentials("a", "b==", None)));
        assert!(
            parse_credentials(text, "other").is_err() && parse_credentials(text, "absent").is_err()
        );
    }
}
