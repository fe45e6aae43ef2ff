//! The payload format of `strata play`: MP4 samples of any codec, as they are.

use bytes::{Buf, BufMut, Bytes};

use super::MAX_PAYLOAD;
use crate::media::frames::{AccessUnit, FRAGMENT_UNIT, Stamp};

/// The name in SDP's `rtpmap`, and the attribute that holds a track's description.
pub const ENCODING: &str = "X-STRATA-1/90000";
pub const ATTRIBUTE: &str = "a=x-strata-track:";

const HEADER_SIZE: usize = 24;
const _: () = assert!(HEADER_SIZE + FRAGMENT_UNIT == MAX_PAYLOAD);
const IS_KEY: u32 = 1 << 31;

/// One packet's part of a sample.
#[derive(Clone, Debug, PartialEq)]
pub struct Piece {
    /// Counts the samples of the track that were sent.
    pub number: u32,
    pub stamp: Stamp,
    pub offset: usize,
    /// Of the whole sample.
    pub size: usize,
    pub bytes: Bytes,
}

pub fn split<'a>(sample: &'a AccessUnit, number: u32, emit: &mut impl FnMut(&[u8], &'a [u8])) {
    let Stamp {
        decode,
        present,
        is_key,
    } = sample.stamp;
    for (offset, data) in (0..)
        .step_by(MAX_PAYLOAD - HEADER_SIZE)
        .zip(sample.bytes.chunks(MAX_PAYLOAD - HEADER_SIZE))
    {
        let mut header = [0; HEADER_SIZE];
        let mut out = &mut header[..];
        out.put_u32(number);
        out.put_u32(offset);
        out.put_u32(sample.bytes.len() as u32 | if is_key { IS_KEY } else { 0 });
        out.put_i64((decode * 1e6).round() as i64);
        out.put_i32(((present - decode) * 1e6).round() as i32);
        emit(&header, data);
    }
}

impl Piece {
    pub fn parse(mut payload: Bytes) -> Option<Self> {
        payload.get(..HEADER_SIZE)?;
        let (number, offset, size) = (
            payload.get_u32(),
            payload.get_u32() as usize,
            payload.get_u32(),
        );
        let (decode, delay) = (
            payload.get_i64() as f64 / 1e6,
            f64::from(payload.get_i32()) / 1e6,
        );
        let stamp = Stamp {
            decode,
            present: decode + delay,
            is_key: size & IS_KEY != 0,
        };
        Some(Self {
            number,
            stamp,
            offset,
            size: (size & !IS_KEY) as usize,
            bytes: payload,
        })
    }
}
