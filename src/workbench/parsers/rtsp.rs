//! RTSP, RTP and RTCP.

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::NOW;
use crate::media::packed::{self, QualitySelector};
use crate::media::rtsp;
use crate::play::Receiver;
use crate::rtsp::request::RtspRequest;

/// What a client sends.
pub fn rtsp(input: &[u8]) {
    let mut input = BytesMut::from(input);
    while let Ok(Some(item)) = rtsp::take(&mut input, 4096) {
        if let rtsp::WireItem::Message(message) = item
            && let Ok(request) = RtspRequest::parse(&message, Ipv4Addr::LOCALHOST.into())
        {
            let url = request.location.url(Some(0));
            black_box(packed::split_target(&url).map(|(.., query)| QualitySelector::parse(query)));
        }
    }
}

/// RTP and RTCP packets of source 1, each after a byte with its length.
pub fn rtp(input: &[u8]) {
    let (mut receiver, mut input, mut now) = (
        Receiver::new([(1, 0)].into_iter(), true),
        Bytes::copy_from_slice(input),
        NOW,
    );
    while let Some(&length) = input.first() {
        let packet = input
            .split_to(input.len().min(1 + usize::from(length)))
            .split_off(1);
        now = now + Duration::from_millis(400);
        receiver.take(
            packet.get(1).is_some_and(|kind| (200..=204).contains(kind)),
            &packet,
            now,
        );
        black_box((
            receiver.release(now),
            receiver.receptions(now),
            receiver.settled(),
            receiver.tallies(),
        ));
    }
}
