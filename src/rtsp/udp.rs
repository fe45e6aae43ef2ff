//! The one pair of UDP ports that all sessions share.

use std::io;
use std::net::{IpAddr, SocketAddr};

use dashmap::DashMap;
use quinn_udp::{Transmit, UdpSocketState};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::playout::{SessionHandle, SessionMessage};
use super::stream::Packet;
use crate::media::rtp::control::{self, RtcpMessage};

const BUFFER_SIZE: usize = 4 << 20;

/// The kernel cuts one send into at most 64 datagrams, and 64 KiB.
const MAX_RUN: usize = 48;

/// The least MTU of IPv6, less the headers. The kernel refuses a run of datagrams that it would
/// have to fragment, so larger ones are sent alone.
const MAX_SEGMENT: usize = 1280 - 48;

/// How an RTCP packet is known to be a session's. Behind NAT its port is not the one that was set up.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum RtcpKey {
    Port(IpAddr, u16),
    Source(IpAddr, u32),
}

pub struct Udp {
    /// For RTP, and for RTCP.
    sockets: [(UdpSocket, UdpSocketState); 2],
    pub port: u16,
    pub(super) rtcp_keys: DashMap<RtcpKey, SessionHandle>,
}

fn open(address: SocketAddr) -> io::Result<(UdpSocket, UdpSocketState)> {
    let socket = std::net::UdpSocket::bind(address)?;
    SockRef::from(&socket).set_send_buffer_size(BUFFER_SIZE)?;
    SockRef::from(&socket).set_recv_buffer_size(BUFFER_SIZE)?;
    let state = UdpSocketState::new((&socket).into())?;
    Ok((UdpSocket::from_std(socket)?, state))
}

impl Udp {
    /// With a `port` of zero, any even one whose successor is free too.
    pub fn bind(address: IpAddr, port: u16) -> io::Result<Self> {
        let attempt = || {
            let rtp = open((address, port).into())?;
            let own = rtp.0.local_addr()?.port();
            if port == 0 && own % 2 == 1 {
                return Err(io::ErrorKind::AddrInUse.into());
            }
            let next = own.checked_add(1).ok_or(io::ErrorKind::AddrInUse)?;
            Ok(Self {
                sockets: [rtp, open((address, next).into())?],
                port: own,
                rtcp_keys: DashMap::new(),
            })
        };
        (0..if port == 0 { 100 } else { 0 })
            .find_map(|_| attempt().ok())
            .map_or_else(attempt, Ok)
    }

    /// Sends `packets` from the address `local`, with one system call for each run of one size.
    pub(super) async fn send(
        &self,
        is_control: bool,
        local: IpAddr,
        destination: SocketAddr,
        packets: &[Packet],
        scratch: &mut Vec<u8>,
    ) {
        let ((socket, state), mut packets) = (
            &self.sockets[usize::from(is_control)],
            packets.iter().peekable(),
        );
        while let Some(Packet { bytes: first, .. }) = packets.next() {
            scratch.clear();
            scratch.extend_from_slice(first);
            let (size, most) = (first.len(), MAX_RUN.min(state.max_gso_segments()));
            while let Some(next) = packets.next_if(|next| {
                size <= MAX_SEGMENT
                    && next.bytes.len() <= size
                    && scratch.len().is_multiple_of(size)
                    && scratch.len() < most * size
            }) {
                scratch.extend_from_slice(&next.bytes);
            }
            let transmit = Transmit {
                destination,
                ecn: None,
                contents: scratch,
                segment_size: (scratch.len() > size).then_some(size),
                src_ip: Some(local),
            };
            let _lost_like_any_other = socket
                .async_io(Interest::WRITABLE, || {
                    state.try_send(socket.into(), &transmit)
                })
                .await;
        }
    }

    /// Passes each RTCP packet to its session. What comes to the RTP port only opens a way through NAT.
    pub(super) async fn receive(&self) {
        let (mut packet, mut ignored) = ([0; 2048], [0; 1]);
        loop {
            let (length, from) = tokio::select! {
                Ok(received) = self.sockets[1].0.recv_from(&mut packet) => received,
                _ = self.sockets[0].0.recv(&mut ignored) => continue,
            };
            let (Some(reports), address) =
                (control::parse(&packet[..length]), from.ip().to_canonical())
            else {
                continue;
            };
            let sources = reports.iter().filter_map(|report| {
                if let RtcpMessage::Reception(own) = report {
                    Some(RtcpKey::Source(address, own.source))
                } else {
                    None
                }
            });
            let handle = sources
                .chain([RtcpKey::Port(address, from.port())])
                .find_map(|rtcp_key| self.rtcp_keys.get(&rtcp_key).map(|handle| handle.clone()));
            let _too_many_or_too_late =
                handle.map(|handle| handle.try_send(SessionMessage::Control(reports)));
        }
    }
}
