//! Many RTSP sessions over UDP at once: how punctual their packets are, and what each costs.
//!
//! A packet's time follows from its timestamp and the sender's own reports, and the kernel tells
//! when it arrived. So a receiver that falls behind does not count against the server.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, IoSliceMut, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Buf;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

use crate::cores::Cores;
use crate::films::Films;
use crate::origin::Origin;
use crate::peer::Peer;
use crate::server::Server;
use crate::viewer::Viewer;

const TITLES: usize = 10;
const SOCKETS: usize = 50;
const RAMP: Duration = Duration::from_secs(3);
const MEASURED: Duration = Duration::from_secs(10);
const TOLERANCE: f64 = 0.020;

pub async fn run(name: &str, count: usize, cores: Cores) -> Result<()> {
    let films = Films::make()?;
    let origin = Origin::start_with(move |path| films.file(path)).await?;
    let rtsp = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let server = Server::start(
        Peer::Strata,
        origin.address,
        cores,
        &["--rtsp", &rtsp.to_string()],
    )?;
    for title in 0..TITLES {
        let mut viewer = Viewer::connect(server.address, 0).await?;
        http_body_util::BodyExt::collect(viewer.get(&format!("/{title}/film.mp4"), None).await?)
            .await?;
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    server.flush()?;
    let (idle, mut listener) = (server.heap()?, Listener::new()?);

    let mut connections = Vec::new();
    for session in 0..count {
        let port = listener.sockets[session % SOCKETS].local_addr()?.port();
        connections.push(play(rtsp, session % TITLES, Some(port))?);
        listener.listen(RAMP / count as u32)?;
    }
    (listener.delays, listener.lost) = Default::default();
    let before = server.cpu_time()?;
    listener.listen(MEASURED)?;
    let (busy, heap) = (
        (server.cpu_time()? - before).div_duration_f64(MEASURED),
        server.heap()?.saturating_sub(idle),
    );

    let (mut delays, lost) = (listener.delays, listener.lost);
    ensure!(
        listener.streams.len() == count && !delays.is_empty(),
        "only {} sessions played",
        listener.streams.len()
    );
    delays.sort_by(f64::total_cmp);
    let punctual = delays.iter().filter(|delay| **delay <= TOLERANCE).count() as f64
        / (delays.len() + lost) as f64;
    let at = |share: f64| 1e3 * delays[((delays.len() - 1) as f64 * share) as usize];
    println!(
        "\n{name}: {count} sessions, {} packets, {lost} lost",
        delays.len()
    );
    println!(
        "within 20 ms {:.2}%; median {:.1} ms, p99 {:.1} ms; core {:.0}% busy; {} KiB of heap a session",
        100.0 * punctual,
        at(0.5),
        at(0.99),
        100.0 * busy,
        heap / count as u64 / 1024
    );
    Ok(())
}

/// Starts a session whose RTP and RTCP both go to `port`, or else over its connection.
pub fn play(server: SocketAddr, title: usize, port: Option<u16>) -> Result<TcpStream> {
    let mut connection = BufReader::new(TcpStream::connect(server)?);
    let mut header = match port {
        Some(port) => format!("Transport: RTP/AVP;unicast;client_port={port}-{port}"),
        None => "Transport: RTP/AVP/TCP;unicast;interleaved=0-1".into(),
    };
    for method in ["SETUP", "PLAY"] {
        connection.get_mut().write_all(
            format!(
                "{method} rtsp://{server}/{title}/film.mp4 RTSP/1.0\r\nCSeq: 1\r\n{header}\r\n\r\n"
            )
            .as_bytes(),
        )?;
        let head: Vec<String> = (&mut connection)
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        ensure!(
            head.first().is_some_and(|line| line.contains(" 200 ")),
            "{method}: {head:?}"
        );
        header = head
            .into_iter()
            .find(|line| line.starts_with("Session:"))
            .context("no session")?;
    }
    Ok(connection.into_inner())
}

/// One instant on the real clock and on the stream's, from its first report, and the next sequence number.
struct Stream {
    seconds: f64,
    timestamp: u32,
    sequence: Option<u16>,
}

struct Listener {
    sockets: Vec<UdpSocket>,
    streams: HashMap<u32, Stream>,
    /// How far each packet was from its time, in seconds.
    delays: Vec<f64>,
    lost: usize,
}

impl Listener {
    fn new() -> Result<Self> {
        let socket = |_| {
            let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
            setsockopt(&socket, sockopt::ReceiveTimestamp, &true)?;
            setsockopt(&socket, sockopt::RcvBuf, &(4 << 20))?;
            anyhow::Ok(socket)
        };
        Ok(Self {
            sockets: (0..SOCKETS).map(socket).collect::<Result<_>>()?,
            streams: HashMap::new(),
            delays: Vec::new(),
            lost: 0,
        })
    }

    fn listen(&mut self, time: Duration) -> Result<()> {
        let (end, mut packet, mut control) = (
            Instant::now() + time,
            [0; 32],
            nix::cmsg_space!(nix::sys::time::TimeVal),
        );
        while Instant::now() < end {
            for socket in 0..SOCKETS {
                while let Ok(message) = recvmsg::<()>(
                    self.sockets[socket].as_raw_fd(),
                    &mut [IoSliceMut::new(&mut packet)],
                    Some(&mut control),
                    MsgFlags::MSG_DONTWAIT,
                )
                .map(|message| message.cmsgs().ok()?.next())
                {
                    let Some(ControlMessageOwned::ScmTimestamp(time)) = message else {
                        anyhow::bail!("the kernel gave no time")
                    };
                    self.note(&packet, time.tv_sec() as f64 + time.tv_usec() as f64 / 1e6);
                }
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    fn note(&mut self, mut packet: &[u8], arrived: f64) {
        const SENDER_REPORT: u16 = 0x80c8;
        const UNIX_EPOCH: f64 = 2_208_988_800.0;
        let (kind, sequence) = (packet.get_u16(), packet.get_u16());
        if kind == SENDER_REPORT {
            let (source, seconds, timestamp) = (
                packet.get_u32(),
                packet.get_u64() as f64 / 2f64.powi(32) - UNIX_EPOCH,
                packet.get_u32(),
            );
            self.streams.entry(source).or_insert(Stream {
                seconds,
                timestamp,
                sequence: None,
            });
        } else if let (timestamp, Some(stream)) =
            (packet.get_u32(), self.streams.get_mut(&packet.get_u32()))
        {
            let due = stream.seconds
                + f64::from(timestamp.wrapping_sub(stream.timestamp) as i32) / 90_000.0;
            self.lost += stream
                .sequence
                .replace(sequence.wrapping_add(1))
                .map_or(0, |expected| usize::from(sequence.wrapping_sub(expected)));
            self.delays.push((arrived - due).abs());
        }
    }
}
