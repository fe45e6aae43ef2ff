//! Splits lines of CSV into records, each of bounded size and with the number of its first line.

use std::io::{self, Cursor, Read};

use csv::{Position, ReaderBuilder, StringRecord, Trim};
use icu_normalizer::ComposingNormalizerBorrowed;

use crate::text::{Lines, MAX_LINE, invalid};
use crate::units::Size;

/// Hands the CSV parser one line at a time, and so knows which lines a record is made of.
struct Feeder<'a> {
    lines: Lines<'a>,
    line: Cursor<String>,
    /// The first line of the record that is being read, and its bytes so far.
    record: Option<(u64, usize)>,
}

impl Read for Feeder<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.line.position() == self.line.get_ref().len() as u64 {
            let Some(line) = self.lines.next_line()? else {
                if self.lines.is_truncated() {
                    return Err(invalid("the gzip file is truncated"));
                }
                return Ok(0);
            };
            // Some systems spell an accent as a character of its own.
            let line = ComposingNormalizerBorrowed::new_nfc().normalize(line);
            let line = line.into_owned() + "\n";
            if self.record.is_some() || line != "\n" {
                let (first, length) = self.record.get_or_insert((self.lines.number(), 0));
                *length += line.len();
                if *length > MAX_LINE {
                    return Err(invalid(format!(
                        "the row at line {first} is longer than {}; is a closing quote missing?",
                        Size(MAX_LINE as u64)
                    )));
                }
            }
            self.line = Cursor::new(line);
        }
        self.line.read(buffer)
    }
}

pub fn records(lines: Lines<'_>, separator: u8) -> impl Iterator<Item = io::Result<StringRecord>> {
    let mut reader = ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .from_reader(Feeder {
            lines,
            line: Cursor::default(),
            record: None,
        });
    std::iter::from_fn(move || {
        let record = reader.records().next()?.map_err(io::Error::from);
        let (line, _) = reader.get_mut().record.take().unwrap_or_default();
        Some(record.map(|mut record| {
            record.set_position(Some(Position::new().set_line(line.max(1)).clone()));
            record
        }))
    })
}

pub fn line_of(record: &StringRecord) -> u64 {
    record.position().map_or(0, Position::line)
}
