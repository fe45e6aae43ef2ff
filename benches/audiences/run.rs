//! One run of a row: sets up origins, links and caches, lets the audience in, and measures.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;
use serde_json::json;
use tokio::time::{Instant, sleep_until};

use crate::audience::{self, Visit};
use crate::cache::Cache;
use crate::ladder::Ladder;
use crate::link::Link;
use crate::namespace;
use crate::options::Options;
use crate::origin::Origin;
use crate::peer::Peer;
use crate::playback::{self, Playback};
use crate::players::Players;
use crate::recording::{self, Step};
use crate::report::Summary;
use crate::rows::{Capacity, Row};
use crate::site::Site;
use crate::timeline::{self, Event, INTERVAL, Timeline};

/// A part-cached title has the rung that is nearest to this, in bit/s.
const WARMED_BITRATE: u64 = 2_060_000;

/// All that a seed decides, which is the same for every cache.
pub struct Run<'a> {
    row: &'a Row,
    seed: u64,
    options: &'a Options,
    site: Arc<Site>,
    visits: Vec<Visit>,
    steps: Vec<Step>,
}

/// A cache, with an origin and a link of its own.
struct Stack {
    cache: Cache,
    link: Link,
    _origin: Origin,
}

impl<'a> Run<'a> {
    pub fn prepare(row: &'a Row, seed: u64, options: &'a Options) -> Result<Self> {
        // Each use has its own generator, so that an option changes only what it is about.
        let mut random = Rng::with_seed(seed);
        let ladder = Ladder::new(options, random.fork())?;
        let has_mp4 = row.players.iter().any(|player| player.plays_mp4());
        Ok(Self {
            row,
            seed,
            options,
            site: Arc::new(Site::new(ladder, has_mp4, random.u64(..))?),
            visits: audience::plan(row, options, random.fork()),
            steps: recording::steps(row.capacity, options, random.fork())?,
        })
    }

    /// Runs these caches at the same time.
    pub async fn perform(
        &self,
        peers: &[Peer],
        timeline: &mut Timeline,
    ) -> Result<Vec<(Peer, Summary)>> {
        namespace::set_offload(true)?;
        let mut stacks = Vec::new();
        for &peer in peers {
            stacks.push(self.set_up(peer).await?);
        }
        namespace::set_offload(false)?;
        let addresses: Vec<_> = stacks.iter().map(|stack| stack.cache.address).collect();
        let players = Players::start(&self.visits, &addresses, self.options.timeline.is_some())?;

        sleep_until(players.start).await;
        let cpu_before = CpuTime::now()?;
        let ((), states) = tokio::try_join!(
            self.follow_recording(&stacks, players.start),
            self.record_states(&stacks, players.start),
        )?;
        sleep_until(after(players.start, self.options.seconds.into())).await;
        let cpu = CpuTime::now()?.busy_share_since(&cpu_before);
        let sent = stacks.iter().map(|stack| stack.link.bytes_sent());
        let sent = sent.collect::<Result<Vec<_>>>()?;
        let logs = players.finish()?;

        let ladder = &self.site.ladder;
        let mut summaries = Vec::new();
        for (index, (mut events, logs)) in states
            .into_iter()
            .zip(logs.chunks(self.visits.len()))
            .enumerate()
        {
            let (mut outcomes, mut playbacks) = (Vec::new(), Vec::new());
            for (visit, log) in self.visits.iter().zip(logs) {
                outcomes.push(playback::outcome(log));
                playbacks.extend(Playback::of(log, visit.player, ladder));
                events.extend(timeline::viewer_events(visit, log, ladder));
            }
            let cache = &mut stacks[index].cache;
            timeline.write(self.row.name, self.seed, cache.peer, events)?;
            cache.assert_running();
            summaries.push((
                cache.peer,
                Summary::new(&outcomes, &playbacks, sent[index], cpu),
            ));
        }
        Ok(summaries)
    }

    async fn set_up(&self, peer: Peer) -> Result<Stack> {
        let site = self.site.clone();
        let origin = Origin::start_with(move |path| site.file(path)).await?;
        let mut cache = Cache::new(peer, origin.address)?;

        let rung = self.site.ladder.nearest(WARMED_BITRATE);
        let warmed = self.visits.iter().filter(|visit| visit.is_warmed);
        let lists: Vec<_> = warmed
            .map(|visit| self.site.rung_paths(visit.title, rung))
            .collect();
        if !lists.is_empty() {
            cache.warm(&lists, self.options).await?;
        }

        origin.delay.get_or_init(|| self.options.round_trip);
        let link = Link::shape(origin.address.port(), self.steps[0].rate)?;
        cache.start(self.link_rate().as_deref(), self.options)?;
        Ok(Stack {
            cache,
            link,
            _origin: origin,
        })
    }

    /// What strata is told, unless `--set` tells it, which the flag would override.
    fn link_rate(&self) -> Option<String> {
        if self
            .options
            .settings
            .iter()
            .any(|(key, _)| key == "link.rate")
        {
            return None;
        }
        Some(match self.row.capacity {
            Capacity::Fixed(megabits) => format!("{megabits}Mbit"),
            Capacity::Moving | Capacity::Outage => "auto".into(),
        })
    }

    async fn follow_recording(&self, stacks: &[Stack], start: Instant) -> Result<()> {
        for step in &self.steps[1..] {
            sleep_until(after(start, step.at)).await;
            for stack in stacks {
                stack.link.set_rate(step.rate)?;
            }
        }
        Ok(())
    }

    /// For each stack, the states of its link and of strata, if a timeline is wanted.
    async fn record_states(&self, stacks: &[Stack], start: Instant) -> Result<Vec<Vec<Event>>> {
        let mut states: Vec<_> = stacks.iter().map(|_| Vec::new()).collect();
        let mut due = 0.0;
        while self.options.timeline.is_some() && due < self.options.seconds.into() {
            sleep_until(after(start, due)).await;
            due += INTERVAL;
            for (Stack { cache, link, .. }, events) in stacks.iter().zip(&mut states) {
                let at = start.elapsed().as_secs_f64();
                let rate = self
                    .steps
                    .iter()
                    .rfind(|step| step.at <= at)
                    .map(|step| step.rate as u64);
                let fields = json!({ "rate": rate, "bytes_sent": link.bytes_sent()? });
                events.push(Event {
                    at,
                    kind: "link",
                    fields,
                });

                let answers = tokio::join!(cache.ask("/api/link"), cache.ask("/api/viewings"));
                if let (Some(link), Some(viewings)) = answers {
                    let fields = json!({ "link": link, "viewings": viewings });
                    events.push(Event {
                        at,
                        kind: "strata",
                        fields,
                    });
                }
            }
        }
        Ok(states)
    }
}

fn after(start: Instant, seconds: f64) -> Instant {
    start + Duration::from_secs_f64(seconds)
}

/// Of the whole machine since it booted, in clock ticks.
struct CpuTime {
    idle: u64,
    total: u64,
}

impl CpuTime {
    fn now() -> Result<Self> {
        let text = fs::read_to_string("/proc/stat")?;
        // user, nice, system, idle, iowait, irq, softirq and steal; see proc_stat(5).
        let ticks = text.split_whitespace().skip(1).take(8).map(str::parse);
        let ticks: Vec<u64> = ticks.collect::<Result<_, _>>()?;
        Ok(Self {
            idle: ticks
                .get(3..5)
                .context("/proc/stat is too short")?
                .iter()
                .sum(),
            total: ticks.iter().sum(),
        })
    }

    fn busy_share_since(&self, before: &Self) -> f64 {
        1.0 - self.idle.saturating_sub(before.idle) as f64 / (self.total - before.total) as f64
    }
}
