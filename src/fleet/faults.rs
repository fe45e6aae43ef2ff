//! Tells the operator when Redis is away or refuses a command, and when all works again.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use redis::RedisError;

use crate::metrics::Metrics;

struct Fault {
    /// Redis has answered, with an error.
    is_refusal: bool,
    message: String,
}

pub struct Faults {
    /// By the job that has met each.
    current: Mutex<BTreeMap<&'static str, Fault>>,
    metrics: Arc<Metrics>,
}

impl Fault {
    fn of(job: &str, error: &anyhow::Error) -> Self {
        let is_refusal = error.downcast_ref().and_then(RedisError::code).is_some();
        let message = if is_refusal {
            format!("Redis rejected a command for {job} ({error})")
        } else {
            format!(
                "Redis is unavailable ({error:#}); this node uses only its own share of the link"
            )
        };
        Self {
            is_refusal,
            message,
        }
    }
}

impl Faults {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self {
            current: Mutex::default(),
            metrics,
        }
    }

    /// `job` completes "a command for".
    pub fn note<T>(&self, job: &'static str, result: &anyhow::Result<T>) {
        let (mut current, connected) = (self.current.lock(), &self.metrics.fleet_connected);
        let Err(error) = result else {
            current.remove(job);
            if current.is_empty() && connected.get() != 1 {
                connected.set(1);
                tracing::info!("connected to Redis");
            }
            return;
        };
        let fault = Fault::of(job, error);
        let is_known = if fault.is_refusal {
            current.get(job).is_some_and(|own| own.is_refusal)
        } else {
            current.values().any(|own| !own.is_refusal)
        };
        if !is_known {
            tracing::warn!("{}", fault.message);
        }
        current.insert(job, fault);
        connected.set(0);
    }

    pub fn summary(&self) -> Option<String> {
        Some(self.current.lock().values().next()?.message.clone())
    }
}
