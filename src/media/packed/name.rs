//! The URLs in a packed title's folder that the origin does not have, and that strata answers.

use std::fmt;

use percent_encoding::percent_decode_str;

use crate::target::{path_of, split_query};
use crate::units::Rate;

pub const MANIFEST_NAME: &str = "manifest.json";

/// What an HLS media playlist is of. URLs count tracks from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HlsRendition {
    /// The video of so many layers. It has the audio too, unless there are several tracks of that.
    Rung(usize),
    /// The track at this index.
    Audio(usize),
    Subtitles(usize),
}

/// Parts count from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PackedResource {
    Stream,
    Master,
    Playlist(HlsRendition),
    Initialization(HlsRendition),
    Part(HlsRendition, usize),
    Info,
}

/// Which stream `stream.mp4` is to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QualitySelector {
    Best,
    Layers(usize),
    Rate(Rate),
    /// Layers or a version, as strata prefers.
    Quality(usize),
    Version(usize),
}

/// The folder, with its closing slash, the name and the query of a target that strata answers.
pub fn split_target(target: &str) -> Option<(&str, PackedResource, &str)> {
    let (path, query) = split_query(target);
    let (folder, name) = path.split_at(path.rfind('/')? + 1);
    folder.strip_suffix(".strata/")?;
    Some((folder, PackedResource::parse(name)?, query))
}

/// A packed title's folder stands for its stream. Any other target stands for itself.
pub fn folder_as_stream(target: &str) -> String {
    let (path, query) = target.split_at(path_of(target).len());
    match path.trim_end_matches('/') {
        folder if folder.ends_with(".strata") => {
            format!("{folder}/{}{query}", PackedResource::Stream)
        }
        _ => target.into(),
    }
}

impl HlsRendition {
    /// The one that `name` starts with, and the rest of `name`.
    fn parse(name: &str) -> Option<(Self, &str)> {
        let (kind, name) = name.split_at(name.find(|c: char| c.is_ascii_digit())?);
        let (number, rest) = name.split_at(name.find(['-', '.'])?);
        let number: usize = number.parse().ok()?;
        let rendition = match kind {
            "" => Self::Rung(number),
            "audio-" => Self::Audio(number.checked_sub(1)?),
            "subtitles-" => Self::Subtitles(number.checked_sub(1)?),
            _ => return None,
        };
        Some((rendition, rest))
    }

    /// Of its parts.
    pub fn content_type(self) -> &'static str {
        match self {
            Self::Rung(_) => "video/mp4",
            Self::Audio(_) => "audio/mp4",
            Self::Subtitles(_) => "text/vtt; charset=utf-8",
        }
    }

    fn part_extension(self) -> &'static str {
        match self {
            Self::Rung(_) | Self::Audio(_) => ".m4s",
            Self::Subtitles(_) => ".vtt",
        }
    }
}

impl fmt::Display for HlsRendition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rung(layers) => write!(f, "{layers}"),
            Self::Audio(track) => write!(f, "audio-{}", track + 1),
            Self::Subtitles(track) => write!(f, "subtitles-{}", track + 1),
        }
    }
}

impl PackedResource {
    fn parse(name: &str) -> Option<Self> {
        let Some(name) = name.strip_prefix("hls-") else {
            return [Self::Stream, Self::Master, Self::Info]
                .into_iter()
                .find(|known| known.to_string() == name);
        };
        let (rendition, rest) = HlsRendition::parse(name)?;
        match rest {
            ".m3u8" => Some(Self::Playlist(rendition)),
            "-init.mp4" => Some(Self::Initialization(rendition)),
            _ => {
                let part = rest
                    .strip_prefix('-')?
                    .strip_suffix(rendition.part_extension())?;
                Some(Self::Part(rendition, part.parse().ok()?))
            }
        }
    }
}

impl fmt::Display for PackedResource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stream => f.write_str("stream.mp4"),
            Self::Master => f.write_str("master.m3u8"),
            Self::Playlist(rendition) => write!(f, "hls-{rendition}.m3u8"),
            Self::Initialization(rendition) => write!(f, "hls-{rendition}-init.mp4"),
            Self::Part(rendition, part) => {
                write!(f, "hls-{rendition}-{part}{}", rendition.part_extension())
            }
            Self::Info => f.write_str("info.json"),
        }
    }
}

impl QualitySelector {
    const PARAMETERS: [&str; 4] = ["layers", "rate", "quality", "version"];

    fn is_parameter(parameter: &str) -> bool {
        Self::PARAMETERS.contains(&parameter.split('=').next().unwrap_or_default())
    }

    /// The parameters of `query` that are not about the stream.
    pub fn other_parameters(query: &str) -> impl Iterator<Item = &str> {
        query
            .split('&')
            .filter(|parameter| !parameter.is_empty() && !Self::is_parameter(parameter))
    }

    /// The parameter of strata's that one in `query` looks like, if `query` has none of strata's.
    fn misspelt_parameter(query: &str) -> Option<&'static str> {
        const LONGEST: usize = 16;
        if query.split('&').any(Self::is_parameter) {
            return None;
        }
        let names = query.split('&').filter_map(|own| own.split('=').next());
        names.filter(|name| name.len() <= LONGEST).find_map(|name| {
            let name = name.to_ascii_lowercase();
            // `date` is no slip for `rate`, but `bitrate` and `max_layers` are.
            let is_near = |known: &&str| {
                name.starts_with(&known[..1]) && strsim::damerau_levenshtein(&name, known) <= 1
                    || name.ends_with(known)
            };
            Self::PARAMETERS.into_iter().find(is_near)
        })
    }

    /// Tells a user who has misspelt a parameter what to write. It quotes nothing of the query.
    pub fn hint(query: &str) -> Option<String> {
        let nearest = Self::misspelt_parameter(query)?;
        Some(format!(
            "an unknown query parameter was passed to the origin; did you mean {nearest}?"
        ))
    }

    pub fn parse(query: &str) -> Result<Self, String> {
        let mut own = query
            .split('&')
            .filter(|parameter| Self::is_parameter(parameter));
        let (name, value) = match (own.next(), own.next()) {
            (None, _) => return Ok(Self::Best),
            (Some(parameter), None) => parameter.split_once('=').unwrap_or((parameter, "")),
            _ => return Err("give only one of layers, rate, quality and version".into()),
        };
        let value = percent_decode_str(value).decode_utf8_lossy();
        let number = || {
            value
                .parse()
                .ok()
                .filter(|number| *number > 0)
                .ok_or_else(|| format!("{name} must be a whole number from 1"))
        };
        match name {
            "layers" => number().map(Self::Layers),
            "quality" => number().map(Self::Quality),
            "version" => number().map(Self::Version),
            _ => value
                .parse()
                .ok()
                .filter(|rate| *rate > Rate(0))
                .map(Self::Rate)
                .ok_or_else(|| "rate must be in bit/s, such as 800k or 2M".into()),
        }
    }

    /// As a parameter of the query.
    pub fn parameter(self) -> Option<String> {
        Some(match self {
            Self::Best => return None,
            Self::Layers(layers) => format!("layers={layers}"),
            Self::Rate(rate) => format!("rate={}", rate.0),
            Self::Quality(quality) => format!("quality={quality}"),
            Self::Version(version) => format!("version={version}"),
        })
    }
}
