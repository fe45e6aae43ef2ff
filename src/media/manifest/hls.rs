//! HLS playlists (RFC 8216).

use std::ops::Range;
use std::time::Duration;

use url::Url;

use super::{
    Codecs, MAX_RENDITIONS, Manifest, ManifestPart, RemainingLimits, Rendition, Unreadable,
};
use crate::media::Medium;
use crate::units::Rate;

/// The lines that are not blank, trimmed, each with its span of the text, line break included.
fn lines(text: &str) -> impl Iterator<Item = (&str, Range<usize>)> {
    let mut end = 0;
    let lines = text.split_inclusive('\n').map(move |line| {
        end += line.len();
        (
            line.trim_start_matches('\u{feff}').trim(),
            end - line.len()..end,
        )
    });
    lines.filter(|(line, _)| !line.is_empty())
}

/// Section 4.2.
fn attribute<'a>(list: &'a str, wanted: &str) -> Option<&'a str> {
    let mut quoted = false;
    let attributes = list.split(move |c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    });
    let mut pairs = attributes.filter_map(|attribute| attribute.split_once('='));
    pairs
        .find(|(name, _)| name.trim() == wanted)
        .map(|(_, value)| value.trim().trim_matches('"'))
}

pub fn parse(text: &str, url: &Url, allowance: &mut RemainingLimits) -> Option<Manifest> {
    (lines(text).next()?.0 == "#EXTM3U").then_some(())?;
    // Variables would change what the URLs mean.
    allowance.require(!text.contains("#EXT-X-DEFINE"), Unreadable::Variables)?;
    if lines(text).any(|(line, _)| line.starts_with("#EXT-X-STREAM-INF:")) {
        master(text, url, allowance)
    } else {
        media(text, url, allowance)
    }
}

/// What the attribute `list` of a key, session data or a partial segment names, unless that is a gap.
fn extra(list: &str, base: &Url, allowance: &mut RemainingLimits) -> Option<Url> {
    let uri = attribute(list, "URI").filter(|_| attribute(list, "GAP") != Some("YES"))?;
    allowance.url(base, uri)
}

/// Section 4.3.4.
fn master(text: &str, base: &Url, allowance: &mut RemainingLimits) -> Option<Manifest> {
    let mut renditions: Vec<Rendition> = Vec::new();
    // For each rendition, the audio group that it is in or plays with.
    let mut groups = Vec::new();
    let (mut variant, mut extras) = (None, Vec::new());
    for (line, span) in lines(text) {
        let (tag, list) = line.split_once(':').unwrap_or((line, ""));
        let (rendition, group) = match (tag, attribute(list, "URI")) {
            ("#EXT-X-STREAM-INF", _) => {
                variant = Some((list, span));
                continue;
            }
            ("#EXT-X-SESSION-KEY" | "#EXT-X-SESSION-DATA", _) => {
                extras.extend(extra(list, base, allowance));
                continue;
            }
            (
                "#EXT-X-MEDIA" | "#EXT-X-I-FRAME-STREAM-INF" | "#EXT-X-IMAGE-STREAM-INF",
                Some(uri),
            ) => {
                let medium = match attribute(list, "TYPE") {
                    Some("AUDIO") => Medium::Audio,
                    Some("VIDEO") => Medium::Video,
                    _ => Medium::Other,
                };
                let group = attribute(list, "GROUP-ID").filter(|_| medium == Medium::Audio);
                (
                    Rendition {
                        medium,
                        playlist: Some(allowance.url(base, uri)?),
                        spans: Vec::from_iter(group.map(|_| span)),
                        ..Rendition::default()
                    },
                    group,
                )
            }
            _ if line.starts_with('#') => continue,
            _ => {
                let (list, tag_span) = variant.take()?;
                let is_hdr = attribute(list, "VIDEO-RANGE").is_some_and(|range| range != "SDR");
                let codecs = Codecs::parse(attribute(list, "CODECS").unwrap_or_default(), is_hdr);
                let rate = |name| {
                    let rate = attribute(list, name)?.parse().ok()?;
                    (rate > 0).then_some(Rate(rate))
                };
                let rendition = Rendition {
                    medium: if codecs.is_audio_only() {
                        Medium::Audio
                    } else {
                        Medium::Video
                    },
                    bandwidth: rate("BANDWIDTH"),
                    average_bandwidth: rate("AVERAGE-BANDWIDTH"),
                    codecs,
                    is_rung: true,
                    playlist: Some(allowance.url(base, line)?),
                    spans: vec![tag_span, span],
                    ..Rendition::default()
                };
                (rendition, attribute(list, "AUDIO"))
            }
        };
        renditions.push(rendition);
        groups.push(group);
        allowance.require(
            renditions.len() <= MAX_RENDITIONS,
            Unreadable::TooManyRenditions,
        )?;
    }
    renditions.last_mut()?.extras = extras;

    let has_video = renditions
        .iter()
        .any(|rendition| rendition.is_rung && rendition.medium == Medium::Video);
    let members: Vec<usize> = (0..renditions.len())
        .filter(|index| !renditions[*index].is_rung)
        .collect();
    for (rendition, group) in renditions
        .iter_mut()
        .zip(&groups)
        .filter(|(rendition, _)| rendition.is_rung)
    {
        rendition.includes = members
            .iter()
            .copied()
            .filter(|index| group.is_some() && groups[*index] == *group)
            .collect();
        // Audio alone is no quality of a film to negotiate down to.
        rendition.is_rung = rendition.medium == Medium::Video || !has_video;
    }
    Some(Manifest {
        is_live: false,
        renditions,
        ..Manifest::default()
    })
}

/// Sections 4.3.2 and 4.3.3.
fn media(text: &str, base: &Url, allowance: &mut RemainingLimits) -> Option<Manifest> {
    let mut rendition = Rendition::default();
    let (mut is_live, mut is_event, mut number) = (true, false, 0u64);
    let (mut duration, mut size, mut is_gap) = (None, None, false);
    for (line, _) in lines(text) {
        let (tag, value) = line.split_once(':').unwrap_or((line, ""));
        match tag {
            "#EXTINF" => {
                duration =
                    Duration::try_from_secs_f64(value.split(',').next()?.trim().parse().ok()?).ok()
            }
            "#EXT-X-BYTERANGE" => {
                size = Some(value.split('@').next()?.trim().parse::<u32>().ok()?.into())
            }
            "#EXT-X-MAP" => {
                rendition.add_init_segment(allowance.url(base, attribute(value, "URI")?)?)
            }
            "#EXT-X-I-FRAMES-ONLY" => rendition.medium = Medium::Other,
            "#EXT-X-ENDLIST" => is_live = false,
            "#EXT-X-PLAYLIST-TYPE" if value.trim() == "VOD" => is_live = false,
            "#EXT-X-PLAYLIST-TYPE" => is_event = value.trim() == "EVENT",
            "#EXT-X-MEDIA-SEQUENCE" => number = value.trim().parse().unwrap_or(0),
            "#EXT-X-SKIP" => {
                let skipped = attribute(value, "SKIPPED-SEGMENTS").and_then(|own| own.parse().ok());
                number = number.wrapping_add(skipped.unwrap_or(0));
            }
            "#EXT-X-GAP" => is_gap = true,
            "#EXT-X-KEY" | "#EXT-X-PART" | "#EXT-X-PRELOAD-HINT" => {
                let url = extra(value, base, allowance);
                let is_new = url.as_ref() != rendition.extras.last();
                rendition.extras.extend(url.filter(|_| is_new));
            }
            _ if line.starts_with('#') => {}
            _ => {
                let (url, size) = (allowance.url(base, line)?, size.take());
                let part = ManifestPart {
                    url,
                    duration: duration.take()?,
                    number,
                };
                if !std::mem::take(&mut is_gap) {
                    rendition.add_part(part, size)?;
                }
                number = number.wrapping_add(1);
            }
        }
    }
    // A live stream may have yet to finish its first part.
    (is_live && text.contains("#EXT-X-TARGETDURATION") || !rendition.parts.is_empty()).then(|| {
        Manifest {
            is_live,
            is_event: is_live && is_event,
            renditions: vec![rendition],
            ..Manifest::default()
        }
    })
}
