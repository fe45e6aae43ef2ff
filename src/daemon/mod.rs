//! Wires the parts together, runs them, and shuts them down.

mod access_log;
mod descriptors;
mod log;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tokio::task::spawn_blocking;
use tokio::time::{interval, timeout};
use tokio_rustls::TlsAcceptor;

use crate::admin::Admin;
use crate::cache::Cache;
use crate::config::Settings;
use crate::http::{self, Door};
use crate::metrics::Metrics;
use crate::origin::{Origins, Pacer};
use crate::rtsp;
use crate::viewing::Viewings;

/// How long a start waits for the scan of the cache folder, before serving while it goes on.
const RECOVERY_PATIENCE: Duration = Duration::from_secs(1);

/// How long a shutdown waits for the disk.
const FLUSH_PATIENCE: Duration = Duration::from_secs(30);

const TICK: Duration = Duration::from_secs(1);
const TICKS_BETWEEN_SAVES: u32 = 30;
const BACKLOG: u32 = 8192;

/// A daemon that is serving.
pub struct Daemon {
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    pub rtsp_address: Option<SocketAddr>,
    pub admin: Arc<Admin>,
    viewings: Arc<Viewings>,
    draining: watch::Sender<bool>,
    drain_timeout: Duration,
    signals: [Signal; 2],
    log: log::Log,
}

/// Checks what only the file system can tell of the settings, without changing anything.
pub fn check(settings: &Settings) -> anyhow::Result<()> {
    Origins::new(settings, &Arc::new(Pacer::new(settings, Arc::default())))?;
    tls(settings).map(drop)
}

fn tls(settings: &Settings) -> anyhow::Result<Option<TlsAcceptor>> {
    let files = settings
        .tls
        .certificate
        .as_ref()
        .zip(settings.tls.key.as_ref());
    files
        .map(|(certificate, key)| http::acceptor(certificate, key))
        .transpose()
}

fn bind(address: SocketAddr, setting: &str) -> anyhow::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    };
    let listener = socket.and_then(|socket| {
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    });
    listener.map_err(|error| {
        anyhow::anyhow!(
            "cannot listen on {address}: {error}; choose another address with {setting}"
        )
    })
}

fn bind_rtsp(address: SocketAddr, udp_port: u16) -> anyhow::Result<(TcpListener, rtsp::Udp)> {
    let listener = bind(address, "--rtsp")?;
    let udp = rtsp::Udp::bind(address.ip(), udp_port).map_err(|error| {
        anyhow::anyhow!(
            "cannot open two UDP ports from {udp_port}: {error}; choose others with rtsp.udp_port"
        )
    })?;
    Ok((listener, udp))
}

impl Daemon {
    /// All that can fail does so before anything is logged or served.
    pub async fn start(settings: &Settings) -> anyhow::Result<Self> {
        let signals = [
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ];
        // Once this has a handler, a write past `ulimit -f` merely fails, as on a full disk.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        let metrics = Arc::new(Metrics::default());
        let budget = descriptors::claim(settings.cache.max_open_files);
        let pacer = Arc::new(Pacer::new(settings, metrics.clone()));
        let origins = Origins::new(settings, &pacer)?;
        let mut listeners = vec![(bind(settings.listen, "--listen")?, None)];
        if let Some(address) = settings.tls.listen {
            listeners.push((bind(address, "tls.listen")?, tls(settings)?));
        }
        let admin_listener = bind(settings.admin, "--admin")?;
        let rtsp_sockets = settings
            .rtsp
            .listen
            .map(|address| bind_rtsp(address, settings.rtsp.udp_port as u16))
            .transpose()?;
        let cache = Arc::new(Cache::new(settings, budget.files, metrics.clone())?);

        let log = log::start(&settings.log, &metrics).context("cannot start logging")?;
        settings
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        if budget.connections < settings.limits.connections {
            tracing::info!(
                "the limit on open files allows {} connections",
                budget.connections
            );
        }
        tokio::spawn(pacer.clone().run());

        let viewings = Arc::new(Viewings::new(
            settings,
            cache,
            origins,
            pacer,
            metrics.clone(),
        ));
        recover(&viewings).await;

        let door = Arc::new(Door::new(
            settings,
            budget.connections,
            viewings.clone(),
            metrics.clone(),
        ));
        let draining = watch::Sender::new(false);
        let (address, admin_address) = (listeners[0].0.local_addr()?, admin_listener.local_addr()?);
        for (listener, tls) in listeners {
            let scheme = if tls.is_some() { "https" } else { "http" };
            tracing::info!("listening on {scheme}://{}", listener.local_addr()?);
            tokio::spawn(door.clone().serve(listener, tls, draining.subscribe()));
        }
        let mut rtsp_address = None;
        if let Some((listener, udp)) = rtsp_sockets {
            tracing::info!(
                "listening on rtsp://{}",
                rtsp_address.insert(listener.local_addr()?)
            );
            let door = rtsp::Door::new(&settings.rtsp, udp, viewings.clone(), metrics.clone());
            tokio::spawn(Arc::new(door).serve(listener, draining.subscribe()));
        }
        tokio::spawn(keep_house(viewings.clone()));
        tokio::spawn(viewings.clone().follow_plans());
        let admin = Arc::new(Admin {
            token: settings.admin_token.clone(),
            viewings: viewings.clone(),
            metrics,
            draining: draining.clone(),
            door: Box::new(move |peer, request| Box::pin(door.clone().answer_guest(peer, request))),
            featured: Default::default(),
        });
        tokio::spawn(admin.clone().serve(admin_listener));
        tracing::info!("admin on http://{admin_address}");
        Ok(Self {
            address,
            admin_address,
            rtsp_address,
            admin,
            viewings,
            draining,
            drain_timeout: settings.drain_timeout,
            signals,
            log,
        })
    }

    /// Serves until SIGTERM or SIGINT, then lets running responses finish. A second signal cuts
    /// them short.
    pub async fn run(mut self) {
        stop_requested(&mut self.signals).await;
        tracing::info!("draining");
        self.draining.send_replace(true);
        tokio::select! {
            _ = timeout(self.drain_timeout, self.draining.closed()) => {}
            () = stop_requested(&mut self.signals) => {}
        }
        self.viewings.save();
        if !matches!(
            timeout(FLUSH_PATIENCE, self.viewings.cache.keeper.flush()).await,
            Ok(Ok(()))
        ) {
            tracing::warn!("the newest blocks could not be written");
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

async fn recover(viewings: &Arc<Viewings>) {
    let (own, (done, recovered)) = (viewings.clone(), oneshot::channel());
    std::thread::spawn(move || {
        own.recover();
        if done.send(()).is_err() {
            tracing::info!("the cache folder is scanned, and misses are stored");
        }
    });
    if timeout(RECOVERY_PATIENCE, recovered).await.is_err() {
        tracing::info!("scanning the cache folder; hits are served meanwhile, and misses relayed");
    } else if let Err(error) = viewings.cache.keeper.flush().await {
        tracing::warn!("the cache may be larger than its size: {error}");
    }
}

async fn keep_house(viewings: Arc<Viewings>) {
    let mut ticks = interval(TICK);
    for count in (1..=TICKS_BETWEEN_SAVES).cycle() {
        ticks.tick().await;
        let viewings = viewings.clone();
        let chores = spawn_blocking(move || {
            viewings.tick();
            if count == TICKS_BETWEEN_SAVES {
                viewings.save();
            }
        });
        if chores.await.is_err() {
            return;
        }
    }
}
