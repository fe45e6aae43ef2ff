//! The link from an origin: an HTB (hierarchical token bucket) class with a drop-tail queue.

use std::sync::atomic::{AtomicU16, Ordering};

use anyhow::{Context, Result};

use crate::namespace::iproute;

const QUEUE_SECONDS: f64 = 0.2;

/// Lets the link catch up after a late timer on a busy machine.
const BURST_SECONDS: f64 = 0.005;

/// In bytes, with the Ethernet header that the kernel counts.
const PACKET: u64 = 1514;

/// Stands for an outage, in bit/s. HTB keeps its debt as time, so the last packet of an outage
/// holds the link for as long as it takes at this rate: 0.19 s.
const LOWEST_RATE: f64 = 64_000.0;

/// From 2, since the root has handle 1.
static NEXT_ID: AtomicU16 = AtomicU16::new(2);

pub struct Link {
    /// Numbers its class, its queue and its filter.
    id: u16,
}

impl Link {
    /// Shapes what is sent from `port` to `rate`, in bit/s.
    pub fn shape(port: u16, rate: f64) -> Result<Self> {
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let link = Self { id };
        link.set_rate(rate)?;
        tc(&format!(
            "filter add dev lo parent 1: protocol ip prio {id} \
             u32 match ip sport {port} 0xffff flowid 1:{id:x}"
        ))?;
        Ok(link)
    }

    pub fn set_rate(&self, rate: f64) -> Result<()> {
        let (id, rate) = (self.id, rate.max(LOWEST_RATE));
        let bytes_in = |seconds: f64| (rate / 8.0 * seconds) as u64;
        let burst = bytes_in(BURST_SECONDS).max(PACKET);
        let limit = bytes_in(QUEUE_SECONDS).max(2 * PACKET);
        tc(&format!(
            "class replace dev lo parent 1: classid 1:{id:x} \
             htb rate {rate:.0}bit burst {burst} cburst {burst} quantum {PACKET}"
        ))?;
        tc(&format!(
            "qdisc replace dev lo parent 1:{id:x} handle {id:x}: bfifo limit {limit}"
        ))?;
        Ok(())
    }

    /// The bytes that have crossed it, packet headers and retransmissions included.
    pub fn bytes_sent(&self) -> Result<u64> {
        let text = tc(&format!("-s class show dev lo classid 1:{:x}", self.id))?;
        let mut words = text.split_whitespace().skip_while(|word| *word != "Sent");
        let count = words.nth(1).and_then(|word| word.parse().ok());
        count.with_context(|| format!("tc gave no byte count: {text}"))
    }
}

impl Drop for Link {
    /// A later socket may get the same port, and must not be shaped.
    fn drop(&mut self) {
        tc(&format!("filter del dev lo parent 1: prio {}", self.id)).ok();
    }
}

fn tc(arguments: &str) -> Result<String> {
    iproute("tc", arguments)
}
