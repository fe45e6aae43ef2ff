//! HLS playlists and DASH manifests, as the tracks and parts that they describe.
//!
//! A manifest is never written back from what was understood of it. Leaving renditions out deletes
//! their spans of the original text, so everything else reaches the player as it came.

mod codecs;
mod dash;
mod hls;
mod links;
mod template;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

use url::Url;

use super::{ContentKind, Medium};
use crate::time::Time;
use crate::units::Rate;

pub use codecs::Codecs;
pub use links::{fingerprint, map_links};

/// A manifest beyond any of these limits passes through unread.
pub const MAX_MANIFEST_SIZE: usize = 8 << 20;
const MAX_RENDITIONS: usize = 512;
const MAX_PARTS: usize = 250_000;
const MAX_URL_BYTES: usize = 48 << 20;
const MAX_PART_DURATION: Duration = Duration::from_secs(48 * 3600);

/// Why a manifest is not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("it is larger than {} MiB", MAX_MANIFEST_SIZE >> 20)]
    TooLarge,
    #[error("it has more than {MAX_RENDITIONS} renditions")]
    TooManyRenditions,
    #[error("it has more than {MAX_PARTS} media segments, or {} MiB of segment URLs", MAX_URL_BYTES >> 20)]
    TooManyParts,
    #[error("its XML is nested too deeply")]
    TooDeep,
    #[error("it uses variables (EXT-X-DEFINE)")]
    Variables,
    #[error("it is not UTF-8 text")]
    NotText,
    #[error("it is malformed, or lists no media")]
    Malformed,
}

#[derive(Debug, Default)]
pub struct Manifest {
    pub is_live: bool,
    /// It is live, but only ever gains parts.
    pub is_event: bool,
    pub renditions: Vec<Rendition>,
    /// For each period of an MPD, the sets of video, or else of audio.
    ladder_sets: Vec<Vec<AdaptationSet>>,
}

/// An adaptation set: where the text has it, and its renditions from the lowest up.
#[derive(Clone, Debug)]
struct AdaptationSet {
    span: Range<usize>,
    members: Vec<usize>,
}

/// One track.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rendition {
    pub medium: Medium,
    /// The peak rate that the manifest declares. In HLS it includes the audio.
    pub bandwidth: Option<Rate>,
    /// The mean rate, where HLS declares that too.
    pub average_bandwidth: Option<Rate>,
    pub codecs: Codecs,
    /// Whether a player picks it, among others, by the throughput that it finds.
    pub is_rung: bool,
    /// Renditions that are declared apart, but counted in its `bandwidth`.
    pub includes: Vec<usize>,
    /// The HLS playlist that lists its parts, if this manifest does not.
    pub playlist: Option<Url>,
    /// Initialisation data.
    pub init_segments: Vec<Url>,
    /// What else it names, and a player may ask for: keys, session data and partial segments.
    pub extras: Vec<Url>,
    pub parts: Vec<ManifestPart>,
    /// The sizes and durations of its fragments, where the manifest gives byte ranges.
    pub intervals: Vec<(u64, Duration)>,
    /// Where the manifest's text offers it.
    spans: Vec<Range<usize>>,
}

/// One file of a track. Consecutive byte ranges of a file are one part.
#[derive(Clone, Debug, PartialEq)]
pub struct ManifestPart {
    pub url: Url,
    pub duration: Duration,
    /// Its place in a live stream, which stays the same from one version of the manifest to the next.
    pub number: u64,
}

/// What is left of the limits.
struct RemainingLimits {
    parts: usize,
    url_bytes: usize,
    /// What to report, should the parse end early.
    failure: Unreadable,
}

impl RemainingLimits {
    /// `None`, which ends the parse, unless `holds`.
    fn require(&mut self, holds: bool, failure: Unreadable) -> Option<()> {
        if !holds {
            self.failure = failure;
        }
        holds.then_some(())
    }

    /// Resolves a reference, and counts it.
    fn url(&mut self, base: &Url, reference: &str) -> Option<Url> {
        let mut url = base.join(reference.trim()).ok()?;
        url.set_fragment(None);
        let length = url.as_str().len();
        self.require(
            self.parts > 0 && self.url_bytes >= length,
            Unreadable::TooManyParts,
        )?;
        self.parts -= 1;
        self.url_bytes -= length;
        Some(url)
    }
}

impl Rendition {
    fn add_part(&mut self, part: ManifestPart, size: Option<u64>) -> Option<()> {
        (part.duration <= MAX_PART_DURATION).then_some(())?;
        self.intervals
            .extend(size.map(|size| (size, part.duration)));
        match self.parts.last_mut() {
            Some(last) if last.url == part.url => last.duration += part.duration,
            _ => self.parts.push(part),
        }
        Some(())
    }

    fn add_init_segment(&mut self, url: Url) {
        if self.init_segments.last() != Some(&url) {
            self.init_segments.push(url);
        }
    }
}

impl Manifest {
    /// Reads the manifest at `url`. `now` places the parts of a live DASH stream.
    pub fn parse(
        kind: ContentKind,
        bytes: &[u8],
        url: &Url,
        now: Time,
    ) -> Result<Self, Unreadable> {
        if bytes.len() > MAX_MANIFEST_SIZE {
            return Err(Unreadable::TooLarge);
        }
        let text = str::from_utf8(bytes).map_err(|_| Unreadable::NotText)?;
        let mut allowance = RemainingLimits {
            parts: MAX_PARTS,
            url_bytes: MAX_URL_BYTES,
            failure: Unreadable::Malformed,
        };
        let manifest = match kind {
            ContentKind::Hls => hls::parse(text, url, &mut allowance),
            ContentKind::Dash => dash::parse(text, url, now, &mut allowance),
            _ => None,
        };
        let manifest = manifest.ok_or(allowance.failure)?;
        match manifest.renditions.len() {
            0 => Err(Unreadable::Malformed),
            1..=MAX_RENDITIONS => Ok(manifest),
            _ => Err(Unreadable::TooManyRenditions),
        }
    }

    /// How to take renditions out of the text.
    pub fn spans(&self) -> Spans {
        Spans {
            renditions: self
                .renditions
                .iter()
                .map(|rendition| rendition.spans.clone())
                .collect(),
            ladder_sets: self.ladder_sets.clone(),
        }
    }
}

/// Where in a manifest's text each of its renditions is offered.
#[derive(Clone, Debug, Default)]
pub struct Spans {
    renditions: Vec<Vec<Range<usize>>>,
    ladder_sets: Vec<Vec<AdaptationSet>>,
}

impl Spans {
    /// The manifest's `text` without the renditions that `is_dropped` picks by their index.
    pub fn without(&self, text: &[u8], is_dropped: impl Fn(usize) -> bool) -> Vec<u8> {
        let dropped = self
            .renditions
            .iter()
            .enumerate()
            .filter(|(index, _)| is_dropped(*index));
        let mut spans: Vec<_> = dropped.flat_map(|(_, spans)| spans).collect();
        // A set goes with its last rendition, since an empty one is invalid. If that would leave its
        // period with none, each set keeps its lowest.
        let is_emptied =
            |set: &&AdaptationSet| set.members.iter().all(|member| is_dropped(*member));
        for sets in &self.ladder_sets {
            if !sets.iter().all(|set| is_emptied(&set)) {
                spans.extend(sets.iter().filter(is_emptied).map(|set| &set.span));
                continue;
            }
            for set in sets {
                let lowest = &self.renditions[set.members[0]];
                spans.retain(|span| !(set.span.contains(&span.start) && lowest.contains(span)));
            }
        }
        spans.sort_by_key(|span| span.start);
        let (mut edited, mut position) = (Vec::with_capacity(text.len()), 0);
        for span in spans {
            edited.extend(text.get(position..span.start).unwrap_or_default());
            position = position.max(span.end);
        }
        edited.extend(text.get(position..).unwrap_or_default());
        edited
    }
}
