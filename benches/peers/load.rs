//! What the viewers do in one turn, and what must be cached before it.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};

use crate::content::Title;
use crate::library::Library;
use crate::origin::Origin;
use crate::server::Server;
use crate::viewer::Viewer;

/// The titles that hits are for.
pub const TITLES: u64 = 4;
const VIEWERS: u64 = 32;

/// strata may keep a whole title only from its second viewing on; the rest is room to spare.
const WARMING_PASSES: u64 = 8;

/// A second of play at 0.5 Mbit/s.
const SECOND: u64 = 64 << 10;

#[derive(Clone, Copy)]
pub enum Load {
    /// Random ranges of this many bytes, one after another.
    Ranges(u64),
    /// The same over TLS and HTTP/2.
    SecureRanges(u64),
    /// HLS titles, each from its start and by one viewer at a time while there are enough.
    Parts(Library),
    /// So many viewers, who each take a second of play each second.
    Paced(u64),
    /// A title that nobody has asked for yet, whole.
    Fill,
}

impl Load {
    pub async fn warm(self, server: &Server, origin: &Origin) -> Result<()> {
        match self {
            Self::Fill => Ok(()),
            Self::Parts(library) => {
                let watch = async |viewer: &mut _, title| library.watch(viewer, title, None).await;
                until_cached(server, origin, 0..library.titles(), watch).await
            }
            _ => warm_titles(server, origin, 0..TITLES).await,
        }
    }

    pub async fn connect(self, server: &Server, round: u64) -> Result<Vec<Viewer>> {
        let count = match self {
            Self::Paced(count) => count,
            Self::Fill => 1,
            _ => VIEWERS,
        };
        // Whoever starts a title again is a new viewer, and not one who seeks back.
        let first = match self {
            Self::Parts(_) => round * count,
            _ => 0,
        };
        stream::iter(first..first + count)
            .map(|number| server.viewer(number))
            .buffered(VIEWERS as usize)
            .try_collect()
            .await
    }

    /// Every peer gets the same requests in a `round`. Gives the viewers back, with their waits.
    pub async fn apply(
        self,
        viewers: Vec<Viewer>,
        round: u64,
        duration: Duration,
    ) -> Result<Vec<Viewer>> {
        let (start, count) = (Instant::now(), viewers.len() as u64);
        let mut readers = JoinSet::new();
        for (number, mut viewer) in (0..).zip(viewers) {
            let mut random = fastrand::Rng::with_seed(round * count + number);
            readers.spawn(async move {
                match self {
                    Self::Ranges(length) | Self::SecureRanges(length) => {
                        while start.elapsed() < duration {
                            read_anywhere(&mut viewer, &mut random, length).await?;
                        }
                    }
                    Self::Parts(library) => {
                        viewer.pose_as_browser()?;
                        let first = fastrand::Rng::with_seed(round).u64(..library.titles());
                        let mut title = first + number;
                        while start.elapsed() < duration {
                            let (own, deadline) = (title % library.titles(), start + duration);
                            library.watch(&mut viewer, own, Some(deadline)).await?;
                            title += count;
                        }
                    }
                    Self::Paced(_) => {
                        let (title, place) = (Title(number % TITLES), number * 7 + round * 2);
                        for second in 0..2 {
                            sleep_until(
                                (start
                                    + Duration::from_secs(second)
                                    + Duration::from_secs(number) / count as u32)
                                    .into(),
                            )
                            .await;
                            let offset = (place + second) * SECOND % Title::LENGTH;
                            viewer.read(title, offset..offset + SECOND).await?;
                        }
                    }
                    Self::Fill => {
                        viewer.read(Title(round), 0..Title::LENGTH).await?;
                        // Writing may go on after the last byte has been sent.
                        sleep(duration).await;
                    }
                }
                Ok(viewer)
            });
        }
        readers.join_all().await.into_iter().collect()
    }
}

pub async fn read_anywhere(
    viewer: &mut Viewer,
    random: &mut fastrand::Rng,
    length: u64,
) -> Result<()> {
    let (title, offset) = (
        Title(random.u64(..TITLES)),
        random.u64(..=Title::LENGTH - length),
    );
    viewer.read(title, offset..offset + length).await
}

pub async fn warm_titles(server: &Server, origin: &Origin, titles: Range<u64>) -> Result<()> {
    until_cached(server, origin, titles, async |viewer, title| {
        viewer.read(Title(title), 0..Title::LENGTH).await
    })
    .await
}

/// Has new viewers `read` the titles, until the origin hears nothing of it.
async fn until_cached(
    server: &Server,
    origin: &Origin,
    titles: Range<u64>,
    read: impl AsyncFn(&mut Viewer, u64) -> Result<()>,
) -> Result<()> {
    for pass in 0..WARMING_PASSES {
        let before = origin.requests();
        let reads = titles
            .clone()
            .map(async |title| read(&mut server.viewer(u64::MAX - pass).await?, title).await);
        stream::iter(reads)
            .buffered(VIEWERS as usize)
            .try_collect::<()>()
            .await?;
        if origin.requests() == before {
            return Ok(());
        }
    }
    bail!(
        "{} has not cached it all after {WARMING_PASSES} viewings",
        server.peer
    )
}
