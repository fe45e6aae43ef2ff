//! Raw values from a file, the environment or flags, each remembering where it was written.

use config::{Config, ConfigError, FileFormat, Format, Map, Source, Value, ValueKind};

use super::Error;
use super::names::{fold, nearest};
use super::value::{HIDDEN, quote};

const VARIABLE_PREFIX: &str = "STRATA_";

/// Raw values by folded key, so that every spelling of a key overrides every other.
#[derive(Clone, Debug, Default)]
pub struct SettingsLayer(Map<String, Value>);

impl SettingsLayer {
    /// The layer of a TOML table, whose settings must be among `keys`.
    pub fn from_table(
        place: &str,
        table: Map<String, Value>,
        keys: &[String],
    ) -> Result<Self, Error> {
        let mut layer = Self::default();
        layer.add_table(place, "", table, keys)?;
        Ok(layer)
    }

    pub fn from_flags(flags: &[(&str, String)], keys: &[String]) -> Result<Self, Error> {
        let mut layer = Self::default();
        for (key, text) in flags {
            layer.add("command line", key, text.as_str().into(), keys)?;
        }
        Ok(layer)
    }

    /// The layer of the `STRATA_*` variables, and a warning for each that names no setting. That
    /// is no error, because Kubernetes injects `STRATA_PORT` and the like for a service so named.
    pub fn from_variables(variables: &[(String, String)], keys: &[String]) -> (Self, Vec<String>) {
        let mut layer = Self::default();
        let mut warnings = Vec::new();
        // Compose and systemd pass on a variable that has no value as an empty one.
        for (name, text) in variables.iter().filter(|(_, text)| !text.is_empty()) {
            let Some(key) = name.strip_prefix(VARIABLE_PREFIX) else {
                continue;
            };
            match layer.add(name, key, text.as_str().into(), keys) {
                Ok(()) => {}
                Err(Error::Unknown { nearest, .. }) => warnings.push(format!(
                    "{name} is not a setting and is ignored; did you mean {}?",
                    variable_name(&nearest)
                )),
                Err(other) => warnings.push(other.to_string()),
            }
        }
        (layer, warnings)
    }

    /// One layer in which the later of `layers` override the earlier.
    pub fn stack(layers: impl IntoIterator<Item = Self>) -> Self {
        let builder = layers
            .into_iter()
            .fold(Config::builder(), |stack, layer| stack.add_source(layer));
        let merged = builder.build().and_then(|stack| stack.collect());
        Self(merged.expect("layers are in memory, and their keys are plain names"))
    }

    fn add_table(
        &mut self,
        place: &str,
        section: &str,
        table: Map<String, Value>,
        keys: &[String],
    ) -> Result<(), Error> {
        // Sorted, so that a file with two faults always reports the same one.
        let mut entries = Vec::from_iter(table);
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        for (name, value) in entries {
            let key = format!("{section}{name}");
            match value.kind {
                ValueKind::Table(table) => {
                    self.add_table(place, &format!("{key}."), table, keys)?;
                }
                raw => self.add(place, &key, raw, keys)?,
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        place: &str,
        key: &str,
        raw: ValueKind,
        keys: &[String],
    ) -> Result<(), Error> {
        let (place, folded) = (place.to_owned(), fold(key));
        let Some(known) = keys.iter().find(|known| fold(known) == folded) else {
            let nearest = nearest(key, keys.iter().map(String::as_str)).to_owned();
            return Err(Error::Unknown {
                place,
                key: key.to_owned(),
                nearest,
            });
        };
        if self.0.contains_key(&folded) {
            return Err(Error::Repeated {
                place,
                key: known.clone(),
            });
        }
        self.0.insert(folded, Value::new(Some(&place), raw));
        Ok(())
    }

    pub fn get(&self, key: &str) -> Option<&ValueKind> {
        self.0.get(&fold(key)).map(|value| &value.kind)
    }

    /// The error for `key` having this `problem`, which reads on from the key: "must be ...".
    pub fn reject(&self, key: &str, problem: impl Into<String>) -> Error {
        self.invalid(key, problem.into(), false)
    }

    /// Like [`SettingsLayer::reject`], for a value that may be `secret`.
    pub fn invalid(&self, key: &str, problem: String, secret: bool) -> Error {
        let key = key.to_owned();
        match self.0.get(&fold(&key)) {
            None => Error::Unset { key, problem },
            Some(value) => Error::Invalid {
                place: value.origin().unwrap_or_default().to_owned(),
                key,
                value: if secret {
                    HIDDEN.to_owned()
                } else {
                    show(&value.kind)
                },
                problem,
            },
        }
    }
}

impl Source for SettingsLayer {
    fn clone_into_box(&self) -> Box<dyn Source + Send + Sync> {
        Box::new(self.clone())
    }

    fn collect(&self) -> Result<Map<String, Value>, ConfigError> {
        Ok(self.0.clone())
    }
}

/// The variable that sets `key`.
fn variable_name(key: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", key.replace('.', "_").to_uppercase())
}

/// A raw value on one line, without the password that a URL may hold.
fn show(raw: &ValueKind) -> String {
    match raw {
        ValueKind::String(text) => match text.split_once("://").zip(text.rsplit_once('@')) {
            Some(((scheme, _), (_, rest))) => quote(&format!("{scheme}://{HIDDEN}@{rest}")),
            None => quote(text),
        },
        ValueKind::Array(items) => {
            let items: Vec<_> = items.iter().map(|item| show(&item.kind)).collect();
            format!("[{}]", items.join(", "))
        }
        ValueKind::Table(_) => "{...}".to_owned(),
        other => other.to_string(),
    }
}

/// Parses TOML, allowing spaces in the names of keys and tables, and any kind of space.
pub fn parse_toml(place: &str, text: &str) -> Result<Map<String, Value>, Error> {
    let parse = |text: &str| FileFormat::Toml.parse(None, text);
    let mend = |line| join_words(&plain_spaces(line));
    let join_all = || text.lines().map(mend).collect::<Vec<_>>().join("\n");
    parse(text)
        .or_else(|_| parse(&join_all()))
        .map_err(|error| {
            // Between the position and the reason stands the line itself, which may hold a secret.
            let message = error.to_string();
            let mut lines = message.lines();
            let position = lines.next().unwrap_or_default();
            let reasons = lines.filter(|line| {
                !line
                    .trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit())
                    .starts_with('|')
            });
            let problem = [position]
                .into_iter()
                .chain(reasons)
                .collect::<Vec<_>>()
                .join(": ");
            Error::Syntax {
                place: place.to_owned(),
                problem,
            }
        })
}

/// Text pasted from a web page has no-break spaces. Those in quotes are meant.
fn plain_spaces(line: &str) -> String {
    let (mut quote, mut is_escaped) = (None, false);
    let plain = |c: char| {
        match quote {
            None if c.is_whitespace() => return ' ',
            None if matches!(c, '"' | '\'') => quote = Some(c),
            Some(open) if c == open && !is_escaped => quote = None,
            _ => {}
        }
        is_escaped = quote == Some('"') && c == '\\' && !is_escaped;
        c
    };
    line.chars().map(plain).collect()
}

/// Turns `block size = 1` into `block_size = 1`, with every column where it was.
fn join_words(line: &str) -> String {
    let is_name = |c: char| c.is_ascii_alphanumeric() || " \t_-.[".contains(c);
    let end = line.find(|c| !is_name(c)).unwrap_or(line.len());
    let (name, rest) = line.split_at(end);
    if !rest.starts_with(['=', ']']) {
        return line.to_owned();
    }
    let words = name.trim_matches([' ', '\t', '[']);
    name.replacen(words, &words.replace([' ', '\t'], "_"), 1) + rest
}
