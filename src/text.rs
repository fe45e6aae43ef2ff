//! Decodes the text that users give to strata. It may be in any common encoding, and it may be a film
//! given by mistake, so memory is bounded whatever it holds.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::rc::Rc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::units::Size;

/// No log or table has a longer line.
pub const MAX_LINE: usize = 1 << 20;

/// How much of a stream is examined to tell its encoding and its format.
const PREVIEW: usize = 4 << 20;

const GZIP: &[u8] = b"\x1f\x8b";

/// How other compressed files begin, and the command that unpacks each.
const OTHER_COMPRESSIONS: [(&[u8], &str); 4] = [
    (b"\xfd7zXZ\0", "xzcat"),
    (b"\x28\xb5\x2f\xfd", "zstdcat"),
    (b"BZh9", "bzcat"),
    (b"PK\x03\x04", "unzip -p"),
];

pub fn invalid(problem: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.into())
}

/// All of a text of at most `limit` bytes.
pub fn read_text(input: impl Read, limit: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    input.take(limit + 1).read_to_end(&mut bytes)?;
    ensure_text(&bytes)?;
    if bytes.len() as u64 > limit {
        return Err(invalid(format!(
            "it is larger than {}, the limit for such a file",
            Size(limit)
        )));
    }
    Ok(decode_text(&bytes))
}

/// Decodes a text file in UTF-8, UTF-16 or, failing those, Windows-1252. The result has no byte
/// order mark, and its lines end in `\n`.
pub fn decode_text(bytes: &[u8]) -> String {
    let (text, ..) = guess_encoding(bytes).decode(bytes);
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// For text without a byte order mark. In UTF-16 every other byte of ASCII is zero.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let zeros = |parity| {
        let bytes = bytes.iter().skip(parity).step_by(2);
        bytes.filter(|&&byte| byte == 0).count()
    };
    match (zeros(0), zeros(1)) {
        (even, odd) if even > 4 * odd + bytes.len() / 16 => UTF_16BE,
        (even, odd) if odd > 4 * even + bytes.len() / 16 => UTF_16LE,
        _ if is_mostly_utf8(bytes) => UTF_8,
        _ => WINDOWS_1252,
    }
}

/// A stray byte should not change the meaning of all the others.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let wide = bytes
        .utf8_chunks()
        .flat_map(|chunk| chunk.valid().chars())
        .filter(|c| !c.is_ascii());
    str::from_utf8(bytes).is_ok() || wide.count() > bytes.utf8_chunks().count()
}

/// Text has hardly any control characters. In compressed media, a tenth of all bytes are.
fn ensure_text(bytes: &[u8]) -> io::Result<()> {
    const EXAMINED: usize = 8192;
    let start = decode_text(&bytes[..bytes.len().min(EXAMINED)]);
    // A power cut leaves a run of zeros in a log.
    let runs = start.as_bytes().chunk_by(|a, b| a == b);
    let controls = runs.filter(|run| matches!(run[0], 0..=0x08 | 0x0e..=0x1a));
    if controls.count() > 4 + start.len() / 200 {
        return Err(invalid("it is not a text file"));
    }
    Ok(())
}

/// The first `length` bytes of `input`, and a reader that still begins with them.
fn peek<'a>(
    mut input: Box<dyn Read + 'a>,
    length: usize,
) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    (&mut input).take(length as u64).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// Gives what there is of a file that has been cut off.
struct Gunzip<R> {
    decoder: MultiGzDecoder<R>,
    is_truncated: Rc<Cell<bool>>,
}

impl<R: Read> Read for Gunzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.decoder.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.is_truncated.set(true);
                Ok(0)
            }
            result => result,
        }
    }
}

/// The lines of a text of any length, which may be compressed with gzip.
pub struct Lines<'a> {
    /// In UTF-8.
    text: Box<dyn BufRead + 'a>,
    line: Vec<u8>,
    number: u64,
    is_truncated: Rc<Cell<bool>>,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> io::Result<Self> {
        let (magic, mut input) = peek(Box::new(input), 8)?;
        let is_truncated = Rc::<Cell<bool>>::default();
        if magic.starts_with(GZIP) {
            input = Box::new(Gunzip {
                decoder: MultiGzDecoder::new(input),
                is_truncated: is_truncated.clone(),
            });
        }
        let mut others = OTHER_COMPRESSIONS.iter();
        if let Some((_, command)) = others.find(|(start, _)| magic.starts_with(start)) {
            return Err(invalid(format!(
                "it is compressed, but not with gzip; if it holds text, unpack it with `{command}`"
            )));
        }
        let (start, input) = peek(input, PREVIEW)?;
        ensure_text(&start)?;
        let decoder = DecodeReaderBytesBuilder::new()
            .encoding(Some(guess_encoding(&start)))
            .bom_override(true)
            .strip_bom(true)
            .build(input);
        Ok(Self {
            is_truncated,
            ..Self::of_utf8(BufReader::new(decoder))
        })
    }

    pub fn of_utf8(text: impl BufRead + 'a) -> Self {
        Self {
            text: Box::new(text),
            line: Vec::new(),
            number: 0,
            is_truncated: Rc::default(),
        }
    }

    /// That of the latest line, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Whether the lines have turned out to come from a gzip file that ends too soon.
    pub fn is_truncated(&self) -> bool {
        self.is_truncated.get()
    }

    /// The next line without its ending, which may be CR, LF or both.
    pub fn next_line(&mut self) -> io::Result<Option<&str>> {
        self.line.clear();
        if self.text.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.number += 1;
        loop {
            let buffer = self.text.fill_buf()?;
            let length = memchr::memchr2(b'\n', b'\r', buffer).unwrap_or(buffer.len());
            let ending = buffer.get(length).copied();
            self.line.extend_from_slice(&buffer[..length]);
            self.text.consume(length + usize::from(ending.is_some()));
            if self.line.len() > MAX_LINE {
                let (number, limit) = (self.number, Size(MAX_LINE as u64));
                return Err(invalid(format!("line {number} is longer than {limit}")));
            }
            if ending == Some(b'\r') && self.text.fill_buf()?.starts_with(b"\n") {
                self.text.consume(1);
            }
            if ending.is_some() || length == 0 {
                let line = str::from_utf8(&self.line).map_err(io::Error::other)?;
                return Ok(Some(line));
            }
        }
    }

    /// The first few megabytes of the lines to come, which are then read again.
    pub fn preview(&mut self) -> io::Result<String> {
        let (mut preview, number) = (String::new(), self.number);
        while preview.len() < PREVIEW
            && let Some(line) = self.next_line()?
        {
            preview.extend([line, "\n"]);
        }
        let rest = std::mem::replace(&mut self.text, Box::new(io::empty()));
        self.text = Box::new(Cursor::new(preview.clone()).chain(rest));
        self.number = number;
        Ok(preview)
    }
}

/// `text`, without its middle if it is too long to quote in a message.
pub fn excerpt(text: &str) -> String {
    const KEPT: usize = 100;
    if text.len() <= 3 * KEPT {
        return text.into();
    }
    let start = &text[..text.floor_char_boundary(KEPT)];
    let end = &text[text.ceil_char_boundary(text.len() - KEPT)..];
    format!("{start}…{end}")
}

/// Two lower-case digits for each byte.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::write::GzEncoder;

    use super::*;

    fn lines(input: impl Read) -> Result<Vec<String>, String> {
        let read = || {
            let (mut lines, mut all) = (Lines::new(input)?, Vec::new());
            lines.preview()?;
            while let Some(line) = lines.next_line()? {
                all.push(line.to_owned());
                assert_eq!(lines.number(), all.len() as u64);
            }
            io::Result::Ok(all)
        };
        read().map_err(|error| error.to_string())
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn lines_are_the_same_in_every_encoding_and_with_every_ending() {
        let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_be_bytes));
        for bytes in [
            "é one\n\ntwo\n".into(),
            "\u{feff}é one\r\n\r\ntwo".into(),
            b"\xe9 one\r\rtwo\r".into(),
            utf16("é one\r\n\ntwo"),
            utf16("\u{feff}é one\n\ntwo"),
            [gzip("é one\n\nt".as_bytes()), gzip(b"wo\n")].concat(),
        ] {
            assert_eq!(lines(&bytes[..]).unwrap(), ["é one", "", "two"]);
        }
    }

    #[test]
    fn stray_zeros_do_not_make_a_text_utf16_or_binary() {
        let damaged = format!("one\n{}\ntwo", "\0".repeat(600));
        assert_eq!(lines(damaged.as_bytes()).unwrap()[2], "two");
        assert_eq!(
            lines(&b"a first line\0\nand more"[..]).unwrap()[1],
            "and more"
        );
    }

    #[test]
    fn endless_input_that_is_not_lines_of_text_is_refused() {
        let noise =
            Vec::from_iter((0..10_000u32).map(|at| crc32fast::hash(&at.to_le_bytes()) as u8));
        assert_eq!(lines(&noise[..]), Err("it is not a text file".into()));
        assert!(lines(io::repeat(0)).is_err());
        assert_eq!(
            lines(b"short\n".chain(io::repeat(b'a'))),
            Err("line 2 is longer than 1MiB".into())
        );
        assert!(read_text(io::repeat(b'a'), 1024).is_err());
    }
}
