//! Ends the process when a part that it cannot work without has panicked.
//!
//! A panic ends only its own thread or task. Without this, the health probes would go on answering
//! for a daemon that can no longer store a block or pass a byte. An exit is safe at any instant, as
//! a kill is, and lets systemd or Kubernetes start a new process.

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures_util::FutureExt;

/// `EX_SOFTWARE` of sysexits(3).
const EXIT_STATUS: i32 = 70;

/// Runs `work`, which messages call `part`.
pub fn exit_on_panic<T>(part: &str, work: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| exit(part))
}

/// Spawns a `task` that has to run for as long as the daemon does.
pub fn spawn_vital(part: &'static str, task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(async move {
        if AssertUnwindSafe(task).catch_unwind().await.is_err() {
            exit(part);
        }
    });
}

/// Goes straight to standard error, since the log's queue would not be emptied in time.
fn exit(part: &str) -> ! {
    let _nobody_reads = writeln!(
        std::io::stderr(),
        "strata: {part} has failed, so the process exits. This is a bug: please report it with the panic above. The cache directory is intact, and strata can be started again."
    );
    std::process::exit(EXIT_STATUS)
}

/// Runs `scenario` in a process of its own, and expects that to exit over `part`. The calling test
/// is what that process runs.
#[cfg(test)]
pub fn assert_exits_over(part: &str, scenario: impl FnOnce()) {
    const IS_CHILD: &str = "FATAL_TEST_CHILD";
    if std::env::var_os(IS_CHILD).is_some() {
        return scenario();
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let child = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["--exact", &test, "--nocapture"])
        .env(IS_CHILD, "1")
        .output()
        .unwrap();
    let log = String::from_utf8_lossy(&child.stderr);
    assert_eq!(child.status.code(), Some(EXIT_STATUS), "{log}");
    assert!(log.contains(&format!("strata: {part} has failed")), "{log}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_in_a_vital_task_ends_the_process() {
        assert_exits_over("a listener", || {
            tokio::runtime::Runtime::new().unwrap().block_on(async {
                spawn_vital("a listener", async { panic!("a bug") });
                tokio::time::sleep(std::time::Duration::from_secs(60)).await;
            });
        });
    }
}
