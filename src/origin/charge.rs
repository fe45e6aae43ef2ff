//! What one exchange with an origin is charged against the data quota.
//!
//! The charge runs ahead of the bytes that have been read, by as many as may be in flight. A reply
//! that is abandoned keeps its charge, since nobody can tell how much of it had been sent.

use std::sync::Arc;

use http::{HeaderMap, header};

use super::Pacer;
use super::quota::MOST_IN_FLIGHT;
use crate::link::quota::Spending;
use crate::source::{Error, RangeSpec};

/// A body's charge is topped up when it has fallen this far behind.
const TOP_UP: u64 = 128 << 10;

/// The most that may be in flight before anything has been read: a full send buffer, and a receive
/// buffer that has not grown yet.
const FIRST_IN_FLIGHT: u64 = (4 << 20) + (256 << 10);

pub struct Charge {
    pacer: Arc<Pacer>,
    /// Bytes that are charged and have not been read.
    unread: u64,
}

/// About what `headers` and the line before them take on the wire.
pub fn head_size(headers: &HeaderMap) -> u64 {
    let lines = headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + 4);
    lines.sum::<usize>() as u64 + 64
}

impl Charge {
    /// Charges the range that a request with these `headers` asks for. `None` without a quota.
    pub async fn for_request(
        pacer: &Arc<Pacer>,
        headers: &HeaderMap,
        spending: Spending,
    ) -> Result<Option<Self>, Error> {
        if !pacer.quota.is_set() {
            return Ok(None);
        }
        let range = headers.get(header::RANGE);
        let ranges = range.and_then(|range| RangeSpec::parse_all(range.as_bytes()));
        let unread = match ranges.as_deref() {
            Some([RangeSpec::Span { start, end }]) if *end != u64::MAX => {
                end.saturating_sub(*start)
            }
            _ => 0,
        };
        let unread = unread.min(FIRST_IN_FLIGHT);
        pacer.quota.charge(unread, spending).await?;
        pacer.apply_limits();
        Ok(Some(Self {
            pacer: pacer.clone(),
            unread,
        }))
    }

    /// The reply has begun, with a body of `length` bytes if it says so. `heads` have crossed the link.
    pub fn on_reply(&mut self, heads: u64, length: Option<u64>) {
        self.correct(heads, length.unwrap_or(TOP_UP).min(FIRST_IN_FLIGHT));
    }

    /// `count` bytes have been read.
    pub fn on_read(&mut self, count: u64) {
        match self.unread.checked_sub(count) {
            Some(unread) => self.unread = unread,
            None => self.correct(count, 0),
        }
    }

    /// Nothing more will come.
    pub fn on_end(&mut self) {
        self.correct(0, 0);
    }

    /// Tops the charge up, for a body of which `read` bytes have come and `remaining` are promised.
    pub async fn keep_ahead(&mut self, read: u64, remaining: Option<u64>) -> Result<(), Error> {
        // The receive buffer grows with what has been read.
        let buffers = (FIRST_IN_FLIGHT + read).min(MOST_IN_FLIGHT);
        let in_flight = remaining.unwrap_or(read).min(buffers);
        let lacking = in_flight.saturating_sub(self.unread);
        if lacking >= TOP_UP {
            self.pacer.quota.charge(lacking, Spending::Content).await?;
            self.unread += lacking;
            self.pacer.apply_limits();
        }
        Ok(())
    }

    fn correct(&mut self, read: u64, unread: u64) {
        self.pacer.quota.correct(self.unread, read + unread);
        self.unread = unread;
        self.pacer.apply_limits();
    }
}
