//! RTCP (RFC 3550, section 6).

use bytes::{Buf, BufMut, Bytes};

use crate::time::Time;

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const DESCRIPTION: u8 = 202;
const BYE: u8 = 203;

/// What a receiver has seen of one source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reception {
    pub source: u32,
    /// These two count from the start.
    pub lost: i32,
    pub highest_sequence: u32,
    /// The [`short`] time of the last sender report, or zero, and how long ago that came.
    pub last_report: u32,
    pub delay: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RtcpMessage {
    Reception(Reception),
    /// A sender report, by its source and its [`short`] time.
    Sent(u32, u32),
    Bye(u32),
}

/// Seconds since 1900, in fixed point.
fn ntp(time: Time) -> u64 {
    const UNIX_EPOCH: u128 = 2_208_988_800;
    (((u128::from(time.0) + UNIX_EPOCH * 1_000_000) << 32) / 1_000_000) as u64
}

/// In 65,536ths of a second, as reports refer to times.
pub fn short(time: Time) -> u32 {
    (ntp(time) >> 16) as u32
}

fn put(out: &mut Vec<u8>, kind: u8, count: usize, words: &[u32]) {
    out.put_slice(&[0x80 | count as u8, kind]);
    out.put_u16(words.len() as u16);
    words.iter().for_each(|word| out.put_u32(*word));
}

/// The streams of one participant share its `name`, and so are played in step.
fn put_name(out: &mut Vec<u8>, source: u32, name: u32) {
    let item = [&[1, 8][..], format!("{name:08x}").as_bytes(), &[0, 0]].concat();
    let words: Vec<u32> = [source]
        .into_iter()
        .chain(item.chunks(4).map(|mut word| word.get_u32()))
        .collect();
    put(out, DESCRIPTION, 1, &words);
}

#[derive(Clone, Copy)]
pub struct SenderReport {
    pub source: u32,
    pub name: u32,
    /// One instant, on both clocks.
    pub time: Time,
    pub timestamp: u32,
    pub packets: u32,
    pub bytes: u32,
    pub is_last: bool,
}

impl SenderReport {
    pub fn encode(self) -> Bytes {
        let (mut out, time) = (Vec::new(), ntp(self.time));
        put(
            &mut out,
            SENDER_REPORT,
            0,
            &[
                self.source,
                (time >> 32) as u32,
                time as u32,
                self.timestamp,
                self.packets,
                self.bytes,
            ],
        );
        put_name(&mut out, self.source, self.name);
        if self.is_last {
            put(&mut out, BYE, 1, &[self.source]);
        }
        out.into()
    }
}

/// Each reception comes with the share that was lost since the last report.
pub fn receiver_report(source: u32, receptions: &[(Reception, f64)]) -> Bytes {
    let blocks = receptions.iter().flat_map(|(own, share)| {
        let losses = u32::from((share * 256.0) as u8) << 24 | own.lost as u32 & 0xff_ffff;
        [
            own.source,
            losses,
            own.highest_sequence,
            0,
            own.last_report,
            own.delay,
        ]
    });
    let mut out = Vec::new();
    put(
        &mut out,
        RECEIVER_REPORT,
        receptions.len(),
        &[source].into_iter().chain(blocks).collect::<Vec<_>>(),
    );
    put_name(&mut out, source, source);
    out.into()
}

/// What a compound packet says. `None` if it is not RTCP.
pub fn parse(mut bytes: &[u8]) -> Option<Vec<RtcpMessage>> {
    let mut messages = Vec::new();
    loop {
        let (first, kind) = (
            bytes.try_get_u8().ok().filter(|first| first >> 6 == 2)?,
            bytes.try_get_u8().ok()?,
        );
        let words = bytes.try_get_u16().ok()?;
        let (mut body, count) = (
            bytes.split_off(..4 * usize::from(words))?,
            usize::from(first & 0x1f),
        );
        match kind {
            SENDER_REPORT | RECEIVER_REPORT => {
                let source = body.try_get_u32().ok()?;
                if kind == SENDER_REPORT {
                    messages.push(RtcpMessage::Sent(
                        source,
                        (body.split_off(..20)?.get_u64() >> 16) as u32,
                    ));
                }
                messages.extend(body.get(..24 * count)?.chunks(24).map(|mut block| {
                    let [
                        source,
                        losses,
                        highest_sequence,
                        _jitter,
                        last_report,
                        delay,
                    ] = [(); 6].map(|()| block.get_u32());
                    RtcpMessage::Reception(Reception {
                        source,
                        lost: (losses << 8) as i32 >> 8,
                        highest_sequence,
                        last_report,
                        delay,
                    })
                }));
            }
            BYE => messages.extend(
                body.chunks_exact(4)
                    .take(count)
                    .map(|mut source| RtcpMessage::Bye(source.get_u32())),
            ),
            _ => {}
        }
        if bytes.is_empty() {
            return Some(messages);
        }
    }
}
