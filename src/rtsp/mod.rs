//! The RTSP server (RFC 2326).
//!
//! A `connection` reads each `request`, and hands those of a session to that session's task
//! (`playout`). The rest is pure: `session` knows what may follow what, `sender` turns frames into
//! packets on time, `monitor` finds what the viewer's network carries, and `scheduler` shares that.

mod bandwidth;
mod connection;
mod credentials;
mod location;
mod outbox;
mod playout;
pub mod request;
mod scheduler;
mod sdp;
mod sender;
mod session;
mod stream;
#[cfg(test)]
mod tests;
mod title;
mod udp;

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use dashmap::DashMap;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::accept::accept;
use crate::config::RtspSettings;
use crate::fatal::spawn_vital;
use crate::gateway::Gateway;
use crate::limiter::{ConnectionLimiter, ConnectionPermit};
use crate::metrics::Metrics;
use location::Spellings;
use playout::SessionHandle;

pub use udp::Udp;

pub struct RtspServer {
    pub settings: ArcSwap<RtspSettings>,
    gateway: Arc<Gateway>,
    metrics: Arc<Metrics>,
    udp: Udp,
    /// By their ids, each with the only address that may use it.
    sessions: DashMap<String, (IpAddr, SessionHandle)>,
    spellings: Spellings,
    session_limiter: Arc<ConnectionLimiter>,
    connection_limiter: Arc<ConnectionLimiter>,
}

impl RtspServer {
    pub fn new(
        settings: &RtspSettings,
        udp: Udp,
        gateway: Arc<Gateway>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (sessions, session_limiter, connection_limiter) = Default::default();
        Self {
            settings: ArcSwap::from_pointee(settings.clone()),
            gateway,
            metrics,
            udp,
            sessions,
            spellings: Spellings::default(),
            session_limiter,
            connection_limiter,
        }
    }

    fn permit(&self, limiter: &Arc<ConnectionLimiter>, client: IpAddr) -> Option<ConnectionPermit> {
        let (permit, settings) = (limiter.take(client), self.settings.load());
        let fits = permit.among_all <= settings.sessions
            && permit.among_own <= settings.sessions_per_client;
        self.metrics.rtsp_refusals.inc_by((!fits).into());
        fits.then_some(permit)
    }

    /// Accepts until `draining`. Each session holds a receiver of it for as long as it plays.
    pub async fn serve(
        self: Arc<Self>,
        listener: TcpListener,
        mut draining: watch::Receiver<bool>,
    ) {
        let own = self.clone();
        spawn_vital("the RTCP receiver", async move { own.udp.receive().await });
        loop {
            let (socket, peer) = tokio::select! {
                accepted = accept(&listener, || self.gateway.shed_files()) => accepted,
                _ = draining.wait_for(|is_draining| *is_draining) => return,
            };
            tokio::spawn(connection::serve(
                self.clone(),
                socket,
                peer,
                draining.clone(),
            ));
        }
    }
}
