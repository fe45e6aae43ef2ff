//! The RTSP client of `strata play`. It asks for repair packets and for the FGS track.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use tokio::net::UdpSocket;
use tokio::time::{MissedTickBehavior, interval};

use super::control::{ControlConnection, without_userinfo};
use super::receiver::{Delivery, ReceiveStats, Receiver};
use crate::media::frames::ElementaryStream;
use crate::media::rtp::{control as rtcp, native};
use crate::media::rtsp::{NATIVE, REPAIR, WireItem, pair, parameter};
use crate::time::Time;

const REPORT_PERIOD: Duration = Duration::from_millis(250);
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// Sender reports come even while the origin stalls, so a silence this long is the end.
const SILENCE: Duration = Duration::from_secs(5);

pub struct PlayOptions {
    pub is_interleaved: bool,
    pub wants_repair: bool,
}

/// A session that is set up.
pub struct RtspClient {
    pub streams: Vec<ElementaryStream>,
    duration: Option<f64>,
    control: ControlConnection,
    url: String,
    /// For RTP and RTCP, with the server's address for RTCP. `None` if packets are interleaved.
    udp: Option<([UdpSocket; 2], SocketAddr)>,
    sources: Vec<u32>,
    wants_repair: bool,
}

async fn bind(control: &ControlConnection) -> anyhow::Result<UdpSocket> {
    let socket = UdpSocket::bind((control.local.ip(), 0)).await?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
    Ok(socket)
}

impl RtspClient {
    pub async fn connect(url: &str, options: &PlayOptions) -> anyhow::Result<Self> {
        let mut control = ControlConnection::connect(url).await?;
        let url = &without_userinfo(url)?;
        let wants_repair = options.wants_repair && !options.is_interleaved;
        let require = (
            "Require",
            if wants_repair {
                format!("{NATIVE}, {REPAIR}")
            } else {
                NATIVE.into()
            },
        );
        let sdp = String::from_utf8(
            control
                .ask("DESCRIBE", url, std::slice::from_ref(&require))
                .await?
                .body
                .into(),
        )?;
        let attributes =
            |name: &'static str| sdp.lines().filter_map(move |line| line.strip_prefix(name));
        let streams: Vec<ElementaryStream> = attributes(native::ATTRIBUTE)
            .map(serde_json::from_str)
            .collect::<Result<_, _>>()?;
        ensure!(
            !streams.is_empty() && streams.iter().all(|stream| stream.format.timescale > 0),
            "the server is not strata; try ffplay"
        );

        let sockets = if options.is_interleaved {
            None
        } else {
            Some([bind(&control).await?, bind(&control).await?])
        };
        let (mut sources, mut server) = (Vec::new(), control.remote);
        for (track, url) in attributes("a=control:")
            .filter(|url| *url != "*")
            .enumerate()
            .take(streams.len())
        {
            let transport = match &sockets {
                Some([data, reports]) => format!(
                    "RTP/AVP;unicast;client_port={}-{}",
                    data.local_addr()?.port(),
                    reports.local_addr()?.port()
                ),
                None => format!(
                    "RTP/AVP/TCP;unicast;interleaved={}-{}",
                    2 * track,
                    2 * track + 1
                ),
            };
            let response = control
                .ask("SETUP", url, &[require.clone(), ("Transport", transport)])
                .await?;
            let transport = response.header("Transport").unwrap_or_default();
            sources.push(
                parameter(transport, "ssrc")
                    .and_then(|source| u32::from_str_radix(source, 16).ok())
                    .context("the server's Transport header has no ssrc")?,
            );
            if let Some([_, port]) = parameter(transport, "server_port").and_then(pair) {
                server.set_port(port);
            }
        }
        let duration = attributes("a=range:npt=0-").find_map(|end| end.parse().ok());
        Ok(Self {
            streams,
            duration,
            control,
            url: url.into(),
            udp: sockets.map(|sockets| (sockets, server)),
            sources,
            wants_repair,
        })
    }

    /// Plays to the end, or until `deliver` takes no more. Returns each stream's tally.
    pub async fn receive(
        mut self,
        mut deliver: impl FnMut(Delivery) -> bool,
    ) -> anyhow::Result<Vec<ReceiveStats>> {
        let response = self
            .control
            .ask("PLAY", &self.url, &[("Range", "npt=0-".into())])
            .await?;
        let firsts = response
            .header("RTP-Info")
            .unwrap_or_default()
            .split(";seq=")
            .skip(1)
            .filter_map(|rest| rest.split(';').next()?.parse().ok());
        let mut receiver =
            Receiver::new(self.sources.iter().copied().zip(firsts), self.wants_repair);
        let (mut ticks, mut buffers) = (interval(REPORT_PERIOD), [[0; 2048]; 2]);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut heard, mut kept, source) = (Time::now(), Time::now(), fastrand::u32(..));
        let mut is_wanted = true;
        while is_wanted && !receiver.has_ended {
            let [data, reports] = &mut buffers;
            let from_udp = async |which: usize, buffer: &mut [u8]| {
                let (length, from) = self.udp.as_ref()?.0[which].recv_from(buffer).await.ok()?;
                Some(
                    (from.ip() == self.udp.as_ref()?.1.ip())
                        .then(|| (which, Bytes::copy_from_slice(&buffer[..length]))),
                )
            };
            // Media first, so that a BYE does not overtake it.
            let packet = tokio::select! {
                biased;
                Some(packet) = from_udp(0, data) => packet,
                Some(packet) = from_udp(1, reports) => packet,
                item = self.control.next() => match item? {
                    WireItem::Packet(channel, packet) => Some((usize::from(channel % 2), packet)),
                    WireItem::Message(_) => None,
                },
                _ = ticks.tick() => {
                    let now = Time::now();
                    if now - heard > SILENCE {
                        break;
                    } else if now - kept > KEEP_ALIVE {
                        kept = now;
                        self.control.send("GET_PARAMETER", &self.url, &[]).await?;
                    }
                    self.report(&rtcp::receiver_report(source, &receiver.receptions(now))).await?;
                    is_wanted = deliver(Delivery { arrivals: receiver.release(now), settled: receiver.settled() });
                    None
                }
            };
            if let Some((channel, packet)) = packet {
                heard = Time::now();
                receiver.take(channel == 1, &packet, heard);
            }
        }
        let _nobody_reads = deliver(Delivery {
            arrivals: receiver.release(Time(u64::MAX)),
            settled: f64::MAX,
        });
        let _is_over_anyway = self.control.send("TEARDOWN", &self.url, &[]).await;
        // A frame is decoded some frames before it has been shown, which is long in a slide show.
        let frames = receiver
            .tallies()
            .iter()
            .map(|tally| tally.frames)
            .max()
            .unwrap_or(0)
            .max(4);
        let is_short = |newest: f64| {
            self.duration
                .is_some_and(|end| newest * (1.0 + 3.0 / f64::from(frames)) < end - 2.0)
        };
        match receiver.newest {
            None => bail!("no packets arrived; if a firewall blocks UDP, try --tcp"),
            // With a BYE or without, which may have been lost.
            Some(newest) if is_wanted && is_short(newest) => {
                bail!("the stream was interrupted after {newest:.0} s")
            }
            Some(_) => Ok(receiver.tallies()),
        }
    }

    async fn report(&mut self, packet: &[u8]) -> anyhow::Result<()> {
        match &self.udp {
            Some(([_, socket], server)) => drop(socket.send_to(packet, server).await),
            None => self.control.send_packet(1, packet).await?,
        }
        Ok(())
    }
}
