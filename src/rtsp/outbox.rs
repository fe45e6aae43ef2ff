//! What waits to be written to one connection: responses, and interleaved packets.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::net::tcp::OwnedWriteHalf;
use tokio::sync::mpsc;
use tokio::time::timeout;

/// The writer ends with the last of its clones, or when the client is gone.
#[derive(Clone)]
pub struct Outbox {
    queue: mpsc::UnboundedSender<Bytes>,
    backlog: Arc<AtomicUsize>,
}

impl Outbox {
    /// A client that takes nothing for as long as `time_limit` is cut off.
    pub fn start(mut socket: OwnedWriteHalf, time_limit: Duration) -> Self {
        let ((queue, mut waiting), backlog) = (
            mpsc::unbounded_channel::<Bytes>(),
            Arc::new(AtomicUsize::new(0)),
        );
        let own = backlog.clone();
        tokio::spawn(async move {
            while let Some(mut bytes) = waiting.recv().await {
                while !bytes.is_empty() {
                    let Ok(Ok(count @ 1..)) =
                        timeout(time_limit, socket.write_buf(&mut bytes)).await
                    else {
                        return;
                    };
                    own.fetch_sub(count, Relaxed);
                }
            }
        });
        Self { queue, backlog }
    }

    /// Those who send look at [`Self::backlog`] first, which bounds the queue.
    pub fn send(&self, bytes: Bytes) {
        self.backlog.fetch_add(bytes.len(), Relaxed);
        let _client_is_gone = self.queue.send(bytes);
    }

    pub fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    pub async fn closed(&self) {
        self.queue.closed().await;
    }

    pub fn is(&self, other: &Self) -> bool {
        self.queue.same_channel(&other.queue)
    }
}
