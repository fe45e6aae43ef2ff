//! Fetched blocks that are not on disk: on their way there, or refused but still to be read.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::geometry::Block;
use crate::ids::{ObjectId, Version};
use crate::metrics::{self, Metrics};
use crate::store::StoredObject;

/// How long a fill waits for a slow disk before blocks are relayed without being stored.
const DISK_TIMEOUT: Duration = Duration::from_secs(2);

/// What a block costs beyond its bytes.
const OVERHEAD: u64 = 256;

/// Why a block is here. When memory runs out, the first of these go first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum BlockState {
    /// Someone has read it, and another viewer may be close behind.
    Spent,
    Unread,
    /// Queued for the disk. It is never dropped.
    Writing,
}

type BlockAddress = (ObjectId, Version, Block);
type DropOrder = (BlockState, u64);

#[derive(Default)]
struct BufferedBlocks {
    data: BTreeMap<BlockAddress, (Bytes, DropOrder)>,
    order: BTreeMap<DropOrder, BlockAddress>,
    clock: u64,
    bytes: u64,
    writing_bytes: u64,
}

impl BufferedBlocks {
    fn insert(&mut self, address: BlockAddress, data: Bytes, state: BlockState) {
        self.remove(address);
        self.clock += 1;
        self.bytes += cost(&data);
        self.writing_bytes += if state == BlockState::Writing {
            cost(&data)
        } else {
            0
        };
        self.order.insert((state, self.clock), address);
        self.data.insert(address, (data, (state, self.clock)));
    }

    fn remove(&mut self, address: BlockAddress) -> Option<Bytes> {
        let (data, turn) = self.data.remove(&address)?;
        self.order.remove(&turn);
        self.bytes -= cost(&data);
        self.writing_bytes -= if turn.0 == BlockState::Writing {
            cost(&data)
        } else {
            0
        };
        Some(data)
    }
}

fn cost(data: &Bytes) -> u64 {
    data.len() as u64 + OVERHEAD
}

fn address(stored: &StoredObject, block: Block) -> BlockAddress {
    (stored.id, stored.version, block)
}

/// A fixed amount of memory for all objects. Only misses touch it.
pub struct Buffer {
    capacity: u64,
    blocks: Mutex<BufferedBlocks>,
    written: Notify,
    /// The disk has kept a fill waiting too long, and has finished no write since.
    disk_is_stuck: AtomicBool,
    metrics: Arc<Metrics>,
}

impl Buffer {
    pub fn new(capacity: u64, metrics: Arc<Metrics>) -> Self {
        let (blocks, written, disk_is_stuck) = Default::default();
        Self {
            capacity,
            blocks,
            written,
            disk_is_stuck,
            metrics,
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub fn get(&self, stored: &StoredObject, block: Block) -> Option<(Bytes, BlockState)> {
        let blocks = self.blocks.lock();
        blocks
            .data
            .get(&address(stored, block))
            .map(|(data, turn)| (data.clone(), turn.0))
    }

    /// How many of `blocks` are here or in the store. One that moves meanwhile may count twice,
    /// but is never missed.
    pub fn count_with_store(&self, stored: &StoredObject, blocks: Range<Block>) -> u64 {
        let addresses =
            address(stored, blocks.start)..address(stored, blocks.end.max(blocks.start));
        let here = self
            .blocks
            .lock()
            .data
            .range(addresses)
            .filter(|((.., block), _)| !stored.has(*block))
            .count();
        (here as u64 + stored.count(blocks.clone())).min(blocks.end - blocks.start)
    }

    pub fn put(&self, stored: &StoredObject, block: Block, data: Bytes, state: BlockState) {
        self.change(|blocks| {
            let address = address(stored, block);
            if blocks
                .data
                .get(&address)
                .is_none_or(|(_, turn)| turn.0 != BlockState::Writing)
            {
                blocks.insert(address, data, state);
            }
        });
    }

    /// A write has ended. If it failed, the block stays for its readers.
    pub fn settle(&self, stored: &StoredObject, block: Block, is_written: bool) {
        self.change(|blocks| {
            let address = address(stored, block);
            if let Some(data) = blocks.remove(address)
                && !is_written
            {
                blocks.insert(address, data, BlockState::Unread);
            }
        });
        self.disk_is_stuck.store(false, Relaxed);
        self.written.notify_waiters();
    }

    /// Drops an object's blocks, except those on their way to the disk.
    pub fn clear(&self, stored: &StoredObject) {
        self.clear_before(stored, Block::END);
    }

    pub fn clear_before(&self, stored: &StoredObject, end: Block) {
        self.change(|blocks| {
            let own = blocks
                .data
                .range(address(stored, Block(0))..address(stored, end));
            let idle = own.filter(|(_, (_, turn))| turn.0 != BlockState::Writing);
            for address in idle.map(|(address, _)| *address).collect::<Vec<_>>() {
                blocks.remove(address);
            }
        });
    }

    /// Whether another block may be queued for the disk.
    pub fn has_room_to_write(&self) -> bool {
        self.blocks.lock().writing_bytes < self.capacity / 2
    }

    /// Slows a fill to the disk's pace, unless the disk seems stuck.
    pub async fn keep_pace_with_disk(&self) {
        loop {
            let written = self.written.notified();
            if self.blocks.lock().writing_bytes < self.capacity / 8
                || self.disk_is_stuck.load(Relaxed)
            {
                return;
            }
            if tokio::time::timeout(DISK_TIMEOUT, written).await.is_err() {
                self.disk_is_stuck.store(true, Relaxed);
            }
        }
    }

    fn change(&self, change: impl FnOnce(&mut BufferedBlocks)) {
        let mut blocks = self.blocks.lock();
        change(&mut blocks);
        while blocks.bytes > self.capacity
            && blocks.data.len() > 1
            && let Some((&(BlockState::Spent | BlockState::Unread, _), &oldest)) =
                blocks.order.first_key_value()
        {
            blocks.remove(oldest);
        }
        metrics::set(&self.metrics.buffer_bytes, blocks.bytes);
    }
}
