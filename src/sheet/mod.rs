//! Tables in CSV, as spreadsheets save them: in any encoding, with any separator and decimal mark,
//! the columns in any order, and titles or blank rows around them.

mod records;

use std::cell::OnceCell;
use std::fmt::Display;
use std::io;

use csv::StringRecord;

use crate::config::{fold, nearest};
use crate::text::{Lines, excerpt};
use crate::units::{Rate, Size};
use records::{line_of, records};

const SEPARATORS: [u8; 4] = *b",;\t|";

/// How many rows may stand above the header.
const MAX_PREAMBLE: usize = 50;

/// No quantity here is larger, and sums of these stay exact enough.
const LARGEST: f64 = 1e18;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Input(#[from] io::Error),
    #[error("row {line}: {problem}")]
    Row { line: u64, problem: String },
    #[error("there is no header row with the columns {0}")]
    NoHeader(String),
    #[error("it has no rows of data")]
    Empty,
}

pub struct Sheet {
    /// The start of the file.
    preview: String,
    separator: u8,
    header: StringRecord,
    /// The columns that are read, by name and place.
    columns: Vec<(&'static str, usize)>,
    names: Vec<&'static str>,
    /// The decimal mark, if the numbers in the preview show one.
    decimal: OnceCell<Option<char>>,
}

pub struct Row<'a> {
    sheet: &'a Sheet,
    record: StringRecord,
}

/// A heading without its case, its punctuation, and a unit in brackets.
fn heading(cell: &str) -> String {
    fold(cell.split(['(', '[']).next().unwrap_or(cell))
}

impl Sheet {
    /// Finds the header in the `preview` of a file. `names` are the columns that hold text and not
    /// numbers.
    pub fn new(
        preview: String,
        required: &[&'static str],
        optional: &[&'static str],
        names: &[&'static str],
    ) -> Result<Self, Error> {
        let places = |record: &StringRecord, name: &str| {
            (0..record.len())
                .filter(|at| heading(&record[*at]) == fold(name))
                .collect::<Vec<_>>()
        };
        let matches = |record: &StringRecord| {
            required
                .iter()
                .filter(|name| !places(record, name).is_empty())
                .count()
        };
        let candidates = SEPARATORS.iter().flat_map(|separator| {
            records(Lines::of_utf8(preview.as_bytes()), *separator)
                .map_while(Result::ok)
                .take(MAX_PREAMBLE)
                .map(|record| (*separator, record))
        });
        let best = candidates
            .min_by_key(|(_, record)| required.len() - matches(record))
            .filter(|(_, record)| matches(record) >= 2);
        let (separator, header) = best.ok_or_else(|| Error::NoHeader(required.join(", ")))?;

        let mut columns = Vec::new();
        for name in required.iter().chain(optional) {
            let problem = match places(&header, name)[..] {
                [place] => {
                    columns.push((*name, place));
                    continue;
                }
                [] if optional.contains(name) => continue,
                [] => {
                    let unknown = header.iter().filter(|cell| {
                        !cell.is_empty()
                            && required
                                .iter()
                                .chain(optional)
                                .all(|name| fold(name) != heading(cell))
                    });
                    match nearest(name, unknown) {
                        "" => format!("there is no column {name}"),
                        other => format!("there is no column {name}; is it {:?}?", excerpt(other)),
                    }
                }
                _ => format!("there is more than one column {name}"),
            };
            return Err(Error::Row {
                line: line_of(&header),
                problem,
            });
        }
        Ok(Self {
            preview,
            separator,
            header,
            columns,
            names: names.to_vec(),
            decimal: OnceCell::new(),
        })
    }

    /// The rows below the header, without blank ones, comments, and the header repeated.
    pub fn rows(&self, lines: Lines<'_>) -> impl Iterator<Item = Result<Row<'_>, Error>> {
        records(lines, self.separator).filter_map(|record| match record {
            Ok(record) if self.has_data(&record) => Some(self.row(record)),
            Ok(_) => None,
            Err(error) => Some(Err(error.into())),
        })
    }

    fn has_data(&self, record: &StringRecord) -> bool {
        let is_remark = record.iter().skip(1).all(str::is_empty)
            && record
                .get(0)
                .is_none_or(|first| first.is_empty() || first.starts_with('#'));
        line_of(record) > line_of(&self.header) && !is_remark && record.iter().ne(&self.header)
    }

    fn row(&self, record: StringRecord) -> Result<Row<'_>, Error> {
        let (width, separator) = (self.header.len(), char::from(self.separator));
        if record.iter().skip(width).any(|cell| !cell.is_empty()) {
            return Err(Error::Row {
                line: line_of(&record),
                problem: format!(
                    "it has more cells than the header's {width}; put quotes around a cell that holds {separator:?}"
                ),
            });
        }
        Ok(Row {
            sheet: self,
            record,
        })
    }

    /// The one mark that the file's numbers use for decimals. A file with commas between its cells
    /// and no sign of another mark uses points.
    fn decimal(&self) -> Option<char> {
        *self.decimal.get_or_init(|| {
            let (mut points, mut commas, mut has_comma) = (false, false, false);
            for row in self.rows(Lines::of_utf8(self.preview.as_bytes())).flatten() {
                for (name, _) in self
                    .columns
                    .iter()
                    .filter(|(name, _)| !self.names.contains(name))
                {
                    let mark = decimal_mark(row.cell(name));
                    (points, commas) = (points || mark == Some('.'), commas || mark == Some(','));
                    has_comma |= row.cell(name).contains(',');
                }
            }
            match (points, commas) {
                (true, false) => Some('.'),
                (false, true) => Some(','),
                (false, false) if self.separator == b',' && !has_comma => Some('.'),
                _ => None,
            }
        })
    }
}

/// Which of the two marks is the decimal one, if this number alone shows it. `1.234` does not.
fn decimal_mark(number: &str) -> Option<char> {
    let last = number.rfind(['.', ','])?;
    let (before, mark, after) = (
        &number[..last],
        char::from(number.as_bytes()[last]),
        &number[last + 1..],
    );
    let could_group = after.len() == 3
        && after.bytes().all(|byte| byte.is_ascii_digit())
        && (1..=3).contains(&before.len())
        && !before.starts_with('0');
    match mark {
        '.' if before.contains('.') => Some(','),
        ',' if before.contains(',') => Some('.'),
        _ => (!could_group).then_some(mark),
    }
}

impl Row<'_> {
    pub fn line(&self) -> u64 {
        line_of(&self.record)
    }

    fn cell(&self, column: &str) -> &str {
        let place = self.sheet.columns.iter().find(|(name, _)| *name == column);
        place
            .and_then(|(_, place)| self.record.get(*place))
            .unwrap_or("")
    }

    pub fn fault(&self, column: &str, problem: impl Display) -> Error {
        Error::Row {
            line: self.line(),
            problem: format!("{column} {:?} {problem}", excerpt(self.cell(column))),
        }
    }

    pub fn text(&self, column: &str) -> Result<&str, Error> {
        Some(self.cell(column))
            .filter(|cell| !cell.is_empty())
            .ok_or_else(|| Error::Row {
                line: self.line(),
                problem: format!("{column} is empty"),
            })
    }

    /// What `read` makes of the cell, unless it is empty or the column is absent.
    pub fn optional<T>(
        &self,
        column: &'static str,
        read: impl FnOnce(&Self, &'static str) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        (!self.cell(column).is_empty())
            .then(|| read(self, column))
            .transpose()
    }

    /// The cell with a point for its decimal mark, and no marks between groups of digits.
    fn plain(&self, column: &str) -> Result<String, Error> {
        let text = self.text(column)?;
        let decimal = if text.contains(['.', ',']) {
            decimal_mark(text).or_else(|| self.sheet.decimal()).ok_or_else(|| self.fault(column, "could have a decimal mark or a thousands mark; write it without the mark, or with more or fewer decimals"))?
        } else {
            '.'
        };
        let is_group_mark = |c: char| c != decimal && matches!(c, '.' | ',' | '\'' | '’' | '_');
        let mut groups = text
            .split(decimal)
            .next()
            .unwrap_or(text)
            .split(is_group_mark)
            .skip(1);
        if groups
            .any(|group| !(2..=3).contains(&group.bytes().take_while(u8::is_ascii_digit).count()))
        {
            return Err(self.fault(column, "is not a number"));
        }
        Ok(text
            .chars()
            .filter(|c| !is_group_mark(*c) && !c.is_whitespace())
            .map(|c| if c == decimal { '.' } else { c })
            .collect())
    }

    /// A number that is not negative. `with_unit` reads it if it is not a bare one.
    fn quantity(
        &self,
        column: &str,
        expected: &str,
        with_unit: impl FnOnce(&str) -> Option<f64>,
    ) -> Result<f64, Error> {
        let plain = self.plain(column)?;
        match plain
            .parse::<f64>()
            .ok()
            .or_else(|| with_unit(&plain))
            .filter(|number| !number.is_nan())
        {
            Some(number) if number < 0.0 => Err(self.fault(column, "must not be negative")),
            Some(number) if number > LARGEST => Err(self.fault(column, "is too large")),
            Some(number) => Ok(number),
            None => Err(self.fault(column, format!("is not {expected}"))),
        }
    }

    /// It may be a percentage, or have the sign of a currency.
    pub fn number(&self, column: &str) -> Result<f64, Error> {
        self.quantity(column, "a number", |text| match text.strip_suffix('%') {
            Some(percent) => percent.parse().ok().map(|percent: f64| percent / 100.0),
            None => text.trim_matches(['$', '€', '£', '¥']).parse().ok(),
        })
    }

    /// In bit/s.
    pub fn rate(&self, column: &str) -> Result<f64, Error> {
        self.quantity(column, "a rate in bit/s, such as 2000000 or 2M", |text| {
            text.parse().ok().map(|Rate(rate)| rate as f64)
        })
    }

    /// A count, such as of bytes.
    pub fn whole(&self, column: &str) -> Result<u64, Error> {
        let number = self.quantity(column, "a whole number", |text| {
            text.parse().ok().map(|Size(size)| size as f64)
        })?;
        if number.fract() == 0.0 {
            Ok(number as u64)
        } else {
            Err(self.fault(column, "is not a whole number"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &[u8]) -> Result<Vec<(String, f64)>, String> {
        let mut lines = Lines::new(text).unwrap();
        let sheet = Sheet::new(
            lines.preview().unwrap(),
            &["title", "rate"],
            &[],
            &["title"],
        )
        .map_err(|error| error.to_string())?;
        let rows = sheet
            .rows(lines)
            .map(|row| row.and_then(|row| Ok((row.text("title")?.into(), row.rate("rate")?))));
        rows.collect::<Result<_, _>>()
            .map_err(|error| error.to_string())
    }

    #[test]
    fn spreadsheets_save_one_table_in_many_ways() {
        let utf16: Vec<u8> = "\u{feff}title\trate\r\né\t1234.5\r\nb\t2000\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for text in [
            "title,rate\né,1234.5\nb,2000".as_bytes(),
            "\u{feff}sep=;\nOur films;;\n\n Rate (bit/s) ;TITLE;note\n1.234,5;é;x\n;;\n2.000;b\n"
                .as_bytes(),
            b"title,rate,\r\xe9,\"1,234.5\",\r# more\rb,\"2,000\",\r",
            "title;rate\né;1 234,5\ntitle;rate\nb;2k".as_bytes(),
            &utf16,
        ] {
            assert_eq!(
                read(text),
                Ok(vec![("é".into(), 1234.5), ("b".into(), 2000.0)]),
                "{}",
                text.escape_ascii()
            );
        }
    }

    #[test]
    fn a_fault_is_named_with_its_row() {
        for (text, message) in [
            (
                "title;rate\n\na;1.500",
                "row 3: rate \"1.500\" could have a decimal mark or a thousands mark",
            ),
            (
                "title,rate\na,1,5",
                "row 2: it has more cells than the header's 2",
            ),
            ("title,rate\na,fast", "row 2: rate \"fast\" is not a rate"),
            (
                "title,rate\na,1.2.3",
                "row 2: rate \"1.2.3\" is not a number",
            ),
            (
                "title,rate\na,-1",
                "row 2: rate \"-1\" must not be negative",
            ),
            ("title,rate\na,NaN", "row 2: rate \"NaN\" is not a rate"),
            ("title,rate\na", "row 2: rate is empty"),
            (
                "title,rate,Rate\n",
                "row 1: there is more than one column rate",
            ),
            (
                &format!("title,rate\n\"a,1\n{}", "b,2\n".repeat(300_000)),
                "the row at line 2 is longer than 1MiB; is a closing quote missing?",
            ),
            (
                "a,1\n",
                "there is no header row with the columns title, rate",
            ),
        ] {
            let error = read(text.as_bytes()).unwrap_err();
            assert!(error.starts_with(message), "{error}");
        }
    }
}
