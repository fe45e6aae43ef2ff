//! Gets extents of cache files past hyper, which takes only bytes.
//!
//! A body queues the extent here, and hands hyper a stand-in of the same length. hyper passes its
//! buffers to the socket in order and unread, so each stand-in there is the next extent in the queue.

use std::collections::VecDeque;
use std::io;
use std::sync::LazyLock;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::source::{Extent, MAX_EXTENT_SIZE};

/// Nobody reads it, so it takes addresses but no memory.
static STAND_IN: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; MAX_EXTENT_SIZE]);

pub fn is_stand_in(buffer: &[u8]) -> bool {
    !buffer.is_empty() && STAND_IN.as_ptr_range().contains(&buffer.as_ptr())
}

#[derive(Default)]
pub struct ExtentQueue(Mutex<VecDeque<Extent>>);

impl ExtentQueue {
    /// Returns the stand-in.
    pub fn push(&self, extent: Extent) -> Bytes {
        let stand_in = Bytes::from_static(&STAND_IN[..extent.len()]);
        if !stand_in.is_empty() {
            self.0.lock().push_back(extent);
        }
        stand_in
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Those that have left the page cache.
    pub fn cold_extents(&self) -> Vec<Extent> {
        let extents = self.0.lock();
        let cold = extents.iter().filter(|extent| !extent.is_resident());
        cold.cloned().collect()
    }

    /// Lets `send` send other bytes and then some of the next extent, and tell how many of each.
    /// Returns their sum.
    pub fn send_next(
        &self,
        send: impl FnOnce(&Extent) -> io::Result<(usize, usize)>,
    ) -> io::Result<usize> {
        let mut extents = self.0.lock();
        let next = extents.front_mut().expect("a stand-in has its extent");
        let (others, own) = send(next)?;
        next.advance(own);
        if next.len() == 0 {
            extents.pop_front();
        }
        Ok(others + own)
    }
}
