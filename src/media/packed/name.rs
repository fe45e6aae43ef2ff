//! The URLs in a packed title's folder that the origin does not have, and that strata answers.

use std::fmt;

use percent_encoding::percent_decode_str;

use crate::target::{path_of, split_query};
use crate::units::Rate;

pub const MANIFEST_NAME: &str = "manifest.json";

/// Layers count from 1, and parts from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PackedResource {
    Stream,
    Master,
    Playlist(usize),
    Initialization(usize),
    Part(usize, usize),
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

impl PackedResource {
    fn parse(name: &str) -> Option<Self> {
        let Some(rung) = name.strip_prefix("hls-") else {
            return [Self::Stream, Self::Master, Self::Info]
                .into_iter()
                .find(|known| known.to_string() == name);
        };
        let (layers, rest) = rung.split_at(rung.find(['-', '.'])?);
        let layers = layers.parse().ok()?;
        match rest {
            ".m3u8" => Some(Self::Playlist(layers)),
            "-init.mp4" => Some(Self::Initialization(layers)),
            _ => Some(Self::Part(
                layers,
                rest.strip_prefix('-')?.strip_suffix(".m4s")?.parse().ok()?,
            )),
        }
    }
}

impl fmt::Display for PackedResource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stream => f.write_str("stream.mp4"),
            Self::Master => f.write_str("master.m3u8"),
            Self::Playlist(layers) => write!(f, "hls-{layers}.m3u8"),
            Self::Initialization(layers) => write!(f, "hls-{layers}-init.mp4"),
            Self::Part(layers, part) => write!(f, "hls-{layers}-{part}.m4s"),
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
