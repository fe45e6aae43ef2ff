//! One exchange with a server, on a pooled connection.

use std::error::Error as StdError;
use std::io;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Request};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, RootCertStore};
use tokio::time::timeout;

use super::incoming::add_hop;
use super::{Pacer, Reply};
use crate::config::UpstreamSettings;
use crate::source::Error;
use crate::time::Time;

/// The body of a request on its way to an origin.
pub type Upload = UnsyncBoxBody<Bytes, Error>;

/// Bounds a reply's head, and what is read from a socket ahead of the link's pace.
const READ_BUFFER: usize = 64 * 1024;
const IDLE_CONNECTIONS: usize = 64;
const IDLE_TIME: Duration = Duration::from_secs(50);

type Pool = legacy::Client<HttpsConnector<HttpConnector>, Upload>;

pub struct OriginClient {
    pool: Pool,
    /// Keeps no connection, so each of its requests gets a new one.
    fresh: Pool,
    pub(super) pacer: Arc<Pacer>,
    read_timeout: Duration,
}

/// The certificates in `file`, or else the system's.
pub fn roots(file: Option<&Path>) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    let certificates = match file {
        Some(file) => CertificateDer::pem_file_iter(file)
            .and_then(Iterator::collect)
            .map_err(|error| error.to_string())?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    roots.add_parsable_certificates(certificates);
    if file.is_some() && roots.is_empty() {
        return Err("it holds no PEM certificate".into());
    }
    Ok(roots)
}

impl OriginClient {
    pub fn new(roots: RootCertStore, settings: &UpstreamSettings, pacer: Arc<Pacer>) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(settings.connect_timeout));
        let tls = ClientConfig::builder_with_provider(crate::crypto::provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default versions")
            .with_root_certificates(roots)
            .with_no_client_auth();
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let pool = |idle| {
            legacy::Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(IDLE_TIME)
                .pool_max_idle_per_host(idle)
                .http1_max_buf_size(READ_BUFFER)
                .build(connector.clone())
        };
        Self {
            pool: pool(IDLE_CONNECTIONS),
            fresh: pool(0),
            pacer,
            read_timeout: settings.read_timeout,
        }
    }

    pub async fn send(
        &self,
        method: &Method,
        url: &str,
        mut headers: HeaderMap,
        upload: Option<Upload>,
    ) -> Result<Reply, Error> {
        add_hop(&mut headers);
        let spare = (upload.is_none() && method.is_idempotent()).then(|| headers.clone());
        let result = self
            .exchange(&self.pool, method, url, headers, upload)
            .await;
        match (result, spare) {
            // A pooled connection may have been closed just as it was picked, and so may the next.
            (Err(Error::Broken(_)), Some(headers)) => {
                self.exchange(&self.fresh, method, url, headers, None).await
            }
            (result, _) => result,
        }
    }

    async fn exchange(
        &self,
        pool: &Pool,
        method: &Method,
        url: &str,
        headers: HeaderMap,
        upload: Option<Upload>,
    ) -> Result<Reply, Error> {
        let progressed = Arc::new(AtomicBool::new(upload.is_some()));
        let mut request = Request::new(upload.map_or_else(Upload::default, |upload| {
            let progressed = progressed.clone();
            let note = move |frame| {
                progressed.store(true, Relaxed);
                frame
            };
            upload.map_frame(note).boxed_unsync()
        }));
        *request.method_mut() = method.clone();
        *request.uri_mut() = url
            .parse()
            .map_err(|_| Error::Unreachable("the URL is invalid".into()))?;
        *request.headers_mut() = headers;

        self.pacer.metrics.origin_requests.inc();
        let asked_at = Time::now();
        let mut response = pin!(pool.request(request));
        let response = loop {
            match timeout(self.read_timeout, &mut response).await {
                Ok(response) => break response.map_err(|error| classify(&error))?,
                // An upload may take as long as it keeps moving.
                Err(_) if progressed.swap(false, Relaxed) => {}
                Err(_) => return Err(Error::Timeout),
            }
        };
        Ok(Reply::new(
            response,
            asked_at,
            self.pacer.clone(),
            self.read_timeout,
        ))
    }
}

/// The innermost cause is the one that says what happened.
pub fn root_cause<'a>(error: &'a (dyn StdError + 'static)) -> &'a (dyn StdError + 'static) {
    error.source().map_or(error, root_cause)
}

fn classify(error: &legacy::Error) -> Error {
    let cause = root_cause(error);
    if let Some(viewers_fault) = cause.downcast_ref::<Error>() {
        return viewers_fault.clone();
    }
    match cause
        .downcast_ref::<io::Error>()
        .and_then(io::Error::raw_os_error)
    {
        Some(libc::EMFILE | libc::ENFILE) => Error::Exhausted,
        _ if error.is_connect() => Error::Unreachable(cause.to_string().into()),
        _ => Error::Broken(cause.to_string().into()),
    }
}
