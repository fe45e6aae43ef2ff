//! The table of the files that a trace asks for, and what their query strings suggest.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use xxhash_rust::xxh3::xxh3_64;

use super::keys::CacheKey;
use crate::media::{Medium, has_extension};
use crate::text::excerpt;
use crate::units::Rate;

/// Files of these types are parts even if no manifest is near them.
pub const PART_EXTENSIONS: [&str; 5] = ["cmfa", "cmft", "cmfv", "m4s", "ts"];

/// A larger file is a whole film or a whole rendition.
pub const LARGEST_PART: u64 = 32 << 20;

/// The hint names no more parameters than this.
const MAX_PARAMETERS: usize = 8;

/// One cache key of a log, or one title of a CSV trace.
pub struct TraceFile {
    /// The URL without its query string, or the title.
    pub name: Rc<str>,
    pub is_url: bool,
    /// The largest that a request has stated, if any has.
    pub size: Option<u64>,
    pub rate: Rate,
    /// Whether some request for it has no offset.
    pub lacks_offsets: bool,
    /// The length of the longest response, how many had that length, and how many there were in all.
    longest: u64,
    longest_count: u32,
    count: u32,
}

impl TraceFile {
    pub fn note_response(&mut self, length: u64) {
        if length > self.longest {
            (self.longest, self.longest_count) = (length, 0);
        }
        self.longest_count = self
            .longest_count
            .saturating_add((length == self.longest).into());
        self.count = self.count.saturating_add(1);
    }

    /// Some players ask for a whole file with `Range: bytes=0-`, which is logged as a 206 of unknown
    /// offset. That shows in one length that keeps coming back, unless it is a round one, as when a
    /// player reads a film in chunks.
    pub fn likely_size(&self) -> Option<u64> {
        let is_round = self.longest.is_multiple_of(1024) || self.longest.is_multiple_of(100_000);
        let may_be_chunk = is_round
            && self.longest <= LARGEST_PART
            && !has_extension(&self.name, &PART_EXTENSIONS);
        let is_common = self.longest_count >= 2 && self.longest_count >= self.count.div_ceil(4);
        self.size
            .or((is_common && !may_be_chunk).then_some(self.longest))
    }

    pub fn medium(&self) -> Medium {
        if self.is_url {
            Medium::of_path(&self.name)
        } else {
            // A title need not be named like a file.
            Medium::of(&self.name, &http::HeaderMap::new())
        }
    }
}

/// The first file with a certain name, and its query string.
struct FirstFile {
    number: u32,
    query: Box<str>,
}

#[derive(Default)]
pub struct FileTable {
    pub files: Vec<TraceFile>,
    by_name: HashMap<Rc<str>, FirstFile>,
    /// Those with the name of an earlier file, by its number and the hash of their own query string.
    repeats: HashMap<(u32, u64), u32>,
    /// The bytes of all requests in logs, and of each repeat's first request.
    bytes: u64,
    repeated_bytes: u64,
    /// For each query parameter, how many repeats differ from their first file in it.
    differing: BTreeMap<String, usize>,
}

impl FileTable {
    /// The number of a title in a CSV trace.
    pub fn named(&mut self, title: &str, rate: Rate) -> u32 {
        let number = self.first_file(title, None);
        let file = &mut self.files[number as usize];
        file.rate = file.rate.max(rate);
        number
    }

    /// The number of the file with this key, for a request of `length` bytes.
    pub fn at(&mut self, key: &CacheKey, length: u64) -> u32 {
        self.bytes = self.bytes.saturating_add(length);
        let first = self.first_file(&key.path, Some(&key.query));
        let first_query = &*self.by_name[&*key.path].query;
        if first_query == key.query {
            return first;
        }
        let repeat = (first, xxh3_64(key.query.as_bytes()));
        if let Some(number) = self.repeats.get(&repeat) {
            return *number;
        }
        // In a packed title the query string chooses the quality.
        if !key.path.contains(".strata/") {
            self.repeated_bytes = self.repeated_bytes.saturating_add(length);
            count_differences(&mut self.differing, first_query, &key.query);
        }
        let number = self.push(self.files[first as usize].name.clone(), true);
        self.repeats.insert(repeat, number);
        number
    }

    /// Only a URL has a `query`.
    fn first_file(&mut self, name: &str, query: Option<&str>) -> u32 {
        if let Some(first) = self.by_name.get(name) {
            return first.number;
        }
        let name: Rc<str> = name.into();
        let number = self.push(name.clone(), query.is_some());
        let query = query.unwrap_or_default().into();
        self.by_name.insert(name, FirstFile { number, query });
        number
    }

    fn push(&mut self, name: Rc<str>, is_url: bool) -> u32 {
        self.files.push(TraceFile {
            name,
            is_url,
            size: None,
            rate: Rate(0),
            lacks_offsets: false,
            longest: 0,
            longest_count: 0,
            count: 0,
        });
        self.files.len() as u32 - 1
    }

    /// Frees the tables that only reading needs.
    pub fn into_files(self) -> Vec<TraceFile> {
        self.files
    }

    /// Suggests `ignore_query`, if query strings alone keep a hundredth of the bytes from being hits.
    pub fn query_hint(&self) -> Option<String> {
        let most = self.differing.values().max()?;
        let common = self
            .differing
            .iter()
            .filter(|(_, count)| **count * 10 >= *most);
        let names = Vec::from_iter(common.map(|(name, _)| excerpt(name)).take(MAX_PARAMETERS));
        (self.repeated_bytes >= self.bytes / 100).then(|| {
            format!(
                "{} of {} URLs differ from another only in their query string, and so are cached separately. If these parameters do not change the content, as with signed URLs, set ignore_query = {names:?} under [[origins]] and pass that file with --config",
                self.repeats.len(),
                self.files.len(),
            )
        })
    }
}

/// Counts each parameter that only one of two query strings has, or that has another value in each.
fn count_differences(counts: &mut BTreeMap<String, usize>, one: &str, other: &str) {
    /// Bounds the time for a query string and the memory for names, whatever a log holds.
    const LIMIT: usize = 64;
    let [one, other] = [one, other].map(|query| Vec::from_iter(query.split('&').take(LIMIT)));
    let differing = one.iter().chain(&other).filter(|parameter| {
        !parameter.is_empty() && one.contains(parameter) != other.contains(parameter)
    });
    for name in differing.filter_map(|parameter| parameter.split('=').next()) {
        if let Some(count) = counts.get_mut(name) {
            *count += 1;
        } else if counts.len() < LIMIT {
            counts.insert(name.into(), 1);
        }
    }
}
