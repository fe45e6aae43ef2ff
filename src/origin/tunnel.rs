//! Carries a WebSocket between a viewer and an origin. What comes from the origin takes its turns on
//! the link like any other bytes.

use std::io;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue, header};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};

use super::{Claim, Pacer, Reply};
use crate::link::quota::Spending;

const BUFFER_SIZE: usize = 8 * 1024;

/// Asks for or confirms a WebSocket. These headers speak of one connection, so each hop sets its own.
pub fn add_upgrade_headers(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// An origin's connection that has switched protocols.
pub struct Tunnel {
    origin: OnUpgrade,
    pacer: Arc<Pacer>,
    claim: Option<Arc<Claim>>,
}

impl Tunnel {
    /// `None` unless `reply` is a 101.
    pub fn take_from(reply: &mut Reply) -> Option<Self> {
        Some(Self {
            origin: reply.upgrade.take()?,
            pacer: reply.body.pacer.clone(),
            claim: reply.body.claim.clone(),
        })
    }

    /// Runs until both sides have closed or one fails. `note_bytes` hears of all traffic, with the
    /// count of the bytes that went to the viewer.
    pub async fn run(self, viewer: Upgraded, note_bytes: impl Fn(u64)) -> io::Result<()> {
        let origin = self.origin.await.map_err(io::Error::other)?;
        let (from_origin, to_origin) = split(TokioIo::new(origin));
        let (from_viewer, to_viewer) = split(TokioIo::new(viewer));
        let up = pump(from_viewer, to_origin, |_, _| async {
            note_bytes(0);
            Ok(())
        });
        let (pacer, claim, note_bytes) = (&*self.pacer, self.claim.as_slice(), &note_bytes);
        let down = pump(from_origin, to_viewer, |offset, count| async move {
            pacer.metrics.origin_bytes.inc_by(count as u64);
            if pacer.quota.is_set() {
                let charged = pacer.quota.charge(count as u64, Spending::Content).await;
                charged.map_err(io::Error::other)?;
            }
            let mut unpaid = count;
            while unpaid > 0 {
                unpaid -= pacer
                    .take(unpaid, || Claim::joint_demand(claim, offset))
                    .await;
            }
            note_bytes(count as u64);
            Ok(())
        });
        tokio::try_join!(up, down).map(drop)
    }
}

/// Copies bytes and passes their end on. Each read waits for `before_write`, given its offset and length.
async fn pump<F: Future<Output = io::Result<()>>>(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    before_write: impl Fn(u64, usize) -> F,
) -> io::Result<()> {
    let (mut buffer, mut offset) = (vec![0; BUFFER_SIZE], 0);
    while let count @ 1.. = from.read(&mut buffer).await? {
        before_write(offset, count).await?;
        to.write_all(&buffer[..count]).await?;
        to.flush().await?;
        offset += count as u64;
    }
    to.shutdown().await
}
