//! WebSockets (RFC 6455): the handshake goes to the origin, and then the connection is a tunnel.

use std::sync::Arc;

use http::request::Parts;
use hyper::upgrade::OnUpgrade;
use tokio::sync::watch;

use super::connection::HttpConnection;
use crate::origin::Tunnel;
use crate::source::Outcome;

/// Both ends of a WebSocket, between its handshake and its first byte.
pub struct PendingSocket {
    pub viewer: OnUpgrade,
    pub tunnel: Tunnel,
}

/// The viewer's connection, if the request offers to switch it to another protocol.
pub fn take_offer(request: &mut Parts) -> Option<OnUpgrade> {
    request.extensions.remove()
}

impl PendingSocket {
    /// Runs until a side closes, the connection times out, or the daemon drains. It would never end by
    /// itself, and its client reconnects.
    pub async fn run(self, connection: &Arc<HttpConnection>, mut draining: watch::Receiver<bool>) {
        let Ok(viewer) = self.viewer.await else {
            return;
        };
        let sent = connection.server.metrics.response_bytes.of(Outcome::Pass);
        let note_bytes = |count| {
            connection.note_progress();
            sent.inc_by(count);
        };
        tokio::select! {
            _ = self.tunnel.run(viewer, note_bytes) => {}
            () = connection.watch(false) => {}
            _ = draining.wait_for(|is_draining| *is_draining) => {}
        }
    }
}
