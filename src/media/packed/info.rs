//! A packed title as people and pages see it: `info.json`, and `strata inspect`.

use serde::{Deserialize, Serialize};

use super::layout::size_of;
use super::{Mode, PackedTitle, SubtitleEntry, TrackLabel, VersionEntry};
use crate::units::Rate;

/// Rates are in bit/s.
#[derive(Serialize, Deserialize)]
pub struct PackedInfo {
    pub id: String,
    pub mode: Mode,
    pub seconds: f64,
    pub frames: usize,
    /// The codec of the default audio track.
    #[serde(rename = "sound")]
    pub audio: Option<String>,
    /// An older proxy lists neither these nor the subtitles.
    #[serde(default)]
    pub audio_tracks: Vec<AudioInfo>,
    #[serde(default)]
    pub subtitles: Vec<SubtitleInfo>,
    pub max_rate: Rate,
    pub layers: Vec<LayerInfo>,
    pub versions: Vec<VersionInfo>,
}

#[derive(Serialize, Deserialize)]
pub struct AudioInfo {
    pub codec: String,
    #[serde(flatten)]
    pub label: TrackLabel,
    #[serde(rename = "default")]
    pub is_default: bool,
    pub rate: Rate,
}

#[derive(Serialize, Deserialize)]
pub struct SubtitleInfo {
    #[serde(flatten)]
    pub track: SubtitleEntry,
    pub cues: usize,
}

#[derive(Serialize, Deserialize)]
pub struct LayerInfo {
    /// Of its file.
    pub size: u64,
    /// Of the stream that ends with it, as are the next three.
    pub rate: Rate,
    pub width: u16,
    pub height: u16,
    pub frames: usize,
    /// The byte ranges of its file that a proxy has, each as a start and an end.
    pub cached: Option<Vec<[u64; 2]>>,
}

#[derive(Serialize, Deserialize)]
pub struct VersionInfo {
    #[serde(flatten)]
    pub version: VersionEntry,
    pub rate: Rate,
    pub cached: Option<Vec<[u64; 2]>>,
}

impl PackedInfo {
    /// Without a word on what is cached.
    pub fn of(title: &PackedTitle) -> Self {
        let (manifest, pieces) = (&title.manifest, &title.index.pieces);
        let layers = manifest
            .layers
            .iter()
            .zip(1..)
            .map(|(layer, count)| LayerInfo {
                size: layer.file.size,
                rate: title.rate(count),
                width: layer.format.width,
                height: layer.format.height,
                frames: (0..title.frames())
                    .filter(|frame| pieces[..count].iter().any(|sizes| sizes[*frame] > 0))
                    .count(),
                cached: None,
            });
        let version = |version: &VersionEntry| VersionInfo {
            version: version.clone(),
            rate: Rate::of(version.file.size, title.duration()),
            cached: None,
        };
        let audio_tracks = manifest
            .audio_tracks()
            .enumerate()
            .map(|(track, entry)| AudioInfo {
                codec: entry.codec.clone(),
                label: entry.label.clone(),
                is_default: track == 0,
                rate: Rate::of(size_of(&title.index.audio[track].samples), title.duration()),
            });
        let subtitles = manifest.subtitles.iter().zip(&title.index.subtitles);
        let subtitles = subtitles.map(|(track, cues)| SubtitleInfo {
            track: track.clone(),
            cues: cues.len(),
        });
        let all = title.rate(title.layers());
        Self {
            id: manifest.id.clone(),
            mode: manifest.mode,
            seconds: title.duration().as_secs_f64(),
            frames: title.frames(),
            audio: manifest.audio.as_ref().map(|audio| audio.codec.clone()),
            audio_tracks: audio_tracks.collect(),
            subtitles: subtitles.collect(),
            max_rate: manifest.max_rate.map_or(all, |most| most.min(all)),
            layers: layers.collect(),
            versions: manifest.versions.iter().map(version).collect(),
        }
    }
}
