//! How commands reach the admin API of a running proxy.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use http::{Method, Request, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::admin::api::ErrorBody;
use crate::config::Settings;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The address or http:// URL of the proxy's admin listener [default: the `admin` setting]
    #[arg(long, value_name = "ADDRESS")]
    pub admin: Option<String>,
    /// The admin token [default: the `admin_token` setting, or STRATA_ADMIN_TOKEN]
    #[arg(long)]
    pub token: Option<String>,
    /// The settings file [default: ./proxy.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

pub struct AdminClient {
    base: String,
    token: Option<String>,
    http: hyper_util::client::legacy::Client<HttpConnector, Full<Bytes>>,
}

impl Options {
    pub fn connect(self) -> anyhow::Result<AdminClient> {
        let settings = Settings::load(self.config.as_deref(), &[])?;
        let mut own = settings.admin;
        if own.ip().is_unspecified() {
            own.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let address = self.admin.unwrap_or_else(|| own.to_string());
        let address = address.trim_start_matches("http://").trim_end_matches('/');
        let host = if address.parse::<u16>().is_ok() {
            "127.0.0.1:"
        } else {
            ""
        };
        Ok(AdminClient {
            base: format!("http://{host}{address}"),
            token: self
                .token
                .or(settings.admin_token.map(|token| token.expose().into())),
            http: hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build_http(),
        })
    }
}

impl AdminClient {
    pub async fn post(&self, path: &str, message: &impl Serialize) -> anyhow::Result<Lines> {
        self.send(Method::POST, path, serde_json::to_vec(message)?)
            .await
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        self.send(Method::GET, path, Vec::new()).await?.next().await
    }

    async fn send(&self, method: Method, path: &str, body: Vec<u8>) -> anyhow::Result<Lines> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.base))
            .header(header::CONTENT_TYPE, "application/json");
        if let Some(token) = &self.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.body(body.into());
        let request =
            request.with_context(|| format!("{} is not a valid admin address", self.base))?;
        let response = self.http.request(request).await.map_err(|error| {
            let error = anyhow::Error::from(error);
            anyhow!(
                "cannot reach strata's admin listener at {}: {}; see --admin",
                self.base,
                error.root_cause()
            )
        })?;
        let status = response.status();
        let mut lines = Lines {
            body: response.into_body(),
            unread: Vec::new(),
        };
        if status.is_success() {
            Ok(lines)
        } else {
            match lines.next::<ErrorBody>().await {
                Ok(failed) => bail!("{}", failed.error),
                Err(_) => bail!(
                    "{} responded with {status}; is it strata's admin listener?",
                    self.base
                ),
            }
        }
    }
}

/// An answer, as lines of JSON.
pub struct Lines {
    body: Incoming,
    unread: Vec<u8>,
}

impl Lines {
    pub async fn next<T: DeserializeOwned>(&mut self) -> anyhow::Result<T> {
        let mut searched = 0;
        loop {
            if let Some(end) = self.unread[searched..]
                .iter()
                .position(|byte| *byte == b'\n')
            {
                let line: Vec<u8> = self.unread.drain(..=searched + end).collect();
                return serde_json::from_slice(&line).context(
                    "the response is not from strata's admin API; check the admin address",
                );
            }
            searched = self.unread.len();
            let frame = self
                .body
                .frame()
                .await
                .context("the admin API's response ended early")??;
            self.unread.extend(frame.into_data().unwrap_or_default());
        }
    }
}
