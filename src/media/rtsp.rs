//! The messages of RTSP 1.0, and the packets that may stand between them (RFC 2326, sections 4 and 10.12).

use std::fmt::{Display, Write};

use bytes::{Buf, BufMut, Bytes, BytesMut};

/// The option tag under which a client gets MP4 samples as they are, and the FGS track.
pub const NATIVE: &str = "strata.native";

/// The option tag under which it gets repair packets.
pub const REPAIR: &str = "strata.repair";

const MAX_HEADERS: usize = 64;

/// A request or a response.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    /// The method, the URL and the version; or the version, the status and the reason.
    pub start: [String; 3],
    headers: Vec<(String, String)>,
    pub body: Bytes,
}

#[derive(Debug, PartialEq, Eq)]
pub enum WireItem {
    Message(Message),
    /// With its channel.
    Packet(u8, Bytes),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MessageError {
    #[error("the message is too large")]
    TooLarge,
    #[error("this is not RTSP: {0}")]
    Malformed(&'static str),
}

impl Message {
    pub fn new(start: [&str; 3]) -> Self {
        Self {
            start: start.map(Into::into),
            ..Self::default()
        }
    }

    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn with_body(self, content_type: &str, body: impl Into<Bytes>) -> Self {
        let body = body.into();
        let message = self
            .with("Content-Type", content_type)
            .with("Content-Length", body.len());
        Self { body, ..message }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.headers.iter().map(|(name, value)| (&**name, &**value))
    }

    /// The members of a header that is a list, and may be repeated.
    pub fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        let values = self
            .headers
            .iter()
            .filter(move |(own, _)| own.eq_ignore_ascii_case(name));
        values
            .flat_map(|(_, value)| value.split(','))
            .map(str::trim)
            .filter(|member| !member.is_empty())
    }

    pub fn encode(&self) -> Bytes {
        let mut head = self.start.join(" ");
        for (name, value) in &self.headers {
            let _strings_take_anything = write!(head, "\r\n{name}: {value}");
        }
        [head.as_bytes(), b"\r\n\r\n", &self.body].concat().into()
    }

    fn from_head(head: &[u8]) -> Result<Self, MessageError> {
        let head = String::from_utf8_lossy(head);
        if head
            .lines()
            .any(|line| line.contains(|c: char| c.is_control() && c != '\t'))
        {
            return Err(MessageError::Malformed("it has control characters"));
        }
        let mut lines = head.lines().filter(|line| !line.is_empty());
        let start = lines.next().unwrap_or_default();
        let (first, rest) = start.split_once(' ').unwrap_or((start, ""));
        // ffmpeg leaves the spaces in a URL as they are, so a request's version is its last word.
        let (second, third) = if first.starts_with("RTSP/") {
            rest.split_once(' ')
        } else {
            rest.trim_end().rsplit_once(' ')
        }
        .unwrap_or((rest, ""));
        let mut message = Self::new([first, second, third].map(str::trim));
        for line in lines {
            match (line.split_once(':'), message.headers.last_mut()) {
                (_, Some((_, value))) if line.starts_with([' ', '\t']) => value.push_str(line),
                (Some((name, value)), _) => message = message.with(name.trim(), value.trim()),
                (None, _) => return Err(MessageError::Malformed("a header has no colon")),
            }
        }
        if message.headers.len() > MAX_HEADERS {
            Err(MessageError::TooLarge)
        } else {
            Ok(message)
        }
    }
}

/// Removes the first item from `input`, if all of it is there. A message has at most `limit` bytes.
pub fn take(input: &mut BytesMut, limit: usize) -> Result<Option<WireItem>, MessageError> {
    input.advance(
        input
            .iter()
            .take_while(|byte| matches!(byte, b'\r' | b'\n'))
            .count(),
    );
    match input[..] {
        [b'$', channel, high, low, ..] => {
            let length = usize::from(u16::from_be_bytes([high, low]));
            return Ok((input.len() >= 4 + length).then(|| {
                WireItem::Packet(channel, input.split_to(4 + length).freeze().slice(4..))
            }));
        }
        [] | [b'$', ..] => return Ok(None),
        [first, ..] if !first.is_ascii_alphabetic() => {
            return Err(MessageError::Malformed("it does not start with a word"));
        }
        _ => {}
    }
    let is_end = |at: &usize| input[..*at].ends_with(b"\n\r\n") || input[..*at].ends_with(b"\n\n");
    let Some(end) = (0..=input.len().min(limit)).find(is_end) else {
        return if input.len() >= limit {
            Err(MessageError::TooLarge)
        } else {
            Ok(None)
        };
    };
    let message = Message::from_head(&input[..end])?;
    let length: usize = message
        .header("Content-Length")
        .map_or(Ok(0), str::parse)
        .map_err(|_| MessageError::Malformed("its Content-Length is not a number"))?;
    if length > limit - end {
        return Err(MessageError::TooLarge);
    }
    Ok((input.len() >= end + length).then(|| {
        WireItem::Message(Message {
            body: input.split_to(end + length).freeze().slice(end..),
            ..message
        })
    }))
}

pub fn put_packet(out: &mut impl BufMut, channel: u8, packet: &[u8]) {
    out.put_slice(&[b'$', channel]);
    out.put_u16(packet.len() as u16);
    out.put_slice(packet);
}

/// The value of `name` among parameters such as `unicast;client_port=8-9`.
pub fn parameter<'a>(parameters: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = parameters
        .split(';')
        .map(|own| own.split_once('=').unwrap_or((own, "")));
    pairs
        .find(|(own, _)| own.trim().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim().trim_matches('"'))
}

/// Two ports or channels, as `8-9` or just `8`.
pub fn pair<T: TryFrom<u32>>(text: &str) -> Option<[T; 2]> {
    let first: u32 = text.split('-').next()?.parse().ok()?;
    let second = text
        .split_once('-')
        .map_or(first.checked_add(1), |(_, second)| second.parse().ok())?;
    Some([first.try_into().ok()?, second.try_into().ok()?])
}
