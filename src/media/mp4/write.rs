//! Writes the boxes that go before media data: of a whole file, and of fragments.

use std::borrow::Cow;

use bytes::BufMut;

use super::box_writer::{BoxWriter, put_words};
use super::{GROUP_ENTRY, Sample, TrackChoice, TrackFormat};

const MOVIE_TIMESCALE: u32 = 90_000;
const MDAT_HEADER: u64 = 16;

/// A track of a file that is being written. Its id is its position, from 1.
pub struct SampleTable<'a> {
    pub format: &'a TrackFormat,
    pub choice: TrackChoice<'a>,
    pub samples: Cow<'a, [Sample]>,
    /// Each run of samples: its offset in the media data, and how many it has.
    pub chunks: Vec<(u64, u32)>,
}

/// Rows of a count and a value.
fn runs(
    samples: &[Sample],
    value: impl Fn(&Sample) -> u32 + Copy,
) -> impl Iterator<Item = [u32; 2]> {
    samples
        .chunk_by(move |a, b| value(a) == value(b))
        .map(move |run| [run.len() as u32, value(&run[0])])
}

impl SampleTable<'_> {
    fn ticks(&self) -> u64 {
        self.samples
            .iter()
            .map(|sample| u64::from(sample.duration))
            .sum()
    }

    fn in_movie_ticks(&self, ticks: u64) -> u64 {
        (u128::from(ticks) * u128::from(MOVIE_TIMESCALE)).div_ceil(self.format.timescale.into())
            as u64
    }

    /// The lengths of its silence and of its presentation, in the movie's ticks.
    fn edit_lengths(&self) -> [u64; 2] {
        let edit = self.format.edit;
        let length = if edit.length > 0 {
            edit.length
        } else {
            self.ticks()
        };
        [edit.delay, length].map(|ticks| {
            if self.samples.is_empty() {
                0
            } else {
                self.in_movie_ticks(ticks)
            }
        })
    }

    fn duration(&self) -> u64 {
        self.edit_lengths().into_iter().fold(0, u64::saturating_add)
    }

    fn handler(&self) -> &'static [u8; 4] {
        match self.format.entry.get(4..8) {
            // Stock players pass over metadata, but would complain of video that they cannot decode.
            Some(kind) if kind == GROUP_ENTRY => b"meta",
            _ if self.format.width > 0 => b"vide",
            Some(b"tx3g") => b"sbtl",
            _ => b"soun",
        }
    }

    fn write(&self, out: &mut BoxWriter, id: u32, data_start: u64) {
        let (format, choice, handler) = (self.format, self.choice, self.handler());
        out.full(b"tkhd", 1, if choice.is_default { 3 } else { 2 }, |out| {
            put_words(out, &[0, 0, 0, 0, id, 0]);
            out.put_u64(self.duration());
            let volume = if handler == b"soun" { 0x0100_0000 } else { 0 };
            put_words(out, &[0, 0, choice.alternate_group.into(), volume]);
            format.matrix.iter().for_each(|value| out.put_i32(*value));
            put_words(
                out,
                &[
                    u32::from(format.width) << 16,
                    u32::from(format.height) << 16,
                ],
            );
        });
        if !self.samples.is_empty() {
            let [delay, length] = self.edit_lengths();
            let edits = (delay > 0)
                .then_some((delay, u64::MAX))
                .into_iter()
                .chain([(length, format.edit.skip)]);
            let rows = edits.map(|(length, start)| {
                [
                    (length >> 32) as u32,
                    length as u32,
                    (start >> 32) as u32,
                    start as u32,
                    1 << 16,
                ]
            });
            out.plain(b"edts", |out| out.table(b"elst", 1, rows));
        }
        out.plain(b"mdia", |out| {
            out.full(b"mdhd", 1, 0, |out| {
                put_words(out, &[0, 0, 0, 0, format.timescale]);
                out.put_u64(self.ticks());
                out.put_u16(choice.packed_language());
                out.put_u16(0);
            });
            choice.write_handler(out, handler);
            out.plain(b"minf", |out| {
                match handler {
                    b"vide" => out.full(b"vmhd", 0, 1, |out| out.put_u64(0)),
                    b"soun" => out.full(b"smhd", 0, 0, |out| out.put_u32(0)),
                    _ => out.full(b"nmhd", 0, 0, |_| {}),
                }
                // One reference, to this very file.
                out.plain(b"dinf", |out| {
                    out.table(
                        b"dref",
                        0,
                        [[12, u32::from_be_bytes(*b"url "), 1]].into_iter(),
                    )
                });
                out.plain(b"stbl", |out| self.write_tables(out, data_start));
            });
        });
        choice.write_user_data(out);
    }

    /// Their length depends on how the samples are timed and grouped, and not on their sizes.
    fn write_tables(&self, out: &mut BoxWriter, data_start: u64) {
        let samples = &self.samples;
        out.full(b"stsd", 0, 0, |out| {
            out.put_u32(1);
            out.put_slice(&self.format.entry);
        });
        out.table(b"stts", 0, runs(samples, |sample| sample.duration));
        if samples.iter().any(|sample| sample.offset != 0) {
            let version = samples.iter().any(|sample| sample.offset < 0).into();
            out.table(
                b"ctts",
                version,
                runs(samples, |sample| sample.offset as u32),
            );
        }
        if samples.iter().any(|sample| !sample.is_key) {
            out.table(
                b"stss",
                0,
                samples
                    .iter()
                    .zip(1..)
                    .filter(|(sample, _)| sample.is_key)
                    .map(|(_, number)| [number]),
            );
        }
        let mut next = 1;
        let groups = self.chunks.chunk_by(|a, b| a.1 == b.1).map(|group| {
            next += group.len() as u32;
            [next - group.len() as u32, group[0].1, 1]
        });
        out.table(b"stsc", 0, groups);
        out.full(b"stsz", 0, 0, |out| {
            out.put_u32(0);
            out.rows(samples.iter().map(|sample| [sample.size]));
        });
        let offsets = self.chunks.iter().map(|(offset, _)| data_start + offset);
        out.table(
            b"co64",
            0,
            offsets.map(|offset| [(offset >> 32) as u32, offset as u32]),
        );
    }
}

fn movie(out: &mut BoxWriter, tables: &[SampleTable<'_>], data_start: u64, is_fragmented: bool) {
    out.plain(b"ftyp", |out| out.put_slice(b"isom\0\0\x02\0isomiso6mp41"));
    out.plain(b"moov", |out| {
        out.full(b"mvhd", 1, 0, |out| {
            put_words(out, &[0, 0, 0, 0, MOVIE_TIMESCALE]);
            // A late subtitle must not make players wait after the last picture.
            let played = tables.iter().filter(|table| table.handler() != b"sbtl");
            out.put_u64(played.map(SampleTable::duration).max().unwrap_or(0));
            put_words(out, &[1 << 16, 0x0100_0000, 0, 0]);
            TrackFormat::UPRIGHT
                .iter()
                .for_each(|value| out.put_i32(*value));
            put_words(out, &[0, 0, 0, 0, 0, 0, tables.len() as u32 + 1]);
        });
        for (table, id) in tables.iter().zip(1..) {
            out.plain(b"trak", |out| table.write(out, id, data_start));
        }
        if is_fragmented {
            let defaults = |out: &mut BoxWriter, id| {
                out.full(b"trex", 0, 0, |out| put_words(out, &[id, 1, 0, 0, 0]))
            };
            out.plain(b"mvex", |out| {
                (1..=tables.len() as u32).for_each(|id| defaults(out, id))
            });
        }
    });
}

/// All of a file that comes before its `data_length` bytes of media data.
pub fn file_header(tables: &[SampleTable<'_>], data_length: u64) -> Vec<u8> {
    let (mut out, data_start) = (BoxWriter::default(), file_header_length(tables));
    out.reserve_exact(data_start as usize);
    movie(&mut out, tables, data_start, false);
    out.put_slice(b"\0\0\0\x01mdat");
    out.put_u64(MDAT_HEADER + data_length);
    out.bytes
}

/// The length of [`file_header`], for a fraction of the work.
pub fn file_header_length(tables: &[SampleTable<'_>]) -> u64 {
    let mut out = BoxWriter {
        omitted: Some(0),
        ..BoxWriter::default()
    };
    movie(&mut out, tables, 0, false);
    (out.len() + out.omitted.unwrap_or(0)) as u64 + MDAT_HEADER
}

/// What a player reads before any fragment.
pub fn initialization(formats: &[&TrackFormat]) -> Vec<u8> {
    let empty = |format| SampleTable {
        format,
        choice: TrackChoice::ALWAYS,
        samples: Cow::default(),
        chunks: Vec::new(),
    };
    let (mut out, tables) = (BoxWriter::default(), formats.iter().copied().map(empty));
    movie(&mut out, &tables.collect::<Vec<_>>(), 0, true);
    out.bytes
}

/// All of a fragment that comes before its media data. `starts` has the decoding time of each
/// table's first sample.
pub fn fragment_header(
    number: u32,
    tables: &[SampleTable<'_>],
    starts: &[u64],
    data_length: u64,
) -> Vec<u8> {
    const BASE_IS_MOOF: u32 = 0x2_0000;
    const WITH_OFFSET_AND_ALL_FIELDS: u32 = 0xf01;
    let write = |data_start: u64| {
        let mut out = BoxWriter::default();
        out.plain(b"moof", |out| {
            out.full(b"mfhd", 0, 0, |out| out.put_u32(number));
            for ((table, start), id) in tables
                .iter()
                .zip(starts)
                .zip(1..)
                .filter(|((table, _), _)| !table.samples.is_empty())
            {
                out.plain(b"traf", |out| {
                    out.full(b"tfhd", 0, BASE_IS_MOOF, |out| out.put_u32(id));
                    out.full(b"tfdt", 1, 0, |out| out.put_u64(*start));
                    let mut samples = table.samples.iter();
                    for (offset, count) in &table.chunks {
                        out.full(b"trun", 1, WITH_OFFSET_AND_ALL_FIELDS, |out| {
                            put_words(out, &[*count, (data_start + offset) as u32]);
                            for sample in samples.by_ref().take(*count as usize) {
                                let flags = if sample.is_key {
                                    0x0200_0000
                                } else {
                                    0x0101_0000
                                };
                                put_words(
                                    out,
                                    &[sample.duration, sample.size, flags, sample.offset as u32],
                                );
                            }
                        });
                    }
                });
            }
        });
        out.bytes
    };
    let mut out = write(write(0).len() as u64 + 8);
    out.put_u32(data_length as u32 + 8);
    out.put_slice(b"mdat");
    out
}
