//! One exchange with a server, on a pooled connection.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response, StatusCode, Uri, header};
use http_body::Frame;
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper_rustls::{
    DefaultServerNameResolver, HttpsConnector, HttpsConnectorBuilder, ResolveServerName,
};
use hyper_util::client::legacy;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::pki_types::ServerName;
use tokio::time::timeout;

use super::charge::{Charge, head_size};
use super::connector::{Connector, root_cause};
use super::dns::Resolver;
use super::incoming::add_hop;
use super::trust::Trust;
use super::{Pacer, Reply};
use crate::config::UpstreamSettings;
use crate::link::quota::Spending;
use crate::source::Error;
use crate::time::Time;

/// The body of a request on its way to an origin.
pub type Upload = UnsyncBoxBody<Bytes, Error>;

/// Bounds a reply's head, and what is read from a socket ahead of the link's pace.
const READ_BUFFER: usize = 64 * 1024;
const IDLE_CONNECTIONS: usize = 64;
const IDLE_TIME: Duration = Duration::from_secs(50);

type Pool = legacy::Client<HttpsConnector<Connector>, Upload>;

/// A request to a server, without its body.
#[derive(Clone)]
pub struct Outgoing<'a> {
    pub method: &'a Method,
    pub url: String,
    pub headers: HeaderMap,
    pub spending: Spending,
}

pub struct OriginClient {
    pool: ArcSwap<Pool>,
    /// Keeps no connection, so each of its requests gets a new one.
    fresh: Pool,
    connector: Connector,
    tls: HttpsConnector<Connector>,
    resolver: Resolver,
    /// The resolver's count of moves when the pool was made.
    moves: AtomicU64,
    pub(super) pacer: Arc<Pacer>,
    read_timeout: Duration,
}

fn new_pool(connector: &HttpsConnector<Connector>, idle_connections: usize) -> Pool {
    legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIME)
        .pool_max_idle_per_host(idle_connections)
        .http1_max_buf_size(READ_BUFFER)
        .build(connector.clone())
}

impl OriginClient {
    pub fn new(trust: Trust, settings: &UpstreamSettings, pacer: Arc<Pacer>) -> Self {
        let resolver = Resolver::new(settings.connect_timeout);
        let connector = Connector::new(settings, resolver.clone());
        let alias = trust.alias.clone();
        let server_name = move |uri: &Uri| {
            let name = DefaultServerNameResolver::default().resolve(uri);
            name.map(|name| match (&name, &alias) {
                (ServerName::IpAddress(ip), Some(alias))
                    if alias.addresses.contains(&(*ip).into()) =>
                {
                    alias.name.clone()
                }
                _ => name,
            })
        };
        let tls = HttpsConnectorBuilder::new()
            .with_tls_config(trust.into_config())
            .https_or_http()
            .with_server_name_resolver(server_name)
            .enable_http1()
            .wrap_connector(connector.clone());
        Self {
            pool: ArcSwap::from_pointee(new_pool(&tls, IDLE_CONNECTIONS)),
            fresh: new_pool(&tls, 0),
            connector,
            tls,
            resolver,
            moves: AtomicU64::new(0),
            pacer,
            read_timeout: settings.read_timeout,
        }
    }

    /// Closes the idle connections, and the others as their replies end.
    pub fn forget_connections(&self) {
        self.pool
            .store(Arc::new(new_pool(&self.tls, IDLE_CONNECTIONS)));
    }

    pub async fn send(
        &self,
        request: Outgoing<'_>,
        upload: Option<Upload>,
    ) -> Result<Reply, Error> {
        let moves = self.resolver.moves();
        if self.moves.swap(moves, Relaxed) != moves {
            self.forget_connections();
        }
        let spare = (upload.is_none() && request.method.is_idempotent()).then(|| request.clone());
        let result = self.exchange(&self.pool.load_full(), request, upload).await;
        match (result, spare) {
            // A pooled connection may have been closed just as it was picked, and so may the next.
            (Err(Error::Broken(_)), Some(request)) => self.send_on_new_connection(request).await,
            (result, _) => result,
        }
    }

    pub async fn send_on_new_connection(&self, request: Outgoing<'_>) -> Result<Reply, Error> {
        self.exchange(&self.fresh, request, None).await
    }

    async fn exchange(
        &self,
        pool: &Pool,
        outgoing: Outgoing<'_>,
        upload: Option<Upload>,
    ) -> Result<Reply, Error> {
        let mut charge =
            Charge::for_request(&self.pacer, &outgoing.headers, outgoing.spending).await?;
        let request_size = outgoing.url.len() as u64 + head_size(&outgoing.headers);
        self.pacer.metrics.origin_requests.inc();
        let asked_at = Time::now();
        match self.await_head(pool, outgoing, upload).await {
            Ok(response) => {
                let heads = request_size + head_size(response.headers());
                let mut reply =
                    Reply::new(response, asked_at, self.pacer.clone(), self.read_timeout);
                charge
                    .iter_mut()
                    .for_each(|own| own.on_reply(heads, reply.length));
                reply.body.charge = charge;
                Ok(reply)
            }
            Err(error) => {
                charge.iter_mut().for_each(Charge::on_end);
                if let Error::Unreachable(_) = error {
                    self.resolver.expire();
                }
                Err(error)
            }
        }
    }

    async fn await_head(
        &self,
        pool: &Pool,
        outgoing: Outgoing<'_>,
        upload: Option<Upload>,
    ) -> Result<Response<Incoming>, Error> {
        let uri: Uri = (outgoing.url.parse()).map_err(|_| Error::BadReply("the URL is invalid"))?;
        let proxy = self.connector.proxy_for(&uri);
        let peer = proxy.as_ref().map_or(&uri, |proxy| proxy.uri());
        self.resolver.refresh(peer.host().unwrap_or_default());

        let progressed = Arc::new(AtomicBool::new(upload.is_some()));
        let body = upload.map(|upload| self.watched_upload(upload, progressed.clone()));
        let mut request = Request::new(body.unwrap_or_default());
        let mut headers = outgoing.headers;
        add_hop(&mut headers);
        let authorization = self.connector.authorization_for(&uri);
        headers.extend(authorization.map(|value| (header::PROXY_AUTHORIZATION, value)));
        *request.method_mut() = outgoing.method.clone();
        *request.uri_mut() = uri;
        *request.headers_mut() = headers;

        let mut response = pin!(pool.request(request));
        let response = loop {
            match timeout(self.read_timeout, &mut response).await {
                Ok(response) => break response.map_err(|error| classify(&error))?,
                // An upload may take as long as it keeps moving.
                Err(_) if progressed.swap(false, Relaxed) => {}
                Err(_) => return Err(Error::Timeout),
            }
        };
        if proxy.is_some() && response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            let why = "the outbound proxy requires authentication; check the user name and password in upstream.proxy";
            return Err(Error::Unreachable(why.into()));
        }
        Ok(response)
    }

    /// Sets `progressed` with each frame of `upload`, and charges it to the quota.
    fn watched_upload(&self, upload: Upload, progressed: Arc<AtomicBool>) -> Upload {
        let pacer = self.pacer.clone();
        let note = move |frame: Frame<Bytes>| {
            progressed.store(true, Relaxed);
            if let Some(data) = frame.data_ref().filter(|_| pacer.quota.is_set()) {
                pacer.quota.correct(0, data.len() as u64);
            }
            frame
        };
        upload.map_frame(note).boxed_unsync()
    }
}

fn classify(error: &legacy::Error) -> Error {
    let cause = root_cause(error);
    if let Some(viewers_fault) = cause.downcast_ref::<Error>() {
        return viewers_fault.clone();
    }
    let io = cause.downcast_ref::<io::Error>();
    match io.and_then(io::Error::raw_os_error) {
        Some(libc::EMFILE | libc::ENFILE) => Error::Exhausted,
        _ if !error.is_connect() => Error::Broken(cause.to_string().into()),
        _ if io.is_some_and(|io| io.kind() == io::ErrorKind::TimedOut) => {
            Error::Unreachable("the connection timed out".into())
        }
        _ => Error::Unreachable(cause.to_string().into()),
    }
}
