//! Gathers the layers into [`Settings`], and prints those back as TOML.

use std::path::Path;
use std::{env, fmt, fs};

use config::{Map, Value, ValueKind};

use super::LinkRate;
use super::layers::{SettingsLayer, parse_toml};
use super::schema::{self, Field};
use super::text::{decode_text, fold};
use super::{Error, OriginSettings, Settings};
use crate::units::Rate;

/// A link rate below this has probably lost its unit.
const LEAST_LIKELY_LINK: Rate = Rate(10_000);

const DEFAULT_FILE: &str = "proxy.toml";

impl Settings {
    /// Reads `file` (or `./proxy.toml`, if there is one), the environment, and `flags`, which are
    /// dotted keys with their values.
    pub fn load(file: Option<&Path>, flags: &[(&str, String)]) -> Result<Self, Error> {
        let default = Path::new(DEFAULT_FILE);
        // A dangling link is a file that someone meant to be read.
        let file = file.or_else(|| default.symlink_metadata().is_ok().then_some(default));
        let bytes = match file {
            Some(path) => fs::read(path).map_err(|cause| Error::Unreadable {
                path: path.into(),
                cause,
            })?,
            None => Vec::new(),
        };
        let variables: Vec<_> = env::vars_os()
            .map(|(name, text)| (name.to_string_lossy().into(), text.to_string_lossy().into()))
            .collect();
        Self::from_sources(
            &file.unwrap_or(default).to_string_lossy(),
            &bytes,
            &variables,
            flags,
        )
    }

    /// The defaults with `flags` over them, whatever files and variables there are.
    pub fn from_flags(flags: &[(&str, String)]) -> Result<Self, Error> {
        Self::from_sources(DEFAULT_FILE, &[], &[], flags)
    }

    pub(super) fn from_sources(
        file_name: &str,
        file: &[u8],
        variables: &[(String, String)],
        flags: &[(&str, String)],
    ) -> Result<Self, Error> {
        let keys = keys::<Self>();
        let mut table = parse_toml(file_name, &decode_text(file))?;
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
    let syntax = |place: &str, problem: &str| Error::Syntax {
        place: place.into(),
        problem: problem.into(),
    };
    let mut spellings = file.extract_if(|name, _| fold(name) == "origins");
    let tables = match (spellings.next(), spellings.next()) {
        (None, _) => Vec::new(),
        (
            Some((
                _,
                Value {
                    kind: ValueKind::Array(tables),
                    ..
                },
            )),
            None,
        ) => tables,
        (Some((_, single)), None) => vec![single],
        // Their order in the file is lost, and it decides which origin a request goes to.
        (Some(_), Some(_)) => {
            return Err(syntax(file_name, "spell every [[origins]] the same way"));
        }
    };

    let keys = keys::<OriginSettings>();
    let read = |(number, table): (usize, Value)| {
        let place = format!("{file_name}, origin {number}");
        let ValueKind::Table(table) = table.kind else {
            return Err(syntax(&place, "expected an [[origins]] table with a url"));
        };
        let layer = SettingsLayer::from_table(&place, table, &keys)?;
        OriginSettings::read(&layer, variables).map_err(|error| match error {
            Error::Unset { .. } => syntax(&place, &error.to_string()),
            placed => placed,
        })
    };
    (1..).zip(tables).map(read).collect()
}

/// The settings in force as a valid `proxy.toml`, with secrets hidden.
impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&schema::to_toml(self))?;
        self.origins
            .iter()
            .try_for_each(|origin| write!(f, "\n[[origins]]\n{}", schema::to_toml(origin)))
    }
}
