//! Keeps requests in a temporary file, and plays them back in order of time, as often as needed.
//!
//! It is a merge sort. Requests are sorted in memory and written out in runs, and each playback
//! merges the runs.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

/// So many requests are sorted at a time. Unit tests use several runs.
const RUN_LENGTH: usize = if cfg!(test) { 64 } else { 1 << 18 };

const RECORD_SIZE: usize = 40;

/// What the file has in place of a viewer or an offset that is unknown.
const UNKNOWN: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record {
    pub microseconds: i64,
    pub viewer: Option<u64>,
    pub file: u32,
    pub offset: Option<u64>,
    pub length: u64,
}

impl Record {
    fn write(&self, output: &mut impl Write) -> io::Result<()> {
        let words = [
            self.microseconds as u64,
            self.viewer.unwrap_or(UNKNOWN),
            self.file.into(),
            self.offset.unwrap_or(UNKNOWN),
            self.length,
        ];
        output.write_all(words.map(u64::to_le_bytes).as_flattened())
    }

    fn read(input: &mut impl Read) -> io::Result<Self> {
        let mut words = [[0; 8]; RECORD_SIZE / 8];
        input.read_exact(words.as_flattened_mut())?;
        let [microseconds, viewer, file, offset, length] = words.map(u64::from_le_bytes);
        Ok(Self {
            microseconds: microseconds as i64,
            viewer: (viewer != UNKNOWN).then_some(viewer),
            file: file as u32,
            offset: (offset != UNKNOWN).then_some(offset),
            length,
        })
    }
}

#[derive(Default)]
pub struct Spool {
    /// It is made when the first run is full, and has no name, so nothing is left behind.
    file: Option<File>,
    full_runs: usize,
    last_run: Vec<Record>,
}

/// `/tmp` is often in memory, which would defeat the purpose.
fn temporary_folder() -> PathBuf {
    std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from)
}

impl Spool {
    pub fn len(&self) -> usize {
        self.full_runs * RUN_LENGTH + self.last_run.len()
    }

    pub fn push(&mut self, record: Record) -> io::Result<()> {
        self.last_run.push(record);
        if self.last_run.len() < RUN_LENGTH {
            return Ok(());
        }
        self.write_run().map_err(|error| {
            let folder = temporary_folder();
            io::Error::other(format!(
                "cannot write a temporary file in {}: {error}; set TMPDIR to a directory with \
                 {RECORD_SIZE} bytes free for each request",
                folder.display()
            ))
        })
    }

    fn write_run(&mut self) -> io::Result<()> {
        self.sort();
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile_in(temporary_folder())?),
        };
        let mut output = BufWriter::new(file);
        for record in self.last_run.drain(..) {
            record.write(&mut output)?;
        }
        self.full_runs += 1;
        output.flush()
    }

    /// Call it after the last `push`.
    pub fn sort(&mut self) {
        self.last_run.sort_by_key(|record| record.microseconds);
    }

    /// Requests of the same time come in the order in which they were pushed.
    pub fn play(&self, mut visit: impl FnMut(Record)) -> io::Result<()> {
        let mut runs = self.runs();
        let (mut heads, mut earliest) = (Vec::new(), BinaryHeap::new());
        for (number, run) in runs.iter_mut().enumerate() {
            let head = run.next().transpose()?;
            earliest.extend(head.map(|head| Reverse((head.microseconds, number))));
            heads.push(head);
        }
        while let Some(Reverse((_, number))) = earliest.pop() {
            let next = runs[number].next().transpose()?;
            earliest.extend(next.map(|next| Reverse((next.microseconds, number))));
            if let Some(record) = std::mem::replace(&mut heads[number], next) {
                visit(record);
            }
        }
        Ok(())
    }

    fn runs(&self) -> Vec<Box<dyn Iterator<Item = io::Result<Record>> + '_>> {
        const RUN_SIZE: u64 = (RUN_LENGTH * RECORD_SIZE) as u64;
        let mut runs: Vec<Box<dyn Iterator<Item = _>>> = Vec::new();
        if let Some(file) = &self.file {
            for number in 0..self.full_runs as u64 {
                let bytes = number * RUN_SIZE..(number + 1) * RUN_SIZE;
                let mut input = BufReader::new(FileRange { file, bytes });
                runs.push(Box::new(
                    (0..RUN_LENGTH).map(move |_| Record::read(&mut input)),
                ));
            }
        }
        runs.push(Box::new(self.last_run.iter().copied().map(Ok)));
        runs
    }
}

/// Reads without moving the file's own position, so that several threads can.
struct FileRange<'a> {
    file: &'a File,
    bytes: Range<u64>,
}

impl Read for FileRange<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = buffer
            .len()
            .min((self.bytes.end - self.bytes.start) as usize);
        let length = self.file.read_at(&mut buffer[..wanted], self.bytes.start)?;
        self.bytes.start += length as u64;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_come_back_in_a_stable_order_of_time_whatever_their_number() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in [0, 1, RUN_LENGTH, RUN_LENGTH + 1, 7 * RUN_LENGTH + 5] {
            let mut records = Vec::from_iter((0..count as u32).map(|file| Record {
                microseconds: random.i64(-20..20),
                viewer: random.bool().then(|| random.u64(..9)),
                file,
                offset: random.bool().then(|| random.u64(..9)),
                length: random.u64(..),
            }));
            let (mut spool, mut played) = (Spool::default(), Vec::new());
            for record in &records {
                spool.push(*record).unwrap();
            }
            spool.sort();
            spool.play(|record| played.push(record)).unwrap();

            records.sort_by_key(|record| record.microseconds);
            assert_eq!((spool.len(), played), (count, records));
        }
    }
}
