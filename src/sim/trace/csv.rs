//! Reads a trace in CSV. Its `title` column names the titles, so no cache key or grouping applies.

use super::recording::{Recorder, TraceRequest};
use super::{Error, MAX_SIZE};
use crate::sheet::{self, Row, Sheet};
use crate::text::Lines;
use crate::units::Rate;

const REQUIRED: [&str; 5] = ["time", "title", "size", "offset", "length"];

pub fn read(preview: String, lines: Lines<'_>, recorder: &mut Recorder) -> Result<(), Error> {
    let sheet = match Sheet::new(
        preview,
        &REQUIRED,
        &["viewer", "rate"],
        &["viewer", "title"],
    ) {
        Err(sheet::Error::NoHeader(columns)) => return Err(Error::UnknownFormat(columns)),
        sheet => sheet?,
    };
    for row in sheet.rows(lines) {
        read_row(&row?, recorder)?;
    }
    Ok(())
}

fn read_row(row: &Row<'_>, recorder: &mut Recorder) -> Result<(), Error> {
    let (title, size) = (row.text("title")?, row.whole("size")?);
    let (offset, length) = (row.whole("offset")?, row.whole("length")?);
    if size > MAX_SIZE {
        return Err(row.fault("size", "is more than 1 TiB").into());
    }
    if offset + length > size {
        let problem = format!("from offset {offset} goes beyond the title's size of {size}");
        return Err(row.fault("length", problem).into());
    }
    let rate = row.optional("rate", Row::rate)?.unwrap_or_default();
    let request = TraceRequest {
        seconds: row.number("time")?,
        viewer: row.text("viewer").ok().map(|name| [name, ""]),
        file: recorder.files.named(title, Rate(rate as u64)),
        size: Some(size),
        offset: Some(offset),
        length,
    };
    Ok(recorder.record(&request)?)
}
