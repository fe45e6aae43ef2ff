//! Accepts connections, and turns away those beyond the limits.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use socket2::SockRef;
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};

use super::{HttpServer, connection};
use crate::accept::accept;
use crate::limiter::ConnectionPermit;

/// How long a refused client gets to read its refusal, and how many may be doing so.
const LINGER: Duration = Duration::from_secs(1);
static LINGERING: Semaphore = Semaphore::const_new(32);

/// The kernel queues megabytes for a client that has stopped reading, and a thousand such use up
/// the whole machine's memory for TCP. Beyond this many connections, it may hold only so many bytes
/// that it cannot send yet.
const FEW_CONNECTIONS: usize = 64;
const UNSENT_IN_A_CROWD: u32 = 128 * 1024;

impl HttpServer {
    fn permit(&self, client: IpAddr) -> Result<ConnectionPermit, (StatusCode, &'static str)> {
        let (permit, rules) = (self.limiter.take(client), self.rules.load());
        let is_proxy = rules
            .trusted_proxies
            .iter()
            .any(|proxy| proxy.contains(&client));
        if permit.among_own > rules.limits.connections_per_client && !is_proxy {
            Err((
                StatusCode::TOO_MANY_REQUESTS,
                "too many connections from this address",
            ))
        } else if permit.among_all > rules.limits.connections {
            Err((StatusCode::SERVICE_UNAVAILABLE, "too many connections"))
        } else {
            Ok(permit)
        }
    }

    /// Serves `listener` until `draining` turns true. Each connection holds a clone of `draining`
    /// until it has finished its responses.
    pub async fn serve(
        self: Arc<Self>,
        listener: TcpListener,
        is_tls: bool,
        mut draining: watch::Receiver<bool>,
    ) {
        loop {
            let (stream, peer) = tokio::select! {
                accepted = accept(&listener, || self.gateway.shed_files()) => accepted,
                _ = draining.changed() => return,
            };
            let peer = peer.ip().to_canonical();
            match self.permit(peer) {
                Ok(permit) => {
                    if permit.among_all > FEW_CONNECTIONS {
                        let _already_closed =
                            SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_IN_A_CROWD);
                    }
                    let tls = if is_tls {
                        self.rules.load().tls.clone()
                    } else {
                        None
                    };
                    let draining = draining.clone();
                    let server = self.clone();
                    server.metrics.connections.inc();
                    tokio::spawn(async move {
                        connection::serve(server.clone(), stream, peer, tls, draining).await;
                        drop(permit);
                        server.metrics.connections.dec();
                    });
                }
                Err((status, reason)) => {
                    self.metrics.refused_connections.inc();
                    // A TLS handshake costs too much to spend on a refusal.
                    if !is_tls {
                        tokio::spawn(refuse(stream, status, reason));
                    }
                }
            }
        }
    }
}

async fn refuse(mut stream: TcpStream, status: StatusCode, reason: &str) -> std::io::Result<()> {
    let body = format!("strata: {reason}\n");
    let head = "content-type: text/plain\r\nretry-after: 5\r\nconnection: close";
    let response = format!(
        "HTTP/1.1 {status}\r\n{head}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with the request unread would reset the connection, and could lose the refusal.
    if let Ok(_permit) = LINGERING.try_acquire() {
        tokio::time::timeout(LINGER, copy(&mut stream, &mut sink())).await??;
    }
    Ok(())
}
