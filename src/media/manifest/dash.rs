//! DASH manifests (ISO/IEC 23009-1, section 5.3).

use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use roxmltree::{Document, Node, ParsingOptions};
use url::Url;

use super::template::{self, Values};
use super::{
    AdaptationSet, Codecs, MAX_RENDITIONS, Manifest, ManifestPart, RemainingLimits, Rendition,
    Unreadable,
};
use crate::media::Medium;
use crate::time::Time;
use crate::units::Rate;

const MAX_DEPTH: usize = 32;
const MAX_NODES: u32 = 1_000_000;

/// How far behind and ahead of the present a live template's parts are listed.
const LIVE_REACH: Duration = Duration::from_secs(300);

fn children<'a>(node: Node<'a, 'a>, name: &'static str) -> impl Iterator<Item = Node<'a, 'a>> {
    node.children()
        .filter(move |child| child.tag_name().name() == name)
}

fn number<T: FromStr>(text: Option<&str>) -> Option<T> {
    text?.trim().parse().ok()
}

/// Errs on the deep side. The XML parser recurses, so this has to be known before it runs.
fn is_too_deep(text: &str) -> bool {
    let mut depth = 0usize;
    let mut rest = text;
    while let Some((_, tag)) = rest.split_once('<') {
        let skip = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")]
            .into_iter()
            .find(|(open, _)| tag.starts_with(open));
        if let Some((_, close)) = skip {
            rest = tag.split_once(close).unwrap_or_default().1;
            continue;
        }
        let mut quote = None;
        let end = tag.find(|c| {
            if matches!(c, '"' | '\'') && quote.is_none_or(|open| open == c) {
                quote = quote.xor(Some(c));
            }
            c == '>' && quote.is_none()
        });
        let (tag, after) = tag.split_at(end.unwrap_or(tag.len()));
        depth = if tag.starts_with('/') {
            depth.saturating_sub(1)
        } else {
            depth + usize::from(!tag.ends_with('/'))
        };
        if depth > MAX_DEPTH {
            return true;
        }
        rest = after;
    }
    false
}

pub fn parse(
    text: &str,
    url: &Url,
    now: Time,
    allowance: &mut RemainingLimits,
) -> Option<Manifest> {
    let options = ParsingOptions {
        nodes_limit: MAX_NODES,
        ..ParsingOptions::default()
    };
    allowance.require(!is_too_deep(text), Unreadable::TooDeep)?;
    let document = Document::parse_with_options(text, options).ok()?;
    let root = Some(document.root_element()).filter(|root| root.tag_name().name() == "MPD")?;
    let duration = |node: Node<'_, '_>, name| node.attribute(name).and_then(template::duration);
    let is_live = root.attribute("type") == Some("dynamic");
    let available_since = root
        .attribute("availabilityStartTime")
        .and_then(template::date);

    let periods: Vec<_> = children(root, "Period").collect();
    let mut tracks: Vec<((Medium, usize, usize), Rendition)> = Vec::new();
    let mut period_sets = Vec::new();
    let (mut start, mut representations) = (Duration::ZERO, 0);
    for (index, &period) in periods.iter().enumerate() {
        start = duration(period, "start").unwrap_or(start);
        let end = periods.get(index + 1).map_or_else(
            || duration(root, "mediaPresentationDuration"),
            |next| duration(*next, "start"),
        );
        let length = duration(period, "duration").or_else(|| end?.checked_sub(start));
        let mut listed = Duration::ZERO..length.unwrap_or_default();
        if let Some(since) = available_since.filter(|_| is_live) {
            let present = now - (since + start);
            listed = present.saturating_sub(LIVE_REACH)
                ..(present + LIVE_REACH).min(length.unwrap_or(Duration::MAX));
        }

        let mut sets: Vec<(Medium, AdaptationSet)> = Vec::new();
        for set in children(period, "AdaptationSet") {
            let mut ladder: Vec<_> = children(set, "Representation").collect();
            ladder.sort_by_key(|node| number::<u64>(node.attribute("bandwidth")));
            let Some(&lowest) = ladder.first() else {
                continue;
            };
            let medium = medium(lowest, set);
            let ordinal = sets.iter().filter(|(other, _)| *other == medium).count();
            let mut members = Vec::new();
            for (rung, &node) in ladder.iter().enumerate() {
                representations += 1;
                allowance.require(
                    representations <= 8 * MAX_RENDITIONS,
                    Unreadable::TooManyRenditions,
                )?;
                // The same rung of the same set is one track through all periods.
                let name = (medium, ordinal, rung);
                let at = tracks
                    .iter()
                    .position(|(other, _)| *other == name)
                    .unwrap_or_else(|| {
                        tracks.push((
                            name,
                            Rendition {
                                medium,
                                ..Rendition::default()
                            },
                        ));
                        tracks.len() - 1
                    });
                members.push(at);
                let track = &mut tracks[at].1;
                track.bandwidth = track.bandwidth.max(
                    number(node.attribute("bandwidth"))
                        .filter(|rate| *rate > 0)
                        .map(Rate),
                );
                let codecs = node.attribute("codecs").or(set.attribute("codecs"));
                track.codecs = Codecs::parse(codecs.unwrap_or_default(), false);
                track.spans.push(node.range());
                let levels = [node, set, period];
                let base = [root, period, set, node].into_iter().try_fold(
                    url.clone(),
                    |base, level| {
                        children(level, "BaseURL")
                            .next()
                            .map_or(Some(base.clone()), |url| {
                                base.join(url.text().unwrap_or_default().trim()).ok()
                            })
                    },
                )?;
                Representation {
                    levels,
                    base,
                    listed: listed.clone(),
                    epoch: available_since.unwrap_or_default(),
                    track,
                    allowance,
                }
                .add_parts()?;
            }
            let span = set.range();
            sets.push((medium, AdaptationSet { span, members }));
        }
        period_sets.push(sets);
        start += length.unwrap_or_default();
    }

    let mut renditions: Vec<Rendition> = tracks.into_iter().map(|(_, track)| track).collect();
    let has_video = renditions.iter().any(|track| track.medium == Medium::Video);
    let ladder = if has_video {
        Medium::Video
    } else {
        Medium::Audio
    };
    for track in &mut renditions {
        track.is_rung = track.medium == ladder;
        if !track.is_rung {
            track.spans.clear();
        }
    }
    let of_ladder = |sets: Vec<(Medium, AdaptationSet)>| {
        let sets = sets.into_iter().filter(|(medium, _)| *medium == ladder);
        sets.map(|(_, set)| set).collect()
    };
    Some(Manifest {
        is_live,
        is_event: false,
        renditions,
        ladder_sets: period_sets.into_iter().map(of_ladder).collect(),
    })
}

fn medium(representation: Node<'_, '_>, set: Node<'_, '_>) -> Medium {
    let scheme = |property: Node<'_, '_>| {
        property
            .attribute("schemeIdUri")
            .is_some_and(|scheme| scheme.ends_with("trickmode"))
    };
    let kind = set
        .attribute("contentType")
        .or(representation.attribute("mimeType"))
        .or(set.attribute("mimeType"));
    match kind.unwrap_or_default().split('/').next() {
        _ if children(set, "EssentialProperty").any(scheme) => Medium::Other,
        Some("video") => Medium::Video,
        Some("audio") => Medium::Audio,
        _ => Medium::Other,
    }
}

/// One period's share of a track.
struct Representation<'a, 'b> {
    /// Its own element, its set's and its period's. Each inherits from the next.
    levels: [Node<'a, 'a>; 3],
    base: Url,
    /// The stretch of the period to list parts for, where only their duration is given.
    listed: Range<Duration>,
    /// When a live stream began. A restart gives the same names to other parts.
    epoch: Time,
    track: &'b mut Rendition,
    allowance: &'b mut RemainingLimits,
}

impl<'a> Representation<'a, '_> {
    fn add_parts(mut self) -> Option<()> {
        let nearest = self.levels.into_iter().find_map(|level| {
            ["SegmentTemplate", "SegmentList"]
                .into_iter()
                .find(|name| children(level, name).next().is_some())
        });
        let Some(scheme) = nearest else {
            let part = ManifestPart {
                url: self.allowance.url(&self.base, "")?,
                duration: self.listed.end.saturating_sub(self.listed.start),
                number: self.epoch.0,
            };
            return self.track.add_part(part, None);
        };
        let elements: Vec<_> = self
            .levels
            .into_iter()
            .flat_map(|level| children(level, scheme))
            .collect();
        let attribute = |name| elements.iter().find_map(|element| element.attribute(name));
        let child = |name| {
            elements
                .iter()
                .find_map(|element| children(*element, name).next())
        };
        let timescale = number::<u32>(attribute("timescale"))
            .filter(|scale| *scale > 0)
            .unwrap_or(1);
        let seconds =
            |ticks: u64| Duration::try_from_secs_f64(ticks as f64 / f64::from(timescale)).ok();
        let mut values = Values {
            id: self.levels[0].attribute("id").unwrap_or_default(),
            bandwidth: number(self.levels[0].attribute("bandwidth")).unwrap_or(0),
            number: number(attribute("startNumber")).unwrap_or(1),
            time: 0,
        };

        if let Some(init_segment) = attribute("initialization") {
            self.add_init_segment(&template::expand(init_segment, values)?)?;
        } else if let Some(init_segment) =
            child("Initialization").and_then(|init_segment| init_segment.attribute("sourceURL"))
        {
            self.add_init_segment(init_segment)?;
        }
        let offset = number(attribute("presentationTimeOffset")).unwrap_or(0);
        let ticks = |time: Duration| (time.as_secs_f64() * f64::from(timescale)).round() as u64;
        let end = ticks(self.listed.end).saturating_add(offset);
        let slots: Box<dyn Iterator<Item = (u64, u64)>> = match child("SegmentTimeline") {
            Some(timeline) => Box::new(timeline_slots(timeline, end)),
            None => {
                let each = number(attribute("duration"))
                    .unwrap_or(ticks(self.listed.end))
                    .max(1);
                let is_list = scheme == "SegmentList";
                let skipped = if is_list {
                    0
                } else {
                    ticks(self.listed.start) / each
                };
                values.number = values.number.saturating_add(skipped);
                let times = (skipped..)
                    .map(move |index: u64| index.saturating_mul(each).saturating_add(offset));
                Box::new(
                    times
                        .take_while(move |time| is_list || *time < end)
                        .map(move |time| (time, each)),
                )
            }
        };

        let mut listed = child("SegmentURL")
            .into_iter()
            .flat_map(|first| first.next_siblings())
            .filter(|node| node.tag_name().name() == "SegmentURL");
        let media = attribute("media");
        let last_number = number(attribute("endNumber")).unwrap_or(u64::MAX);
        for (time, length) in slots {
            if values.number > last_number {
                break;
            }
            values.time = time;
            let (reference, size) = match media {
                Some(template) => (template::expand(template, values)?, None),
                None => {
                    let Some(part) = listed.next() else { break };
                    (
                        part.attribute("media").unwrap_or_default().to_owned(),
                        range_size(part),
                    )
                }
            };
            let part = ManifestPart {
                url: self.allowance.url(&self.base, &reference)?,
                duration: seconds(length)?,
                number: self.epoch.0.wrapping_add(time),
            };
            self.track.add_part(part, size)?;
            values.number = values.number.saturating_add(1);
        }
        Some(())
    }

    fn add_init_segment(&mut self, reference: &str) -> Option<()> {
        self.track
            .add_init_segment(self.allowance.url(&self.base, reference)?);
        Some(())
    }
}

fn range_size(part: Node<'_, '_>) -> Option<u64> {
    let (first, last) = part.attribute("mediaRange")?.split_once('-')?;
    let size = number::<u64>(Some(last))?.checked_sub(number(Some(first))?)?;
    u32::try_from(size).ok().map(|size| u64::from(size) + 1)
}

/// The start and length of each part, in ticks. A negative repeat count lasts until the next
/// entry, or until `end` (section 5.3.9.6).
fn timeline_slots<'a>(timeline: Node<'a, 'a>, end: u64) -> impl Iterator<Item = (u64, u64)> {
    let mut next = 0u64;
    children(timeline, "S").flat_map(move |entry| {
        let start = number(entry.attribute("t")).unwrap_or(next);
        let length = number(entry.attribute("d")).unwrap_or(1u64).max(1);
        let count = match number::<i64>(entry.attribute("r")).unwrap_or(0) {
            ..0 => {
                let until = entry
                    .next_sibling_element()
                    .and_then(|next| number(next.attribute("t")))
                    .unwrap_or(end);
                until.saturating_sub(start).div_ceil(length)
            }
            repeats => repeats as u64 + 1,
        };
        let at = move |index: u64| start.saturating_add(index.saturating_mul(length));
        next = at(count);
        (0..count).map(move |index| (at(index), length))
    })
}
