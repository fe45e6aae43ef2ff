//! The settings of RTSP.

use std::net::SocketAddr;
use std::time::Duration;

use super::schema::section;
use crate::units::{Share, Size};

section! {
    /// RTSP for viewers.
    pub struct RtspSettings {
        /// Where RTSP clients connect. RTSP is off if this is unset.
        listen: Option<SocketAddr>;
        /// The UDP port that all RTP is sent from; RTCP uses the next. With 0, any even one.
        udp_port: u32 = 0, min 0, max 65534;
        /// The most sessions, and the most connections.
        sessions: usize = 2000, min 1, max 1_000_000;
        /// The most of either from one address.
        sessions_per_client: usize = 1000, min 1;
        /// How long a session or a connection lasts without a request or an RTCP packet.
        timeout: Duration = "60s", min "100ms", max "24h";
        /// The largest request.
        message_size: Size = "16KiB", min "1KiB", max "1MiB";
        /// The most memory for the sample tables of MP4 files, beyond those that are being played.
        index_memory: Size = "128MiB", min "64KiB";
        /// Whether layers are dropped to suit each viewer's network.
        adapt: bool = "true";
        /// The share of sound packets that may stay lost after repair.
        sound_loss: Share = "0.001%";
        /// The same for the base layer.
        base_loss: Share = "0.005%";
        /// The same for the layers above it.
        enhancement_loss: Share = "0.1%";
    }
}
