//! Describes a title (RFC 8866).

use std::net::IpAddr;

use super::location::Location;
use crate::media::frames::ElementaryStream;
use crate::media::rtp::{Codec, FIRST_PAYLOAD_TYPE, native};
use crate::target::path_of;

pub fn describe(
    location: &Location,
    streams: &[ElementaryStream],
    duration: Option<f64>,
    is_native: bool,
    client: IpAddr,
) -> String {
    // GStreamer opens its UDP sockets in the family of `c=`. The address stays unspecified, as for
    // any unicast session (RFC 2326, appendix C.1.7).
    let address = match client.to_canonical() {
        IpAddr::V4(_) => "IN IP4 0.0.0.0",
        IpAddr::V6(_) => "IN IP6 ::",
    };
    let (name, end) = (
        path_of(&location.target),
        duration.map_or(String::new(), |seconds| format!("{seconds:.3}")),
    );
    let mut lines = vec![format!(
        "v=0\r\no=- 0 0 {address}\r\ns={name}\r\nc={address}\r\nt=0 0\r\na=control:*\r\na=range:npt=0-{end}"
    )];
    for ((track, stream), kind) in streams.iter().enumerate().zip(FIRST_PAYLOAD_TYPE..) {
        let codec = Codec::of(&stream.format).filter(|_| !is_native);
        let kind = codec
            .as_ref()
            .and_then(Codec::static_payload_type)
            .unwrap_or(kind);
        let (encoding, attribute) = match codec.map(|codec| codec.describe()) {
            _ if is_native => (
                native::ENCODING.into(),
                serde_json::to_string(stream)
                    .ok()
                    .map(|json| format!("{}{json}", native::ATTRIBUTE)),
            ),
            Some((encoding, parameters)) => (
                encoding,
                (!parameters.is_empty()).then(|| format!("a=fmtp:{kind} {parameters}")),
            ),
            None => continue,
        };
        lines.push(format!(
            "m={} 0 RTP/AVP {kind}\r\na=rtpmap:{kind} {encoding}",
            stream.role.medium_name()
        ));
        lines.extend(attribute);
        lines.push(format!("a=control:{}", location.url(Some(track))));
    }
    lines.join("\r\n") + "\r\n"
}
