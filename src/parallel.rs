//! Works on a long sequence with several threads, and holds only a few of its items at a time.

use std::panic::resume_unwind;
use std::sync::mpsc::sync_channel;
use std::thread;

/// Hands what `work` makes of each item to `consume`, in order and as soon as it is ready. At most
/// `threads` + 1 items are under way. The first error ends it.
pub fn map_in_order<T: Send, U: Send>(
    threads: usize,
    items: impl Iterator<Item = anyhow::Result<T>> + Send,
    work: impl Fn(T) -> anyhow::Result<U> + Sync,
    mut consume: impl FnMut(U) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let work = &work;
    thread::scope(|scope| {
        let (started, running) = sync_channel(threads.saturating_sub(1));
        scope.spawn(move || {
            let mut workers = items.map(|item| scope.spawn(move || work(item?)));
            workers.try_for_each(|worker| started.send(worker)).is_ok()
        });
        running.into_iter().try_for_each(|worker| {
            consume(worker.join().unwrap_or_else(|panic| resume_unwind(panic))?)
        })
    })
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn results_keep_their_order_and_an_error_ends_an_endless_sequence() {
        let (taken, mut results) = (AtomicUsize::new(0), Vec::new());
        let items = std::iter::repeat_with(|| Ok(taken.fetch_add(1, SeqCst)));
        let work = |item| {
            anyhow::ensure!(item != 50, "the fiftieth");
            Ok(2 * item)
        };

        let outcome = map_in_order(3, items, work, |result| {
            assert!(taken.load(SeqCst) <= results.len() + 4);
            results.push(result);
            Ok(())
        });

        assert_eq!(outcome.unwrap_err().to_string(), "the fiftieth");
        assert!(results.into_iter().eq((0..100).step_by(2)));
    }
}
