//! The `section!` macro, which turns one definition of a setting into its field, parser and docs.

use std::cmp::Ordering;

use super::Error;
use super::layers::SettingsLayer;
use super::value::Value;

/// A setting as it is defined. Absent texts are empty.
#[derive(Clone, Default)]
pub struct Definition {
    /// Dotted, as in `cache.size`.
    pub key: String,
    #[cfg(test)]
    pub doc: &'static str,
    pub default: &'static str,
    pub min: &'static str,
    pub max: &'static str,
}

impl Definition {
    /// The key of this section's field `name`.
    pub fn key_of(&self, name: &str) -> String {
        match self.key.as_str() {
            "" => name.to_owned(),
            section => format!("{section}.{name}"),
        }
    }

    /// Checks that `value` lies within `min` and `max`.
    pub fn check<T: Value + PartialOrd>(
        &self,
        value: &T,
        layer: &SettingsLayer,
    ) -> Result<(), Error> {
        let beyond =
            |bound, side| T::parse(bound).is_ok_and(|b| value.partial_cmp(&b) == Some(side));
        if beyond(self.min, Ordering::Less) {
            return Err(layer.reject(&self.key, format!("must be at least {}", self.min)));
        }
        if beyond(self.max, Ordering::Greater) {
            return Err(layer.reject(&self.key, format!("must be at most {}", self.max)));
        }
        Ok(())
    }
}

/// A field of a section: a single setting, or a section in its turn.
pub trait Field: Sized {
    /// The settings at and below `this`.
    fn definitions(this: Definition) -> Vec<Definition>;

    fn take(this: &Definition, layer: &SettingsLayer) -> Result<Self, Error>;

    /// The TOML of each setting, in the order of [`Field::definitions`].
    fn values(&self) -> Vec<Option<String>>;
}

impl<T: Value> Field for T {
    fn definitions(this: Definition) -> Vec<Definition> {
        vec![this]
    }

    fn take(this: &Definition, layer: &SettingsLayer) -> Result<Self, Error> {
        match layer.get(&this.key) {
            Some(raw) => {
                T::read(raw).map_err(|problem| layer.invalid(&this.key, problem, T::SECRET))
            }
            None => T::parse(this.default)
                .map_err(|problem| layer.reject(&this.key, format!("is missing: {problem}"))),
        }
    }

    fn values(&self) -> Vec<Option<String>> {
        vec![self.to_toml()]
    }
}

/// Defines a struct of settings. A field is `name: Type = default, min bound, max bound;`, where
/// all after the type is optional and written as in `proxy.toml`. Fields in a closing `and` block
/// are not settings, and start empty.
macro_rules! section {
    (
        $(#[$section_doc:meta])*
        pub struct $section:ident {$(
            $(#[doc = $doc:literal])*
            $name:ident: $type:ty $(= $default:literal)? $(, min $min:literal $(, max $max:literal)?)?;
        )+}
        $(and {$($(#[$other_doc:meta])* $other:ident: $other_type:ty;)+})?
    ) => {
        $(#[$section_doc])*
        #[derive(Clone, Debug, PartialEq)]
        pub struct $section {
            $($(#[doc = $doc])* pub $name: $type,)+
            $($($(#[$other_doc])* pub $other: $other_type,)+)?
        }

        const _: () = {
            use $crate::config::schema::{Definition, Field};
            use $crate::config::{Error, layers::SettingsLayer};

            $(fn $name(section: &Definition) -> Definition {
                Definition {
                    key: section.key_of(stringify!($name)),
                    #[cfg(test)]
                    doc: concat!($($doc),*),
                    default: concat!($($default)?),
                    min: concat!($($min)?),
                    max: concat!($($($max)?)?),
                }
            })+

            impl Field for $section {
                fn definitions(this: Definition) -> Vec<Definition> {
                    [$(<$type>::definitions($name(&this))),+].concat()
                }

                fn take(this: &Definition, layer: &SettingsLayer) -> Result<Self, Error> {
                    Ok(Self {
                        $($name: {
                            let field = $name(this);
                            let value = <$type as Field>::take(&field, layer)?;
                            $(
                                debug_assert!(<$type as $crate::config::value::Value>::parse(concat!($min)).is_ok());
                                field.check(&value, layer)?;
                            )?
                            value
                        },)+
                        $($($other: Default::default(),)+)?
                    })
                }

                fn values(&self) -> Vec<Option<String>> {
                    [$(self.$name.values()),+].concat()
                }
            }
        };
    };
}
pub(super) use section;

/// The settings of `S`, in the order of their definition.
pub fn definitions<S: Field>() -> Vec<Definition> {
    S::definitions(Definition::default())
}

/// Reads `S` from `layer`, with defaults for what that lacks.
pub fn read<S: Field>(layer: &SettingsLayer) -> Result<S, Error> {
    S::take(&Definition::default(), layer)
}

/// `settings` as TOML, with a comment for each that is unset.
pub fn to_toml<S: Field>(settings: &S) -> String {
    let mut toml = String::new();
    let mut current = "";
    for (definition, value) in definitions::<S>().iter().zip(settings.values()) {
        let (section, name) = definition
            .key
            .split_once('.')
            .unwrap_or(("", &definition.key));
        if section != current {
            toml += &format!("\n[{section}]\n");
            current = section;
        }
        toml += &match value {
            Some(value) => format!("{name} = {value}\n"),
            None => format!("# {name} is not set\n"),
        };
    }
    toml
}
