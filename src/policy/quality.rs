//! Layers or versions? (Hartanto, Kangasharju, Reisslein and Ross, 2006, section 4.)

use crate::config::Preference;

/// The mixed heuristics rest on layers being smaller than all versions together. Where the measured
/// sizes miss that by more than this, they keep to versions.
const DEAREST_LAYERS: f64 = 1.5;

/// What is known of a title when a viewer asks for one of its qualities.
#[derive(Clone, Copy, Debug, Default)]
pub struct Situation {
    pub has_cached_layers: bool,
    /// The version of this quality is cached.
    pub has_version: bool,
    /// Whether a plan has chosen layers for the title, or versions.
    pub is_planned_as_layers: Option<bool>,
    /// A version of another quality is cached.
    pub has_other_version: bool,
    /// A version has been streamed uncached, and no layers have been since.
    pub was_asked_before: bool,
    /// The size of all layers over that of all versions.
    pub relative_size: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    Layers,
    /// And drop the versions that are cached.
    LayersInstead,
    Version,
    /// Stream it, but do not cache it.
    PassingVersion,
}

pub fn choose(preference: Preference, situation: Situation) -> Choice {
    match preference {
        _ if situation.is_planned_as_layers == Some(true) => Choice::Layers,
        _ if situation.is_planned_as_layers == Some(false) => Choice::Version,
        Preference::Layers => Choice::Layers,
        Preference::Versions => Choice::Version,
        _ if situation.relative_size > DEAREST_LAYERS || situation.has_version => Choice::Version,
        Preference::Mixed1 if situation.has_cached_layers || situation.has_other_version => {
            Choice::LayersInstead
        }
        Preference::Mixed1 => Choice::Version,
        Preference::Mixed2 if situation.has_cached_layers || situation.was_asked_before => {
            Choice::Layers
        }
        Preference::Mixed2 => Choice::PassingVersion,
    }
}

/// Whether a title's versions may be stored at all.
pub fn keeps_versions(preference: Preference, relative_size: f64) -> bool {
    choose(
        preference,
        Situation {
            relative_size,
            ..Situation::default()
        },
    ) != Choice::PassingVersion
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_heuristics_turn_to_layers_on_a_second_quality_and_a_second_request() {
        let first = Situation {
            relative_size: 1.0,
            ..Situation::default()
        };
        let choices = |situation| {
            [Preference::Mixed1, Preference::Mixed2].map(|preference| choose(preference, situation))
        };
        assert_eq!(choices(first), [Choice::Version, Choice::PassingVersion]);
        assert_eq!(
            choices(Situation {
                was_asked_before: true,
                ..first
            }),
            [Choice::Version, Choice::Layers]
        );
        assert_eq!(
            choices(Situation {
                has_other_version: true,
                ..first
            })[0],
            Choice::LayersInstead
        );
        assert_eq!(
            choices(Situation {
                was_asked_before: true,
                relative_size: 4.0,
                ..first
            }),
            [Choice::Version; 2]
        );
    }
}
