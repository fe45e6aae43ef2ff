//! HTTP/1.1 on blocking sockets, for both the client and the origin.
//!
//! An HTTP library would hide connections and mend faults, and tests need to see both.

use std::fmt;
use std::io::{self, BufRead, ErrorKind, Read};

/// Header fields, in order and as they were written.
#[derive(Clone, Debug, Default)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    pub fn get(&self, name: &str) -> Option<&str> {
        let field = self.0.iter().find(|(n, _)| n.eq_ignore_ascii_case(name));
        field.map(|(_, value)| value.as_str())
    }

    pub fn set(&mut self, name: &str, value: impl fmt::Display) {
        self.remove(name);
        self.0.push((name.to_owned(), value.to_string()));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(n, _)| !n.eq_ignore_ascii_case(name));
    }
}

/// The wire form, with the empty line that ends a head.
impl fmt::Display for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, value) in &self.0 {
            write!(f, "{name}: {value}\r\n")?;
        }
        f.write_str("\r\n")
    }
}

/// Reads a head, and returns the first two words of its start line and its fields.
pub fn read_head(wire: &mut impl BufRead) -> io::Result<([String; 2], Headers)> {
    let start = read_line(wire)?;
    let mut words = start.split(' ').map(str::to_owned);
    let (Some(first), Some(second)) = (words.next(), words.next()) else {
        return Err(malformed(&start));
    };
    Ok(([first, second], read_fields(wire)?))
}

fn read_fields(wire: &mut impl BufRead) -> io::Result<Headers> {
    let mut fields = Vec::new();
    loop {
        let line = read_line(wire)?;
        if line.is_empty() {
            return Ok(Headers(fields));
        }
        let (name, value) = line.split_once(':').ok_or_else(|| malformed(&line))?;
        fields.push((name.to_owned(), value.trim().to_owned()));
    }
}

fn read_line(wire: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    wire.read_line(&mut line)?;
    let line = line.strip_suffix("\r\n").ok_or(ErrorKind::UnexpectedEof)?;
    Ok(line.to_owned())
}

fn malformed(line: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("not HTTP: {line:?}"))
}

/// Where a body ends (RFC 9112 section 6.3).
#[derive(Clone, Copy)]
pub enum Framing {
    /// After this many more bytes.
    Length(usize),
    /// At an empty chunk; the present one has this many more bytes.
    Chunked(usize),
    UntilClose,
}

impl Framing {
    /// The framing that `headers` announce, if any.
    pub fn of(headers: &Headers) -> Option<Self> {
        if headers.get("transfer-encoding") == Some("chunked") {
            return Some(Self::Chunked(0));
        }
        let length = headers.get("content-length")?;
        Some(Self::Length(length.parse().expect("a numeric length")))
    }
}

/// A body as it arrives. One that is cut short gives `UnexpectedEof`.
pub struct Body<W> {
    pub wire: W,
    pub framing: Framing,
}

impl<W: BufRead> Body<W> {
    fn read_promised(&mut self, buffer: &mut [u8], promised: usize) -> io::Result<usize> {
        let room = promised.min(buffer.len());
        match self.wire.read(&mut buffer[..room])? {
            0 if room > 0 => Err(ErrorKind::UnexpectedEof.into()),
            count => Ok(count),
        }
    }
}

impl<W: BufRead> Read for Body<W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.framing {
            Framing::UntilClose => self.wire.read(buffer),
            Framing::Length(0) => Ok(0),
            Framing::Length(left) => {
                let count = self.read_promised(buffer, left)?;
                self.framing = Framing::Length(left - count);
                Ok(count)
            }
            Framing::Chunked(0) => {
                let line = read_line(&mut self.wire)?;
                self.framing = match usize::from_str_radix(&line, 16) {
                    Ok(0) => read_fields(&mut self.wire).map(|_trailers| Framing::Length(0))?,
                    Ok(size) => Framing::Chunked(size),
                    Err(_) => return Err(malformed(&line)),
                };
                self.read(buffer)
            }
            Framing::Chunked(left) => {
                let count = self.read_promised(buffer, left)?;
                if count == left {
                    read_line(&mut self.wire)?;
                }
                self.framing = Framing::Chunked(left - count);
                Ok(count)
            }
        }
    }
}
