//! Gathers the layers into [`Settings`], and prints those back as TOML.

use std::path::{Path, PathBuf};
use std::{env, fmt};

use config::{Map, Value, ValueKind};

use super::LinkRate;
use super::layers::{SettingsLayer, parse_toml};
use super::names::fold;
use super::schema::{self, Field};
use super::{Error, OriginSettings, PathSettings, Settings};
use crate::input::read_small_file;
use crate::units::Rate;

/// A link rate below this has probably lost its unit.
const LEAST_LIKELY_LINK: Rate = Rate(10_000);

const DEFAULT_FILE: &str = "proxy.toml";

impl Settings {
    /// Reads `file` (or `./proxy.toml`, if there is one), the environment, and `flags`, which are
    /// dotted keys with their values.
    pub fn load(file: Option<&Path>, flags: &[(&str, String)]) -> Result<Self, Error> {
        let default = Self::default_file();
        let file = file.or(default.as_deref());
        let text = match file {
            Some(path) => read_small_file(path).map_err(|cause| Error::Unreadable {
                path: path.into(),
                cause,
            })?,
            None => String::new(),
        };
        let variables: Vec<_> = env::vars_os()
            .map(|(name, text)| (name.to_string_lossy().into(), text.to_string_lossy().into()))
            .collect();
        Self::from_sources(
            &file.map_or(DEFAULT_FILE.into(), Path::to_string_lossy),
            &text,
            &variables,
            flags,
        )
    }

    /// `./proxy.toml`, if there is one. A dangling link is a file that someone meant to be read.
    pub fn default_file() -> Option<PathBuf> {
        let path = PathBuf::from(DEFAULT_FILE);
        path.symlink_metadata().is_ok().then_some(path)
    }

    /// The defaults with `flags` over them, whatever files and variables there are.
    pub fn from_flags(flags: &[(&str, String)]) -> Result<Self, Error> {
        Self::from_sources(DEFAULT_FILE, "", &[], flags)
    }

    pub fn from_sources(
        file_name: &str,
        file: &str,
        variables: &[(String, String)],
        flags: &[(&str, String)],
    ) -> Result<Self, Error> {
        let keys = keys::<Self>();
        let mut table = parse_toml(file_name, file)?;
        let origins = take_origins(file_name, &mut table, variables)?;
        let (environment, warnings) = SettingsLayer::from_variables(variables, &keys);
        let layer = SettingsLayer::stack([
            SettingsLayer::from_table(file_name, table, &keys)?,
            environment,
            SettingsLayer::from_flags(flags, &keys)?,
        ]);
        let mut settings = Self {
            origins,
            warnings,
            ..schema::read(&layer)?
        };
        settings.check(&layer)?;
        settings
            .warnings
            .extend(settings.fleet.doubt(settings.link.rate).map(String::from));
        let unused_proxy = unused_proxy(&settings, variables);
        settings.warnings.extend(unused_proxy);
        if let LinkRate::Fixed(rate) = settings.link.rate
            && rate < LEAST_LIKELY_LINK
        {
            let bits = rate.0;
            let warning =
                format!("link.rate is only {bits} bit/s; did you mean {bits}k or {bits}M?");
            settings.warnings.push(warning);
        }
        Ok(settings)
    }
}

/// A variable that an unrelated program needs must not decide where strata connects, so it is only named.
fn unused_proxy(settings: &Settings, variables: &[(String, String)]) -> Option<String> {
    let names_proxy = |name: &str| {
        ["https_proxy", "http_proxy", "all_proxy"].contains(&&*name.to_ascii_lowercase())
    };
    let (name, _) = variables
        .iter()
        .find(|(name, value)| names_proxy(name) && !value.is_empty())
        .filter(|_| settings.upstream.proxy.is_none())?;
    Some(format!(
        "{name} is set, but strata does not use it; set upstream.proxy to reach origins through a proxy"
    ))
}

impl Settings {
    /// The keys whose values differ in `other`. Secrets that are set in both count as the same.
    pub fn differences(&self, other: &Self) -> impl Iterator<Item = String> {
        let values = self.values().into_iter().zip(other.values());
        keys::<Self>()
            .into_iter()
            .zip(values)
            .filter(|(_, (own, other))| own != other)
            .map(|(key, _)| key)
    }
}

fn keys<S: Field>() -> Vec<String> {
    schema::definitions::<S>()
        .into_iter()
        .map(|definition| definition.key)
        .collect()
}

/// Removes the `[[origins]]` tables from `file`, and reads them.
fn take_origins(
    file_name: &str,
    file: &mut Map<String, Value>,
    variables: &[(String, String)],
) -> Result<Vec<OriginSettings>, Error> {
    take_tables((file_name, file), ORIGINS, |place, mut table| {
        let paths = take_tables((place, &mut table), PATHS, |place, table| {
            PathSettings::read(&SettingsLayer::from_table(
                place,
                table,
                &keys::<PathSettings>(),
            )?)
        })?;
        let layer = SettingsLayer::from_table(place, table, &keys::<OriginSettings>())?;
        Ok(OriginSettings {
            paths,
            ..OriginSettings::read(&layer, variables)?
        })
    })
}

/// An array of tables, as the file and messages name it.
struct TableArray {
    key: &'static str,
    heading: &'static str,
    item: &'static str,
    required: &'static str,
}

const ORIGINS: &TableArray = &TableArray {
    key: "origins",
    heading: "[[origins]]",
    item: "origin",
    required: "url",
};

const PATHS: &TableArray = &TableArray {
    key: "paths",
    heading: "[[origins.paths]]",
    item: "path",
    required: "pattern",
};

/// Removes an `array` from the table at `place`, and hands each of its tables to `read`.
fn take_tables<T>(
    (place, parent): (&str, &mut Map<String, Value>),
    array: &TableArray,
    read: impl Fn(&str, Map<String, Value>) -> Result<T, Error>,
) -> Result<Vec<T>, Error> {
    let TableArray {
        key,
        heading,
        item,
        required,
    } = array;
    let syntax = |place: &str, problem| Error::Syntax {
        place: place.into(),
        problem,
    };
    let mut spellings = parent.extract_if(|name, _| fold(name) == *key);
    let tables = match (spellings.next(), spellings.next()) {
        (None, _) => Vec::new(),
        (Some((_, value)), None) => match value.kind {
            ValueKind::Array(tables) => tables,
            _ => vec![value],
        },
        // Their order in the file is lost, and it decides which of them a request goes by.
        (Some(_), Some(_)) => {
            return Err(syntax(place, format!("spell every {heading} the same way")));
        }
    };
    let read = |(number, table): (usize, Value)| {
        let place = format!("{place}, {item} {number}");
        let ValueKind::Table(table) = table.kind else {
            let problem = format!("expected an {heading} table with a {required}");
            return Err(syntax(&place, problem));
        };
        read(&place, table).map_err(|error| match error {
            Error::Unset { .. } => syntax(&place, error.to_string()),
            placed => placed,
        })
    };
    (1..).zip(tables).map(read).collect()
}

/// The settings in force as a valid `proxy.toml`, with secrets hidden.
impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&schema::to_toml(self))?;
        for origin in &self.origins {
            write!(f, "\n{}\n{}", ORIGINS.heading, schema::to_toml(origin))?;
            for path in &origin.paths {
                write!(f, "\n{}\n{}", PATHS.heading, schema::to_toml(path))?;
            }
        }
        Ok(())
    }
}
