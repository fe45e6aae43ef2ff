//! A slow link in front of the origin: one rate for all its connections, shared in turns.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// As on Ethernet. A receiver sizes its window by the segments that it gets.
const SEGMENT: u32 = 1448;
const TURN: usize = 3 * SEGMENT as usize;

/// How much lateness of the timer is made up.
const BURST: Duration = Duration::from_millis(50);

pub struct Link {
    pub address: SocketAddr,
    /// Stops listening when dropped.
    _accepting: JoinSet<()>,
}

struct Wire {
    bits_per_second: u64,
    round_trip: Duration,
    /// When the bytes sent so far will have crossed. The lock is fair, which makes the turns.
    free_at: Mutex<Instant>,
}

impl Link {
    pub fn before(origin: SocketAddr, bits_per_second: u64, round_trip: Duration) -> Result<Self> {
        let socket = TcpSocket::new_v4()?;
        SockRef::from(&socket).set_tcp_mss(SEGMENT)?;
        // What a receiver's window does not admit must stay on the origin's side of the link.
        SockRef::from(&socket).set_tcp_notsent_lowat(TURN as u32)?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let listener = socket.listen(1024)?;
        let wire = Arc::new(Wire {
            bits_per_second,
            round_trip,
            free_at: Mutex::new(Instant::now()),
        });
        Ok(Self {
            address: listener.local_addr()?,
            _accepting: JoinSet::from_iter([accept(listener, origin, wire)]),
        })
    }
}

async fn accept(listener: TcpListener, origin: SocketAddr, wire: Arc<Wire>) {
    while let Ok((cache, _)) = listener.accept().await {
        tokio::spawn(carry(cache, origin, wire.clone()));
    }
}

/// Requests pass after the whole round trip, and replies at the link's rate, until either side closes.
async fn carry(mut cache: TcpStream, origin: SocketAddr, wire: Arc<Wire>) -> io::Result<()> {
    let mut origin = TcpStream::connect(origin).await?;
    cache.set_nodelay(true)?;
    origin.set_nodelay(true)?;
    let ((mut from_cache, mut to_cache), (mut from_origin, mut to_origin)) =
        (cache.split(), origin.split());
    let replies = async {
        let mut bytes = [0; TURN];
        while let count @ 1.. = from_origin.read(&mut bytes).await? {
            wire.cross(count).await;
            to_cache.write_all(&bytes[..count]).await?;
        }
        Ok(())
    };
    let requests = async {
        let mut bytes = [0; TURN];
        while let count @ 1.. = from_cache.read(&mut bytes).await? {
            sleep(wire.round_trip).await;
            to_origin.write_all(&bytes[..count]).await?;
        }
        Ok(())
    };
    tokio::select! {
        ending = replies => ending,
        ending = requests => ending,
    }
}

impl Wire {
    async fn cross(&self, bytes: usize) {
        let mut free_at = self.free_at.lock().await;
        let time = Duration::from_secs(8 * bytes as u64).div_f64(self.bits_per_second as f64);
        *free_at = (*free_at).max(Instant::now() - BURST) + time;
        sleep_until(*free_at).await;
    }
}
