//! RTSP, with nginx as the origin. Streams play in real time, so each test plays many at once.

mod addresses;
mod client;
mod credentials;
mod files;
mod formats;
mod losses;
mod players;
mod protocol;
mod relay;

use std::net::SocketAddr;

use crate::packed::fixtures;
use crate::support::{Nginx, Proxy, Setup};
use client::RtspClient;

struct RtspSite {
    proxy: Proxy,
    address: SocketAddr,
}

impl RtspSite {
    fn before(origin: &str, settings: impl FnOnce(Setup) -> Setup) -> Self {
        let mut proxy = settings(Proxy::before(origin).set("rtsp.listen", "127.0.0.1:0")).start();
        Self {
            address: proxy
                .process
                .announced("listening on rtsp://")
                .parse()
                .unwrap(),
            proxy,
        }
    }

    /// Before the fixtures: clips and packed titles.
    fn start(settings: impl FnOnce(Setup) -> Setup) -> (Self, Nginx) {
        fixtures::clip("pyramid");
        let nginx = Nginx::serve(fixtures::folder());
        (Self::before(&nginx.url(), settings), nginx)
    }

    fn url(&self, target: &str) -> String {
        format!("rtsp://{}{target}", self.address)
    }

    fn client(&self, target: &str) -> RtspClient {
        RtspClient::new(self.address, self.url(target))
    }
}

/// Runs `each` for all items at once.
fn at_once<T: Send>(items: impl IntoIterator<Item = T>, each: impl Fn(T) + Sync) {
    std::thread::scope(|scope| {
        items
            .into_iter()
            .for_each(|item| _ = scope.spawn(|| each(item)))
    });
}
