//! Takes the next connection from a listener, however long the process is short of descriptors.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

const PAUSE: Duration = Duration::from_millis(20);

/// `shed` closes files that can be opened again. It is called after each failure.
pub async fn accept(listener: &TcpListener, shed: impl Fn()) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => tracing::debug!("cannot accept a connection: {error}"),
        }
        shed();
        tokio::time::sleep(PAUSE).await;
    }
}
