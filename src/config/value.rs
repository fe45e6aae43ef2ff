//! How a value of each type is read from its text and written as TOML.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use config::ValueKind;
use ipnet::IpNet;
use tracing::Level;
use url::Url;

use super::names::{fold, nearest};
use crate::units::{Rate, Share, Size};

/// The type of a setting. An error is the problem alone: the caller adds place, key and value.
pub trait Value: Sized {
    /// Whether the value must stay out of messages.
    const SECRET: bool = false;

    /// Whether a comma belongs to the value, and so does not separate those of a list.
    const HAS_COMMAS: bool = false;

    fn parse(text: &str) -> Result<Self, String>;

    /// The TOML that reads back as this value, or `None` if it is unset.
    fn to_toml(&self) -> Option<String>;

    /// Numbers and booleans go through their text, so that a file, a variable and a flag agree.
    fn read(raw: &ValueKind) -> Result<Self, String> {
        match raw {
            ValueKind::Array(_) | ValueKind::Table(_) => Err("expected a single value".into()),
            single => Self::parse(single.to_string().trim()),
        }
    }
}

/// A TOML string. Its escapes are JSON's.
pub fn quote(text: &(impl ToString + ?Sized)) -> String {
    serde_json::Value::from(text.to_string()).to_string()
}

/// The choice that `text` names.
pub fn choose<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(name, _)| fold(name) == fold(text));
    chosen.map(|&(_, choice)| choice).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        let nearest = nearest(text, names.iter().copied());
        let expected = format!("expected one of {}", names.join(", "));
        if fold(text).is_empty() {
            expected
        } else {
            format!("{expected}; did you mean {nearest}?")
        }
    })
}

/// Defines an enum whose variants are chosen by name.
macro_rules! choices {
    ($(#[$doc:meta])* pub enum $name:ident {
        $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)+
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)+
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $text,)+ })
            }
        }

        impl $crate::config::value::Value for $name {
            fn parse(text: &str) -> Result<Self, String> {
                $crate::config::value::choose(text, &[$(($text, Self::$variant)),+])
            }

            fn to_toml(&self) -> Option<String> {
                Some($crate::config::value::quote(self))
            }
        }
    };
}
pub(super) use choices;

/// Implements [`Value`] for types that TOML holds as the string their `Display` gives.
macro_rules! strings {
    ($($type:ty => $parse:expr,)+) => {$(
        impl Value for $type {
            fn parse(text: &str) -> Result<Self, String> {
                $parse(text).map_err(|problem| problem.to_string())
            }

            fn to_toml(&self) -> Option<String> {
                Some(quote(self))
            }
        }
    )+};
}

strings! {
    String => str::parse::<String>,
    Size => str::parse::<Size>,
    Rate => str::parse::<Rate>,
    Share => str::parse::<Share>,
    SocketAddr => parse_address,
    IpNet => parse_network,
    Url => parse_url,
}

macro_rules! integers {
    ($($type:ty),+) => {$(
        impl Value for $type {
            fn parse(text: &str) -> Result<Self, String> {
                text.replace('_', "")
                    .parse()
                    .map_err(|_| format!("expected a whole number from 0 to {}", Self::MAX))
            }

            fn to_toml(&self) -> Option<String> {
                Some(self.to_string())
            }
        }
    )+};
}

integers!(u32, u64, usize);

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let on = |ip: Ipv4Addr, port: &str| port.parse().map(|port| (ip, port).into()).ok();
    let text = text.to_lowercase();
    let address = match text.split_once(':') {
        None => on(Ipv4Addr::LOCALHOST, &text),
        Some(("localhost", port)) => on(Ipv4Addr::LOCALHOST, port),
        Some(("" | "*", port)) => on(Ipv4Addr::UNSPECIFIED, port),
        Some(_) => text.parse().ok(),
    };
    address.ok_or("expected an address like 127.0.0.1:8080 or [::]:8080, or a port up to 65535")
}

fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "expected an IP address, or a network like 10.0.0.0/8")
}

fn parse_url(text: &str) -> Result<Url, String> {
    if !text.contains("://") {
        return Err("expected a URL that starts with http:// or https://".into());
    }
    let url = Url::parse(text).map_err(|problem| problem.to_string())?;
    choose(url.scheme(), &[("http", ()), ("https", ())])?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("an origin URL cannot contain a user name or password".into());
    }
    if url.query().is_some() || url.fragment().is_some() {
        return Err("an origin URL cannot contain a query string or fragment".into());
    }
    Ok(url)
}

impl Value for bool {
    fn parse(text: &str) -> Result<Self, String> {
        match text.to_lowercase().as_str() {
            "yes" | "on" | "1" => Ok(true),
            "no" | "off" | "0" => Ok(false),
            text => choose(text, &[("true", true), ("false", false)]),
        }
    }

    fn to_toml(&self) -> Option<String> {
        Some(self.to_string())
    }
}

impl Value for Duration {
    fn parse(text: &str) -> Result<Self, String> {
        /// Keeps every deadline far from where `Instant` overflows.
        const LONGEST: Duration = Duration::from_secs(100 * 366 * 86_400);

        let implied_unit = if text.parse::<f64>().is_ok() { "s" } else { "" };
        match humantime::parse_duration(&format!("{}{implied_unit}", text.to_lowercase())) {
            Ok(duration) if duration <= LONGEST => Ok(duration),
            Ok(_) => Err("must be at most 100 years".into()),
            Err(_) => Err("expected a duration like 500ms, 30s, 5m, 1h or 7d".into()),
        }
    }

    fn to_toml(&self) -> Option<String> {
        Some(quote(&humantime::format_duration(*self)))
    }
}

impl Value for Level {
    fn parse(text: &str) -> Result<Self, String> {
        let levels = [
            ("error", Self::ERROR),
            ("warn", Self::WARN),
            ("info", Self::INFO),
            ("debug", Self::DEBUG),
            ("trace", Self::TRACE),
        ];
        choose(text, &levels)
    }

    fn to_toml(&self) -> Option<String> {
        Some(quote(&self.as_str().to_lowercase()))
    }
}

impl Value for PathBuf {
    fn parse(text: &str) -> Result<Self, String> {
        // No shell expands a tilde inside a file, and a folder named `~` is a trap to delete.
        match (text.strip_prefix("~/"), std::env::home_dir()) {
            (Some(rest), Some(home)) => Ok(home.join(rest)),
            _ if text.is_empty() => Err("expected a path".into()),
            _ => Ok(text.into()),
        }
    }

    fn to_toml(&self) -> Option<String> {
        Some(quote(&self.display()))
    }
}

/// An empty text leaves the setting unset.
impl<T: Value> Value for Option<T> {
    const SECRET: bool = T::SECRET;

    fn parse(text: &str) -> Result<Self, String> {
        (!text.is_empty()).then(|| T::parse(text)).transpose()
    }

    fn to_toml(&self) -> Option<String> {
        self.as_ref()?.to_toml()
    }
}

/// A TOML array, or items between commas as a variable must give them.
impl<T: Value> Value for Vec<T> {
    const SECRET: bool = T::SECRET;

    fn parse(text: &str) -> Result<Self, String> {
        let items = text.split(|c| c == ',' && !T::HAS_COMMAS).map(str::trim);
        items
            .filter(|item| !item.is_empty())
            .map(T::parse)
            .collect()
    }

    fn to_toml(&self) -> Option<String> {
        let items: Vec<_> = self.iter().filter_map(T::to_toml).collect();
        Some(format!("[{}]", items.join(", ")))
    }

    fn read(raw: &ValueKind) -> Result<Self, String> {
        match raw {
            ValueKind::Array(items) => items.iter().map(|item| T::read(&item.kind)).collect(),
            other => Self::parse(&String::read(other)?),
        }
    }
}

/// A token or key, which neither `Debug` nor `strata check` reveals.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

/// What is shown in the place of a secret.
pub const HIDDEN: &str = "<hidden>";

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HIDDEN)
    }
}

impl Value for Secret {
    const SECRET: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "" => Err("a secret cannot be empty".into()),
            // Output of `strata check` that is saved as proxy.toml must not set a known secret.
            HIDDEN => Err(
                "this is the placeholder that `strata check` prints; set the real secret".into(),
            ),
            _ => Ok(Self(text.to_owned())),
        }
    }

    fn to_toml(&self) -> Option<String> {
        Some(quote(HIDDEN))
    }
}
