//! Wires the parts together, runs them, and shuts them down.

mod descriptors;
mod log;
mod reload;
mod sockets;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::{interval, timeout};

use crate::admin::{Admin, History};
use crate::cache::Cache;
use crate::catalog::manifest_lifetime;
use crate::config::Settings;
use crate::fatal::{exit_on_panic, spawn_vital};
use crate::fleet::{Fleet, Redis};
use crate::gateway::{Gateway, Services};
use crate::metrics::Metrics;
use crate::ops::{Housekeeper, Planner, Purger, Warming};
use crate::origin::{Origins, Pacer};
use crate::{heap, http, rtsp};
use reload::Reloader;
use sockets::Sockets;

/// How long a start waits for the scan of the cache folder, before serving while it goes on.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a shutdown waits for the disk.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(30);

const TICK: Duration = Duration::from_secs(1);
const TICKS_BETWEEN_SAVES: u32 = 30;
const TICKS_BETWEEN_TRIMS: u32 = 10;

/// A daemon that is serving.
pub struct Daemon {
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    pub rtsp_address: Option<SocketAddr>,
    pub admin: Arc<Admin>,
    services: Arc<Services>,
    housekeeper: Housekeeper,
    draining: watch::Sender<bool>,
    drain_timeout: Duration,
    signals: [Signal; 2],
    hangups: Signal,
    reloader: Reloader,
    log: log::Log,
}

/// Checks what only the file system can tell of the settings, without changing anything.
pub fn check(settings: &Settings) -> anyhow::Result<()> {
    Origins::new(settings, &Arc::new(Pacer::new(settings, Arc::default())))?;
    Redis::new(&settings.fleet)?;
    http::HttpConfig::new(settings, usize::MAX).map(drop)
}

/// Tells systemd, if that has started the daemon.
fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot reach systemd: {error}");
    }
}

impl Daemon {
    /// All that can fail does so before anything is logged or served.
    pub async fn start(settings: &Settings) -> anyhow::Result<Self> {
        let signals = [
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ];
        let hangups = signal(SignalKind::hangup())?;
        // Once this has a handler, a write past `ulimit -f` merely fails, as on a full disk.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        heap::tune_for_serving();
        let metrics = Arc::new(Metrics::default());
        let budget = descriptors::claim(settings.cache.max_open_files);
        let pacer = Arc::new(Pacer::new(settings, metrics.clone()));
        let origins = Origins::new(settings, &pacer)?;
        let (rules, redis) = (
            http::HttpConfig::new(settings, budget.connections())?,
            Redis::new(&settings.fleet)?,
        );
        let sockets = Sockets::open(settings)?;
        let cache = Arc::new(Cache::new(
            settings,
            budget.files(0),
            manifest_lifetime,
            metrics.clone(),
        )?);

        let log = log::start(&settings.log, &metrics).context("cannot start logging")?;
        settings
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        if budget.connections() < settings.limits.connections {
            tracing::info!(
                "the file descriptor limit allows {} connections",
                budget.connections()
            );
        }
        pacer.start();

        let services = Arc::new(Services::new(
            settings,
            cache,
            origins,
            pacer.clone(),
            metrics.clone(),
        ));
        let gateway = Arc::new(Gateway::new(services.clone()));
        let pin_share = settings.cache.pin_share.0;
        let warming = Arc::new(Warming::load(gateway.clone(), services.clone(), pin_share));
        let housekeeper = Housekeeper::start(services.clone(), warming.clone());
        let purger = Purger::new(&services);
        recover(&housekeeper, &services.cache).await;

        metrics.fleet_connected.set(-i64::from(redis.is_none()));
        let fleet = redis
            .map(|redis| Fleet::join(redis, &settings.fleet, services.clone(), purger.clone()));
        if services.plan.is_enabled() {
            let planner = Planner::new(settings.plan.clone(), gateway.clone(), services.clone());
            spawn_vital("the planner", Arc::new(planner).run());
        }

        let server = Arc::new(http::HttpServer::new(
            rules,
            gateway.clone(),
            metrics.clone(),
        ));
        let draining = watch::Sender::new(false);
        let (address, admin_address) = (sockets.http.local_addr()?, sockets.admin.local_addr()?);
        for (scheme, listener) in [("http", sockets.http)]
            .into_iter()
            .chain(sockets.https.map(|listener| ("https", listener)))
        {
            tracing::info!("listening on {scheme}://{}", listener.local_addr()?);
            spawn_vital(
                "the HTTP listener",
                server
                    .clone()
                    .serve(listener, scheme == "https", draining.subscribe()),
            );
        }
        let (mut rtsp_address, mut rtsp_server) = (None, None);
        if let Some((listener, udp)) = sockets.rtsp {
            tracing::info!(
                "listening on rtsp://{}",
                rtsp_address.insert(listener.local_addr()?)
            );
            let server = rtsp_server.insert(Arc::new(rtsp::RtspServer::new(
                &settings.rtsp,
                udp,
                gateway.clone(),
                metrics.clone(),
            )));
            spawn_vital(
                "the RTSP listener",
                server.clone().serve(listener, draining.subscribe()),
            );
        }
        let reloader = Reloader {
            first: settings.clone(),
            max_connections: budget.connections(),
            pacer,
            housekeeper: housekeeper.clone(),
            http: server.clone(),
            rtsp: rtsp_server,
        };
        let history = Arc::new(History::load(&services.cache));
        let admin = Arc::new(Admin {
            token: settings.admin_token.clone(),
            services: services.clone(),
            housekeeper: housekeeper.clone(),
            purger,
            warming,
            draining: draining.clone(),
            subrequest: Box::new(move |peer, request| {
                Box::pin(server.clone().answer_subrequest(peer, request))
            }),
            featured: Default::default(),
            fleet,
            history: history.clone(),
        });
        spawn_vital(
            "housekeeping",
            run_housekeeping(housekeeper.clone(), services.clone(), history, budget),
        );
        spawn_vital("the admin listener", admin.clone().serve(sockets.admin));
        tracing::info!("admin on http://{admin_address}");
        Ok(Self {
            address,
            admin_address,
            rtsp_address,
            admin,
            services,
            housekeeper,
            draining,
            drain_timeout: settings.drain_timeout,
            signals,
            hangups,
            reloader,
            log,
        })
    }

    /// Serves until SIGTERM or SIGINT, then lets running responses finish. A second signal cuts
    /// them short. On SIGHUP, `load` gives the new settings.
    pub async fn run(mut self, load: impl Fn() -> anyhow::Result<Settings>) {
        loop {
            notify(&[NotifyState::Ready]);
            tokio::select! {
            () = stop_requested(&mut self.signals) => break,
            _ = self.hangups.recv() => {}
            }
            notify(
                &[NotifyState::Reloading]
                    .into_iter()
                    .chain(NotifyState::monotonic_usec_now())
                    .collect::<Vec<_>>(),
            );
            let outcome = block_in_place(|| self.reloader.apply(&load()?));
            self.services
                .metrics
                .reload_failed
                .set(outcome.is_err().into());
            match outcome {
                Ok(()) => tracing::info!("the settings were reloaded"),
                Err(error) => tracing::error!(
                    "reload failed, so the previous settings stay in force: {error:#}"
                ),
            }
        }
        notify(&[NotifyState::Stopping]);
        tracing::info!("draining");
        self.draining.send_replace(true);
        tokio::select! {
            _ = timeout(self.drain_timeout, self.draining.closed()) => {}
            () = stop_requested(&mut self.signals) => {}
        }
        self.admin.history.record(&self.services.metrics);
        self.admin.history.save(&self.services.cache);
        self.housekeeper.finish();
        if !matches!(
            timeout(FLUSH_TIMEOUT, self.services.cache.eviction().flush()).await,
            Ok(Ok(()))
        ) {
            tracing::warn!("could not write the newest cached data to disk before stopping");
        }
        tracing::info!("stopped");
        self.log.finish().await;
    }
}

async fn stop_requested([terminate, interrupt]: &mut [Signal; 2]) {
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
}

async fn recover(housekeeper: &Housekeeper, cache: &Cache) {
    let (housekeeper, (done, recovered)) = (housekeeper.clone(), oneshot::channel());
    std::thread::spawn(move || {
        exit_on_panic("the cache directory scan", || housekeeper.recover());
        if done.send(()).is_err() {
            tracing::info!("finished scanning the cache directory");
        }
    });
    if timeout(RECOVERY_TIMEOUT, recovered).await.is_err() {
        tracing::info!("scanning the cache directory; hits are served and misses stored meanwhile");
    } else if let Err(error) = cache.eviction().flush().await {
        tracing::warn!("the cache may exceed cache.size: {error}");
    }
}

async fn run_housekeeping(
    housekeeper: Housekeeper,
    services: Arc<Services>,
    history: Arc<History>,
    budget: descriptors::DescriptorBudget,
) {
    let mut ticks = interval(TICK);
    for count in (1..=TICKS_BETWEEN_SAVES).cycle() {
        ticks.tick().await;

        let (housekeeper, services, history) =
            (housekeeper.clone(), services.clone(), history.clone());
        let chores = spawn_blocking(move || {
            let (cache, metrics) = (&services.cache, &services.metrics);

            let viewers = metrics.connections.get() + metrics.rtsp_sessions.get();
            cache.limit_files(budget.files(viewers as usize));
            housekeeper.tick();
            housekeeper.update_gauges();
            history.record(metrics);
            if count % TICKS_BETWEEN_TRIMS == 0 {
                housekeeper.sweep();
                heap::trim();
            }
            if count == TICKS_BETWEEN_SAVES {
                housekeeper.save();
                history.save(cache);
            }
        });
        if let Err(error) = chores.await {
            tracing::error!("periodic cache maintenance failed: {error}");
        }
    }
}
