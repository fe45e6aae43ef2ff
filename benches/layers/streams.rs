//! Viewers who watch cached FGS titles in real time, beside nginx sending the same streams from files.

use std::cell::RefCell;
use std::fs;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Poll, ready};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::cores::Cores;
use crate::median;
use crate::servers::Server;
use crate::titles::{TitleSet, figure};

/// Each title, and how it is packed.
const TITLES: [(&str, &str); 2] = [
    ("minute.strata", "--mode fgs"),
    (
        "minute-mc.strata",
        "--mode mc-fgs --base-rate 250k --max-rate 3M",
    ),
];
const RATE: usize = 2_000_000;

/// So many titles with a rate each, that their bytes do not stay in the CPU's caches.
const COPIES: u32 = 16;

/// A viewer takes this much play at a time.
const STEP: Duration = Duration::from_millis(500);
const STEP_BYTES: usize = RATE / 8 / 2;

const ROUNDS: usize = 5;
const SETTLING: Duration = Duration::from_secs(2);
const TURN: Duration = Duration::from_secs(4);

pub fn prepare(titles: &TitleSet) -> Result<()> {
    for (title, options) in TITLES {
        titles.pack(title, options, || titles.looped("640x360", 60))?;
        let most = figure(&titles.info(title)?["max_rate"])?;
        ensure!(
            most > 1.1 * RATE as f64,
            "the clip is too plain for a stream of 2 Mbit/s"
        );
    }
    Ok(())
}

pub async fn measure(titles: &TitleSet, cores: Cores, viewers: u32) -> Result<()> {
    let files = getrlimit(Resource::Nofile);
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: files.maximum,
            ..files
        },
    )?;
    for (title, options) in TITLES {
        println!("\nstreams: {viewers} viewers at 2 Mbit/s, {options}");
        measure_title(titles, title, cores, viewers).await?;
    }
    Ok(())
}

async fn measure_title(titles: &TitleSet, title: &str, cores: Cores, viewers: u32) -> Result<()> {
    let root = tempfile::tempdir_in(&titles.folder)?;
    let nginx = Server::nginx(root.path(), cores)?;
    let strata = Server::strata(&nginx)?;
    let (mut cut, mut plain) = (Vec::new(), Vec::new());
    for copy in 0..COPIES {
        std::os::unix::fs::symlink(
            titles.folder.join(title),
            root.path().join(format!("{copy}.strata")),
        )?;
        let target = format!(
            "/{copy}.strata/stream.mp4?rate={}",
            RATE + 2000 * copy as usize
        );
        let stream = Bytes::from(strata.download(&target).await?);
        fs::write(root.path().join(format!("{copy}.mp4")), &stream)?;
        cut.push((target, stream.clone()));
        plain.push((format!("/{copy}.mp4"), stream));
    }
    rustix::fs::syncfs(fs::File::open(root.path())?)?;

    println!("  round   strata: streams/core  of real time   nginx: streams/core  of real time");
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for round in 1..=ROUNDS {
        let (own, own_pace) = take_turn(&strata, &cut, viewers)
            .await
            .context("loading strata")?;
        let (other, other_pace) = take_turn(&nginx, &plain, viewers)
            .await
            .context("loading nginx")?;
        println!("  {round:>5} {own:>22.0} {own_pace:>12.0}% {other:>21.0} {other_pace:>12.0}%");
        ours.push(own);
        theirs.push(other);
    }
    let ratio = median(
        ours.iter()
            .zip(&theirs)
            .map(|(own, other)| own / other)
            .collect(),
    );
    println!(
        "  medians: strata {:.0}, nginx {:.0}, strata/nginx {ratio:.2}",
        median(ours),
        median(theirs)
    );
    Ok(())
}

/// Seconds of play for each CPU-second, and the percentage of real time that viewers got.
async fn take_turn(
    server: &Server,
    streams: &[(String, Bytes)],
    viewers: u32,
) -> Result<(f64, f64)> {
    let (steps, mut watching) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
    let (mut random, mut replies) = (fastrand::Rng::with_seed(1), Vec::new());
    for viewer in 0..viewers {
        let (target, stream) = &streams[viewer as usize % streams.len()];
        let start = random.usize(..stream.len() * 3 / 4);
        replies.push((
            server.open(target, start, viewer).await?,
            stream.slice(start..),
        ));
    }
    let began = Instant::now();
    for (reply, expected) in replies {
        watching.spawn(watch(
            reply,
            expected,
            began + STEP.mul_f64(random.f64()),
            steps.clone(),
        ));
    }

    sleep(SETTLING).await;
    let before = (Instant::now(), server.cpu_seconds()?, steps.load(Relaxed));
    sleep(TURN).await;
    let played = STEP.as_secs_f64() * (steps.load(Relaxed) - before.2) as f64;
    let (elapsed, spent) = (
        before.0.elapsed().as_secs_f64(),
        server.cpu_seconds()? - before.1,
    );
    watching
        .try_join_next()
        .transpose()?
        .transpose()
        .context("a viewer's stream failed")?;
    watching.shutdown().await;
    Ok((
        played / spent,
        100.0 * played / elapsed / f64::from(viewers),
    ))
}

/// Reads a step whenever one is due, and compares the ends of every read with what is `expected`.
async fn watch(
    mut reply: impl AsyncRead + Unpin,
    expected: Bytes,
    mut due: Instant,
    steps: Arc<AtomicU64>,
) -> Result<()> {
    for mut step in expected.chunks_exact(STEP_BYTES) {
        sleep_until(due).await;
        while !step.is_empty() {
            let count = poll_fn(|cx| {
                BUFFER.with_borrow_mut(|buffer| {
                    let mut read = ReadBuf::new(&mut buffer[..step.len()]);
                    ready!(Pin::new(&mut reply).poll_read(cx, &mut read))?;
                    let (got, ends) = (read.filled(), read.filled().len().min(16));
                    let is_right = got.starts_with(&step[..ends])
                        && step[..got.len()].ends_with(&got[got.len() - ends..]);
                    Poll::Ready(Ok::<_, std::io::Error>(if is_right {
                        got.len()
                    } else {
                        0
                    }))
                })
            });
            let count = count.await?;
            ensure!(count > 0, "the stream is cut or wrong");
            step = &step[count..];
        }
        steps.fetch_add(1, Relaxed);
        due += STEP;
    }
    Ok(())
}

thread_local! {
    /// One for all viewers, which keeps the load generator quick.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; STEP_BYTES]);
}
