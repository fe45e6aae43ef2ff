//! Viewings that wait for room on the link (Kangasharju et al., section 5).

use super::ViewingId;
use crate::config::QueueOrder;
use crate::units::Rate;

pub struct AdmissionQueue {
    order: QueueOrder,
    limit: usize,
    /// By rank, and among equals by arrival. Nobody overtakes the first, so nobody starves by
    /// being large.
    waiting: Vec<(f64, ViewingId)>,
}

impl AdmissionQueue {
    pub fn new(order: QueueOrder, limit: usize) -> Self {
        Self {
            order,
            limit,
            waiting: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    /// False if the queue is full.
    pub fn join(&mut self, viewing: ViewingId, rate: Rate, revenue: f64) -> bool {
        let rank = match self.order {
            QueueOrder::Arrival => 0.0,
            QueueOrder::Resource => rate.0 as f64,
            QueueOrder::Revenue => -revenue,
        };
        let has_room = self.waiting.len() < self.limit;
        if has_room {
            self.waiting.insert(
                self.waiting.partition_point(|(other, _)| *other <= rank),
                (rank, viewing),
            );
        }
        has_room
    }

    pub fn leave(&mut self, viewing: ViewingId) {
        self.waiting.retain(|(_, other)| *other != viewing);
    }

    /// Whether nobody waits before `viewing`.
    pub fn is_next(&self, viewing: ViewingId) -> bool {
        self.waiting
            .first()
            .is_none_or(|(_, first)| *first == viewing)
    }
}
