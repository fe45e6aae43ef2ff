//! The workload of clients that ask for a title and then stop reading.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};

use crate::content::Title;
use crate::cores::Cores;
use crate::load::{self, TITLES};
use crate::origin::Origin;
use crate::peer::Peer;
use crate::server::Server;

const CLIENTS: [u64; 2] = [1_000, 10_000];
const AT_ONCE: usize = 32;

/// Far more than the sockets hold, so that no response can end.
const LEAST_ASKED: u64 = 16 << 20;

/// Keeps the kernel's memory for the clients' side small.
const RECEIVE_BUFFER: u32 = 4 << 10;
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

/// Prints what the clients add to a fresh server's heap. Unless the titles `are_cached`, the cache
/// is too small for them, and every byte comes through memory.
pub async fn run(row: &str, are_cached: bool, cores: Cores) -> Result<()> {
    let origin = Origin::start().await?;
    let (peer, flags) = (
        Peer::Strata,
        if are_cached {
            &[][..]
        } else {
            &["--cache-size", "1MiB"]
        },
    );
    println!("\n{row:<16} clients   heap added   shared blocks   the rest, for each");

    for count in CLIENTS {
        let server = Server::start(peer, origin.address, cores, flags)?;
        // A restart leaves no freed memory for the clients to use unseen.
        let server = if are_cached {
            load::warm_titles(&server, &origin, 0..TITLES)
                .await
                .and_then(|()| server.restart())?
        } else {
            server
        };
        let before = server.heap()?;
        let clients: Vec<_> =
            stream::iter(0..count)
                .map(|number| async move {
                    timeout(REPLY_TIMEOUT, stall(server.address, number)).await?
                })
                .buffer_unordered(AT_ONCE)
                .try_collect()
                .await?;
        let added = settled_heap(&server).await? - before;
        let sockets = server.sockets()?;
        ensure!(
            sockets >= clients.len(),
            "{peer} has kept only {sockets} of {count} clients"
        );
        let shared = server.metric("strata_buffer_bytes").await?;
        let mebibytes = |bytes| bytes as f64 / f64::from(1 << 20);
        println!(
            "  {peer:<14} {count:>7} {:>8.1} MiB {:>11.1} MiB {:>16.1} KiB",
            mebibytes(added),
            mebibytes(shared),
            added.saturating_sub(shared) as f64 / 1024.0 / count as f64
        );
    }
    Ok(())
}

/// Asks for the rest of a title from a random place, and reads only the status.
async fn stall(server: SocketAddr, number: u64) -> Result<TcpStream> {
    let mut random = fastrand::Rng::with_seed(number);
    let request = format!(
        "GET {} HTTP/1.1\r\nHost: localhost\r\nUser-Agent: viewer/{number}\r\nRange: bytes={}-\r\n\r\n",
        Title(random.u64(..TITLES)).path(),
        random.u64(..Title::LENGTH - LEAST_ASKED),
    );
    let socket = TcpSocket::new_v4()?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    let mut client = socket.connect(server).await?;
    client.write_all(request.as_bytes()).await?;
    let mut status = [0; 12];
    client.read_exact(&mut status).await?;
    ensure!(
        status.ends_with(b"206"),
        "a client got {}",
        status.escape_ascii()
    );
    Ok(client)
}

/// The heap once a second has added nothing to it.
async fn settled_heap(server: &Server) -> Result<u64> {
    let mut highest = 0;
    loop {
        match server.heap()? {
            heap if heap > highest => highest = heap,
            _ => return Ok(highest),
        }
        sleep(Duration::from_secs(1)).await;
    }
}
