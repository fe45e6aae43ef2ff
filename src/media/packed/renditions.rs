//! The audio and subtitle renditions in a master playlist (RFC 8216, section 4.3.4.1).

use std::fmt::Write;

use super::{HlsRendition, PackedManifest, PackedResource, TrackLabel};

/// What a master playlist says of the tracks that a viewer can choose from.
#[derive(Default)]
pub struct RenditionGroups {
    /// The `EXT-X-MEDIA` lines.
    pub lines: String,
    /// What ties a rung to them.
    pub attributes: String,
}

fn yes_or_no(holds: bool) -> &'static str {
    if holds { "YES" } else { "NO" }
}

/// The members of one group so far.
struct Group<'a> {
    /// Its `TYPE`, which is also its id.
    kind: &'static str,
    /// Stands in for the name of a track that has no label.
    noun: &'static str,
    names: Vec<String>,
    /// The language and the forced flag of those that a player may select by itself.
    selectable: Vec<(Option<&'a str>, bool)>,
}

impl<'a> Group<'a> {
    fn new(kind: &'static str, noun: &'static str) -> Self {
        Self {
            kind,
            noun,
            names: Vec::new(),
            selectable: Vec::new(),
        }
    }

    /// The start of the next member's line.
    fn add(&mut self, label: &'a TrackLabel, is_default: bool, is_forced: bool) -> String {
        let language = label.language.as_ref().map(|language| language.tag());
        // A quoted string has no escapes.
        let wanted = label
            .name
            .as_deref()
            .or(language)
            .unwrap_or(self.noun)
            .replace('"', "'");
        let (mut name, mut number) = (wanted.clone(), 1);
        while self.names.contains(&name) {
            number += 1;
            name = format!("{wanted} {number}");
        }
        // Section 4.3.4.1.1: a player must be able to tell those apart that it selects by itself.
        let is_selectable = is_default || !self.selectable.contains(&(language, is_forced));
        self.selectable.push((language, is_forced));
        let line = format!(
            "#EXT-X-MEDIA:TYPE={0},GROUP-ID=\"{0}\",NAME=\"{name}\"{1},DEFAULT={2},AUTOSELECT={3}",
            self.kind,
            language.map_or(String::new(), |tag| format!(",LANGUAGE=\"{tag}\"")),
            yes_or_no(is_default),
            yes_or_no(is_selectable),
        );
        self.names.push(name);
        line
    }
}

impl RenditionGroups {
    /// Empty if there is nothing to choose. `query` is added to each URL.
    pub fn of(manifest: &PackedManifest, query: &str) -> Self {
        let mut groups = Self::default();
        if manifest.alternate_audio.is_empty() && manifest.subtitles.is_empty() {
            return groups;
        }
        let uri = |rendition| format!(",URI=\"{}{query}\"", PackedResource::Playlist(rendition));
        let mut audio = Group::new("AUDIO", "Audio");
        for (track, entry) in manifest.audio_tracks().enumerate() {
            let mut line = audio.add(&entry.label, track == 0, false);
            if let Some(channels) = entry.format.aac_channels() {
                line += &format!(",CHANNELS=\"{channels}\"");
            }
            // Without a URI, it is the audio in the rungs.
            if !manifest.alternate_audio.is_empty() {
                line += &uri(HlsRendition::Audio(track));
            }
            let _infallible = writeln!(groups.lines, "{line}");
        }
        let mut subtitles = Group::new("SUBTITLES", "Subtitles");
        for (track, entry) in manifest.subtitles.iter().enumerate() {
            let _infallible = writeln!(
                groups.lines,
                "{},FORCED={}{}",
                subtitles.add(&entry.label, entry.is_default, entry.is_forced),
                yes_or_no(entry.is_forced),
                uri(HlsRendition::Subtitles(track)),
            );
        }
        for Group { kind, names, .. } in [audio, subtitles] {
            if !names.is_empty() {
                groups.attributes += &format!(",{kind}=\"{kind}\"");
            }
        }
        groups
    }
}
