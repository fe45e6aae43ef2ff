//! Decompresses a gzip body as it arrives, a bounded amount at a time.

use std::io::{self, Write};

use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;

use crate::source::Error;

pub struct Gunzip {
    decoder: MultiGzDecoder<Vec<u8>>,
    input: Bytes,
    /// Whether it has had input that [`Self::finish`] has yet to check.
    is_open: bool,
}

fn damaged(_: io::Error) -> Error {
    Error::BadReply("a damaged gzip body")
}

impl Gunzip {
    pub fn new() -> Self {
        Self {
            decoder: MultiGzDecoder::new(Vec::new()),
            input: Bytes::new(),
            is_open: false,
        }
    }

    /// Takes the next `input`, once [`Self::pull`] has used up the last.
    pub fn push(&mut self, input: Bytes) {
        (self.input, self.is_open) = (input, true);
    }

    /// The next decompressed bytes, or `None` if it needs more input.
    pub fn pull(&mut self) -> Result<Option<Bytes>, Error> {
        while self.decoder.get_ref().is_empty() && !self.input.is_empty() {
            // One write stops when the decoder's own buffer is full, however well the input compresses.
            match self.decoder.write(&self.input).map_err(damaged)? {
                0 => return Err(damaged(io::ErrorKind::WriteZero.into())),
                used => self.input.advance(used),
            }
            self.decoder.flush().map_err(damaged)?;
        }
        Ok(self.take_output())
    }

    /// The input has ended. Fails unless the checksum holds, and returns any last bytes.
    pub fn finish(&mut self) -> Result<Option<Bytes>, Error> {
        if std::mem::take(&mut self.is_open) {
            self.decoder.try_finish().map_err(damaged)?;
        }
        Ok(self.take_output())
    }

    fn take_output(&mut self) -> Option<Bytes> {
        let output = std::mem::take(self.decoder.get_mut());
        (!output.is_empty()).then(|| output.into())
    }
}

#[cfg(test)]
mod tests {
    use flate2::Compression;
    use flate2::write::GzEncoder;

    use super::*;

    fn gzip(text: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(text).unwrap();
        encoder.finish().unwrap()
    }

    fn gunzip(body: &[u8], piece: usize) -> Result<Vec<Bytes>, Error> {
        let (mut gunzip, mut output) = (Gunzip::new(), Vec::new());
        for input in body.chunks(piece) {
            gunzip.push(Bytes::copy_from_slice(input));
            while let Some(bytes) = gunzip.pull()? {
                output.push(bytes);
            }
        }
        output.extend(gunzip.finish()?);
        Ok(output)
    }

    #[test]
    fn output_comes_in_bounded_pieces_however_the_input_is_cut() {
        let text = vec![b'a'; 1 << 20];
        let body = [gzip(&text), gzip(b"more")].concat();
        for piece in [1, 7, 1 << 20] {
            let output = gunzip(&body, piece).unwrap();
            assert!(output.iter().all(|bytes| bytes.len() <= 128 << 10));
            assert_eq!(output.concat(), [&text[..], b"more"].concat());
        }
    }

    #[test]
    fn a_cut_or_damaged_body_is_an_error() {
        let body = gzip(b"some text");
        for length in 1..body.len() {
            assert!(gunzip(&body[..length], 5).is_err(), "{length}");
        }
        assert!(gunzip(b"this is not gzip at all", 5).is_err());
    }
}
