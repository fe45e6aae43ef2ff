//! Groups the HLS and DASH parts in a log into renditions, and those into titles.
//!
//! A log does not say what a manifest listed, so this goes by names. `docs/sim.md` has the rules.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::files::{LARGEST_PART, PART_EXTENSIONS, TraceFile};
use crate::media::{ContentKind, Medium, has_extension};
use crate::sim::workload::{Rendition, SimTitle};
use crate::units::Rate;

/// A smaller file without the extension of audio or video is taken for a page, a script or an image.
const SMALLEST_FILM: u64 = 4 << 20;

/// A manifest with such a name is about its whole directory. The first two are top-level manifests.
const GENERIC_NAMES: [&str; 8] = [
    "master",
    "manifest",
    "index",
    "main",
    "playlist",
    "prog_index",
    "stream",
    "video",
];

/// So many directories above a part's own may hold its master playlist.
const LEVELS_UP: usize = 3;

pub struct SizedFile<'a> {
    pub file: &'a TraceFile,
    pub number: usize,
    pub size: u64,
}

/// Where a file's first byte is among the simulator's titles.
#[derive(Clone, Copy, Default)]
pub struct FilePlace {
    pub title: u32,
    pub offset: u64,
}

/// A directory, and how the names of a title's files begin in it.
type TitleName<'a> = (&'a str, &'a str);

/// Files that are tracks of one title, or parts of those, and whose names differ only in numbers.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Series<'a> {
    /// The manifests and the initialisation segments.
    Preamble,
    /// A directory, and what stands between the numbers in a name.
    Parts(&'a str, Vec<&'a str>),
    /// A rendition that is read in byte ranges.
    Whole(&'a str),
}

/// The directory with its closing slash, and the file name without its extension.
fn split_path(path: &str) -> (&str, &str) {
    let (directory, name) = path.split_at(path.rfind('/').map_or(0, |at| at + 1));
    (directory, name.rsplit_once('.').map_or(name, |own| own.0))
}

/// The directory above this one.
fn parent(directory: &str) -> Option<&str> {
    let end = directory.strip_suffix('/')?.rfind('/')?;
    Some(&directory[..=end])
}

/// The numbers in a file's name.
fn numbers(path: &str) -> impl Iterator<Item = u64> {
    let runs = split_path(path).1.split(|c: char| !c.is_ascii_digit());
    runs.filter(|run| !run.is_empty())
        .map(|run| run.parse().unwrap_or(u64::MAX))
}

/// The names of the manifests in each directory, without extensions.
struct Manifests<'a>(HashMap<&'a str, BTreeSet<&'a str>>);

impl<'a> Manifests<'a> {
    fn among(paths: impl Iterator<Item = &'a str>) -> Self {
        let mut directories = HashMap::<_, BTreeSet<_>>::new();
        for (directory, name) in paths.filter(|path| is_manifest(path)).map(split_path) {
            directories.entry(directory).or_default().insert(name);
        }
        Self(directories)
    }

    /// The title of the outermost manifest whose name covers `path`. A directory's only manifest also
    /// covers whatever `is_streamed`, that is, looks like a playlist or a part.
    fn title_of(&self, path: &'a str, is_streamed: bool) -> Option<TitleName<'a>> {
        let own = split_path(path).0;
        let mut title = None;
        for directory in std::iter::successors(Some(own), |own| parent(own)).take(1 + LEVELS_UP) {
            let Some(names) = self.0.get(directory) else {
                continue;
            };
            if GENERIC_NAMES[..2].iter().any(|name| names.contains(name)) {
                return Some((directory, ""));
            }
            let directory_name = directory.rsplit('/').nth(1);
            let mut generic = GENERIC_NAMES.into_iter().chain(directory_name);
            if generic.any(|name| names.contains(name)) {
                title = Some((directory, ""));
            } else if let Some(name) = beginning_of(&path[directory.len()..], names) {
                title = Some((directory, name));
            } else if is_streamed
                && names.len() == 1
                && (directory == own || parent(directory).is_some())
            {
                title = names.first().map(|name| (directory, *name));
            }
        }
        title
    }
}

/// The shortest of `names` that `path` begins with as a word: `film1` begins `film1_007.ts`, but not
/// `film12_007.ts`. Failing that, the longest that it begins with at all, as in `film1007.ts`.
fn beginning_of<'a>(path: &'a str, names: &BTreeSet<&str>) -> Option<&'a str> {
    const LONGEST_NAME: usize = 255;
    let splits = || {
        let ends = (1..path.len().min(LONGEST_NAME)).filter_map(|end| path.split_at_checked(end));
        ends.filter(|(start, _)| names.contains(start))
    };
    let word = splits().find(|(_, rest)| !rest.starts_with(char::is_alphanumeric));
    let before_number = || splits().rfind(|(_, rest)| rest.starts_with(char::is_numeric));
    word.or_else(before_number).map(|(start, _)| start)
}

/// A plain `.m3u` is a list of titles more often than a title.
fn is_manifest(path: &str) -> bool {
    ContentKind::names_manifest(path) && !has_extension(path, &["m3u"])
}

/// `None` for a file that is a title by itself.
fn classify<'a>(
    file: &SizedFile<'a>,
    manifests: &Manifests<'a>,
) -> Option<(TitleName<'a>, Series<'a>)> {
    let path: &'a str = &file.file.name;
    let (directory, name) = split_path(path);
    let is_media =
        Medium::of_path(path) != Medium::Other || has_extension(path, &["vtt", "webvtt"]);
    if !file.file.is_url || !(is_media || is_manifest(path)) {
        return None;
    }
    let is_short = file.size <= LARGEST_PART;
    let may_be_part =
        is_short && (has_extension(path, &PART_EXTENSIONS) || manifests.0.contains_key(directory));
    let series = if is_manifest(path) || is_short && name.to_ascii_lowercase().contains("init") {
        Series::Preamble
    } else if is_short && numbers(path).next().is_some() {
        let words = path[directory.len()..].split(|c: char| c.is_ascii_digit());
        Series::Parts(directory, words.filter(|word| !word.is_empty()).collect())
    } else {
        return Some((manifests.title_of(path, false)?, Series::Whole(path)));
    };
    let title = manifests.title_of(path, may_be_part || series == Series::Preamble);
    Some((title.or(may_be_part.then_some((directory, "")))?, series))
}

/// Splits a series of parts into renditions, each in playing order. In `chunk-stream1-00007.m4s`, the
/// number that takes the most values counts the parts, and the others name the rendition.
fn split_series<'a, 'b>(mut parts: Vec<&'b SizedFile<'a>>) -> Vec<Vec<&'b SizedFile<'a>>> {
    const MOST_NUMBERS: usize = 16;
    let number_at = |part: &SizedFile<'_>, at| numbers(&part.file.name).nth(at);
    let variety = |at: &usize| {
        let values = parts.iter().map(|part| number_at(part, *at));
        values.collect::<HashSet<_>>().len()
    };
    let count = numbers(&parts[0].file.name).take(MOST_NUMBERS).count();
    let counter = (0..count).max_by_key(variety).unwrap_or(0);
    let rendition = |part: &'b SizedFile<'a>| {
        let all = numbers(&part.file.name).enumerate();
        all.filter(move |(at, _)| *at != counter)
    };
    parts.sort_by_cached_key(|part| (Vec::from_iter(rendition(part)), number_at(part, counter)));
    let renditions = parts.chunk_by(|one, other| rendition(one).eq(rendition(other)));
    renditions.map(<[_]>::to_vec).collect()
}

/// The simulator's titles, and each file's place among them by its number.
pub fn group(files: &[SizedFile<'_>]) -> (Vec<SimTitle>, Vec<FilePlace>) {
    let manifests = Manifests::among(files.iter().map(|own| &*own.file.name));
    let (mut titles, mut places) = (Vec::new(), vec![FilePlace::default(); files.len()]);
    let (mut all_series, mut series_numbers) = (Vec::new(), HashMap::new());
    for file in files {
        if let Some(key) = classify(file, &manifests) {
            let number = *series_numbers.entry(key).or_insert_with_key(|key| {
                all_series.push((key.clone(), Vec::new()));
                all_series.len() - 1
            });
            all_series[number].1.push(file);
        } else {
            places[file.number].title = titles.len() as u32;
            let medium = file.file.medium();
            titles.push(SimTitle {
                is_page_asset: file.file.is_url
                    && medium == Medium::Other
                    && file.size < SMALLEST_FILM,
                ..SimTitle::plain(file.size, file.file.rate, medium)
            });
        }
    }

    // For each title, its first rendition and how many it has.
    let mut groups = HashMap::new();
    for ((name, series), files) in all_series {
        let (medium, renditions) = match series {
            Series::Preamble => (Medium::Other, vec![files]),
            Series::Whole(_) => (files[0].file.medium(), vec![files]),
            Series::Parts(..) => (files[0].file.medium(), split_series(files)),
        };
        for parts in renditions {
            let (title, mut offset, mut part_ends) = (titles.len() as u32, 0u64, Vec::new());
            for part in parts {
                places[part.number] = FilePlace { title, offset };
                offset += part.size;
                part_ends.push(offset);
            }
            let (first, count) = groups.entry(name).or_insert((title, 0));
            titles.push(SimTitle {
                rendition: Some(Box::new(Rendition {
                    title: *first,
                    track: *count,
                    part_ends,
                })),
                ..SimTitle::plain(offset, Rate(0), medium)
            });
            *count += 1;
        }
    }
    (titles, places)
}
