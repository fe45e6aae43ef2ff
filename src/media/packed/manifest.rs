//! `manifest.json`: what a packed title consists of.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{FormatError, MAX_INDEX_SIZE, ensure};
use crate::media::Language;
use crate::media::mp4::TrackFormat;
use crate::units::Rate;

/// The newest version of the folder's layout, the manifest and the index.
const FORMAT: u32 = 2;

pub const MAX_MANIFEST_SIZE: u64 = 1 << 20;
pub(super) const MAX_LAYERS: usize = 32;
pub const MAX_AUDIO_TRACKS: usize = 32;
pub const MAX_SUBTITLE_TRACKS: usize = 64;

/// In characters.
const MAX_NAME_LENGTH: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Split existing H.264 or HEVC by frame rate, without re-encoding.
    Temporal,
    /// Encode three VP9 layers of increasing resolution.
    Spatial,
    /// Fine-grained scalability (FGS): an H.264 base layer, plus JPEG-coded detail that ffmpeg can add to it. Needs many more bits than mc-fgs.
    Fgs,
    /// Motion-compensated fine-grained scalability: an H.264 base layer, plus detail that can be cut to any bitrate.
    #[serde(rename = "mc-fgs")]
    McFgs,
}

impl Mode {
    /// Whether its upper layers are slices of FGS bitplanes, which have a track of their own.
    pub fn has_bitplanes(self) -> bool {
        matches!(self, Self::Fgs | Self::McFgs)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PackedFile {
    pub name: String,
    pub size: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LayerEntry {
    #[serde(flatten)]
    pub file: PackedFile,
    /// Of the stream that ends with this layer. For an FGS slice, of the second track.
    pub format: TrackFormat,
}

/// What a viewer knows an audio or subtitle track by.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TrackLabel {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub language: Option<Language>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

impl TrackLabel {
    /// Makes `name` fit for one line of a playlist or a terminal.
    pub fn new(language: Option<Language>, name: Option<&str>) -> Self {
        let name = name.map(|name| {
            let short: String = name.chars().take(MAX_NAME_LENGTH).collect();
            short.replace(char::is_control, " ").trim().to_owned()
        });
        Self {
            language,
            name: name.filter(|name| !name.is_empty()),
        }
    }

    fn is_valid(&self) -> bool {
        *self == Self::new(self.language.clone(), self.name.as_deref())
    }
}

/// Such as `de "Kommentar"`. A track without a language is `und`.
impl fmt::Display for TrackLabel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.language.as_ref().map_or("und", Language::tag))?;
        self.name
            .iter()
            .try_for_each(|name| write!(f, " \"{name}\""))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AudioEntry {
    /// As HLS wants it, such as `mp4a.40.2`.
    pub codec: String,
    pub format: TrackFormat,
    #[serde(flatten)]
    pub label: TrackLabel,
}

/// Its cues are in the index.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SubtitleEntry {
    #[serde(flatten)]
    pub label: TrackLabel,
    #[serde(rename = "default")]
    pub is_default: bool,
    #[serde(rename = "forced")]
    pub is_forced: bool,
}

/// A plain MP4 of about the quality that `layers` layers give.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VersionEntry {
    #[serde(flatten)]
    pub file: PackedFile,
    pub layers: usize,
    /// In dB against the source, for it and for the layers. Absent where the two are the same.
    pub psnr: Option<f64>,
    pub layered_psnr: Option<f64>,
    /// By what share the layers are larger.
    pub overhead: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PackedManifest {
    pub format: u32,
    /// A digest of the content. It is part of the name of every other file.
    pub id: String,
    pub mode: Mode,
    /// No FGS stream is cut to more than this.
    pub max_rate: Option<Rate>,
    pub index: PackedFile,
    pub index_crc32: u32,
    /// The default audio track.
    #[serde(rename = "sound")]
    pub audio: Option<AudioEntry>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub alternate_audio: Vec<AudioEntry>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub subtitles: Vec<SubtitleEntry>,
    pub layers: Vec<LayerEntry>,
    pub versions: Vec<VersionEntry>,
}

/// Whether `text` is safe in a URL, a header and a playlist, and names no other folder.
fn is_plain(text: &str) -> bool {
    (1..=100).contains(&text.len())
        && !text.starts_with('.')
        && text
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b))
}

impl PackedManifest {
    pub fn parse(bytes: &[u8]) -> Result<Self, FormatError> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let unreadable = |error| FormatError(format!("the manifest is not valid: {error}"));
        let Versioned { format } = serde_json::from_slice(bytes).map_err(unreadable)?;
        ensure(
            format <= FORMAT,
            &format!(
                "it has format {format}, newer than this strata's format {FORMAT}; upgrade strata"
            ),
        )?;
        let manifest: Self = serde_json::from_slice(bytes).map_err(unreadable)?;
        manifest.check().map(|()| manifest)
    }

    /// The oldest format that can hold it. It is written in that, so that older proxies serve it.
    pub fn oldest_format(&self) -> u32 {
        let of_mode = match self.mode {
            Mode::Temporal | Mode::Spatial | Mode::Fgs => 1,
            Mode::McFgs => 2,
        };
        of_mode.max(if self.has_track_choices() { 2 } else { 1 })
    }

    /// Whether it has more than pictures and one audio track without a label.
    pub fn has_track_choices(&self) -> bool {
        let is_labelled = |audio: &AudioEntry| audio.label != TrackLabel::default();
        self.audio.iter().any(is_labelled)
            || !self.alternate_audio.is_empty()
            || !self.subtitles.is_empty()
    }

    /// The default comes first.
    pub fn audio_tracks(&self) -> impl Iterator<Item = &AudioEntry> {
        self.audio.iter().chain(&self.alternate_audio)
    }

    fn check_track_choices(&self) -> Result<(), FormatError> {
        ensure(
            self.alternate_audio.len() < MAX_AUDIO_TRACKS
                && self.subtitles.len() <= MAX_SUBTITLE_TRACKS,
            "the manifest has too many audio or subtitle tracks",
        )?;
        ensure(
            (self.audio.is_some() || self.alternate_audio.is_empty())
                && self.subtitles.iter().filter(|own| own.is_default).count() <= 1,
            "the manifest has no default audio, or several default subtitles",
        )?;
        let audio = self.audio_tracks().map(|audio| &audio.label);
        let mut labels = audio.chain(self.subtitles.iter().map(|own| &own.label));
        ensure(
            labels.all(TrackLabel::is_valid),
            "the manifest has an invalid track name",
        )
    }

    fn check(&self) -> Result<(), FormatError> {
        ensure(
            self.format >= self.oldest_format(),
            "the manifest has a mode or tracks that its format version does not support",
        )?;
        self.check_track_choices()?;
        let most = if self.mode == Mode::Spatial {
            7
        } else {
            MAX_LAYERS
        };
        ensure(
            (1..=most).contains(&self.layers.len()) && self.versions.len() <= most,
            "the manifest has no layers, or too many",
        )?;
        ensure(
            self.files().all(|file| is_plain(&file.name)),
            "the manifest names a file outside its directory",
        )?;
        ensure(
            is_plain(&self.id) && self.audio_tracks().all(|audio| is_plain(&audio.codec)),
            "the manifest has an invalid id or codec",
        )?;
        ensure(self.index.size <= MAX_INDEX_SIZE, "the index is too large")?;
        let audio = self.audio_tracks().map(|audio| (&audio.format, false));
        let mut formats = self
            .layers
            .iter()
            .map(|layer| (&layer.format, true))
            .chain(audio);
        let is_audio = |(format, is_video): (&TrackFormat, bool)| {
            let stated = format
                .entry
                .first_chunk()
                .map(|size| u32::from_be_bytes(*size) as usize);
            let edit = [format.edit.delay, format.edit.skip, format.edit.length];
            format.timescale > 0
                && (format.width > 0) == is_video
                && stated == Some(format.entry.len())
                && edit.iter().all(|ticks| *ticks < 1 << 52)
        };
        ensure(
            formats.all(is_audio),
            "the manifest has an invalid track format",
        )?;
        let timescale = self.layers[0].format.timescale;
        ensure(
            self.layers
                .iter()
                .all(|layer| layer.format.timescale == timescale),
            "the layers have different timescales",
        )?;
        ensure(
            self.versions
                .iter()
                .all(|version| (1..=self.layers.len()).contains(&version.layers)),
            "a version in the manifest has an invalid number of layers",
        )
    }

    pub fn files(&self) -> impl Iterator<Item = &PackedFile> {
        let layers = self.layers.iter().map(|layer| &layer.file);
        layers
            .chain(self.versions.iter().map(|version| &version.file))
            .chain([&self.index])
    }

    /// For each quality, the number of layers that make it.
    pub fn qualities(&self) -> Vec<usize> {
        let all = self.layers.len();
        let mut qualities = if self.mode.has_bitplanes() {
            vec![1, all.div_ceil(2), all]
        } else {
            (1..=all).collect()
        };
        qualities.dedup();
        qualities
    }
}
