//! The settings of RTSP.

use std::net::SocketAddr;
use std::time::Duration;

use super::schema::section;
use crate::units::{Share, Size};

section! {
    /// RTSP for viewers.
    pub struct RtspSettings {
        /// The address on which RTSP clients connect. If unset, RTSP is off.
        listen: Option<SocketAddr>;
        /// The UDP port from which all RTP media packets are sent. RTCP control packets use the
        /// next port. With 0, strata picks a free even port.
        udp_port: u32 = 0, min 0, max 65534;
        /// The maximum number of RTSP sessions. The same limit applies to RTSP connections.
        sessions: usize = 2000, min 1, max 1_000_000;
        /// The maximum number of RTSP sessions from one client address. The same limit applies to
        /// its RTSP connections.
        sessions_per_client: usize = 1000, min 1;
        /// How long an RTSP session or connection stays open without a request or an RTCP packet.
        timeout: Duration = "60s", min "100ms", max "24h";
        /// The maximum size of an RTSP request.
        message_size: Size = "16KiB", min "1KiB", max "1MiB";
        /// The maximum memory for the sample tables of MP4 files that are served over RTSP. Those
        /// that are being played do not count.
        index_memory: Size = "128MiB", min "64KiB";
        /// Whether the upper layers of a title made by `strata pack` are dropped to fit each RTSP
        /// client's bandwidth.
        adapt: bool = "true";
        /// The target for forward error correction of audio: the share of its packets that may
        /// remain lost after repair.
        sound_loss: Share = "0.001%";
        /// The target for forward error correction of the base video layer: the share of its
        /// packets that may remain lost after repair.
        base_loss: Share = "0.005%";
        /// The target for forward error correction of the upper video layers: the share of their
        /// packets that may remain lost after repair.
        enhancement_loss: Share = "0.1%";
    }
}
