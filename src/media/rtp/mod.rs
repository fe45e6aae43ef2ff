//! RTP (RFC 3550): packets, the payload formats that fill them, control packets, and repair packets.

mod audio;
pub mod control;
pub mod native;
mod payload;
pub mod repair;

use bytes::{Buf, BufMut, Bytes, BytesMut};

pub use payload::Codec;

/// The largest payload. With all headers, a repair packet then fits the least MTU of IPv6.
pub const MAX_PAYLOAD: usize = 1180;

pub const HEADER_SIZE: usize = 12;

/// A stream's payload type is this plus its number, unless its codec has a static one.
pub const FIRST_PAYLOAD_TYPE: u8 = 96;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RtpHeader {
    /// Set on the last packet of a frame.
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub source: u32,
}

impl RtpHeader {
    /// Makes a packet in the spare room of `buffer`.
    pub fn packet(self, buffer: &mut BytesMut, payload: [&[u8]; 2]) -> Bytes {
        buffer.put_slice(&[0x80, u8::from(self.marker) << 7 | self.payload_type]);
        buffer.put_u16(self.sequence);
        buffer.put_u32(self.timestamp);
        buffer.put_u32(self.source);
        payload.into_iter().for_each(|part| buffer.put_slice(part));
        buffer.split().freeze()
    }

    /// Of a packet as strata writes them: with no padding, extension or contributors.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let mut fields = packet.get(..HEADER_SIZE)?.strip_prefix(&[0x80])?;
        let second = fields.get_u8();
        Some(Self {
            marker: second >= 0x80,
            payload_type: second & 0x7f,
            sequence: fields.get_u16(),
            timestamp: fields.get_u32(),
            source: fields.get_u32(),
        })
    }
}
