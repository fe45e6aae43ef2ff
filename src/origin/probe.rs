//! Finds out whether an origin is up, and keeps requests from waiting for one that is not.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{HeaderMap, HeaderValue, Method, header};
use tokio::time::{sleep, timeout};
use url::Url;

use super::availability::Outcome;
use super::client::Outgoing;
use super::monitor::outcome_of;
use super::{Origin, Reply};
use crate::link::quota::Spending;
use crate::source::Error;
use crate::time::Time;

/// A request for an origin that is down waits this long for a probe, in case it is back and near.
const GLANCE: Duration = Duration::from_millis(250);

const USER_AGENT: &str = concat!("strata/", env!("CARGO_PKG_VERSION"), " (probe)");

pub struct Prober<'a>(pub &'a Origin);

/// Sends the regular probe if it is due. Called several times a second.
pub fn probe_if_due(origin: &Arc<Origin>) {
    if origin.monitor.is_down() {
        // They would not survive a change of address, or a router that has forgotten them.
        origin.client.forget_connections();
    }
    let mut interval = origin.upstream.probe_interval;
    if origin.pacer().quota.has_closed_link() {
        interval = Duration::ZERO;
    }
    if origin.monitor.take_due_probe(interval) {
        let origin = origin.clone();
        tokio::spawn(async move { Prober(&origin).probe_cheaply().await });
    }
}

impl Prober<'_> {
    /// Fails if the origin is known not to answer.
    pub async fn check(&self) -> Result<(), Error> {
        let monitor = &self.0.monitor;
        if !monitor.is_down() {
            return Ok(());
        }
        if monitor.verdict().is_err()
            && monitor.take_probe_if_silent_since(Time::now() - 4 * GLANCE)
        {
            let _still_down = timeout(GLANCE, self.probe()).await;
        }
        monitor.verdict()
    }

    /// Makes an `attempt`, and notes what it shows of the origin.
    pub async fn watch(
        &self,
        attempt: impl Future<Output = Result<Reply, Error>>,
    ) -> Result<Reply, Error> {
        self.check().await?;
        let (monitor, asked_at) = (&self.0.monitor, Time::now());
        let mut result = tokio::select! {
            result = attempt => result,
            never = self.probe_before_timeout(asked_at) => match never {},
        };
        if let Some(outcome) = outcome_of(&result) {
            monitor.note(outcome, false, asked_at);
        }
        if let Ok(reply) = &mut result {
            reply.body.monitor = Some(monitor.clone());
        }
        result
    }

    /// Lets a request's timeout tell a slow title from a dead link.
    async fn probe_before_timeout(&self, asked_at: Time) -> Infallible {
        sleep(self.0.upstream.read_timeout / 2).await;
        if self.0.monitor.take_probe_if_silent_since(asked_at) {
            self.probe().await;
        }
        std::future::pending().await
    }

    /// Tries a pooled connection first, which saves a handshake. Its failure proves nothing.
    async fn probe_cheaply(&self) {
        let (origin, asked_at) = (self.0, Time::now());
        if !origin.monitor.is_down() {
            let request = self.request(&origin.addresses_by_health()[0].url);
            let result = timeout(
                origin.upstream.connect_timeout,
                origin.client.send(request, None),
            );
            if let Ok(Some(Outcome::Answered)) = result.await.as_ref().map(outcome_of) {
                return origin.monitor.note(Outcome::Answered, true, asked_at);
            }
        }
        self.probe().await;
    }

    /// Asks all addresses at once, on new connections.
    async fn probe(&self) {
        let (origin, asked_at) = (self.0, Time::now());
        let mut results: FuturesUnordered<_> = (origin.addresses.iter())
            .map(|address| {
                origin
                    .client
                    .send_on_new_connection(self.request(&address.url))
            })
            .collect();
        let mut outcome = None;
        while !matches!(outcome, Some(Outcome::Answered))
            && let Some(result) = results.next().await
        {
            outcome = outcome_of(&result);
        }
        if let Some(outcome) = outcome {
            origin.monitor.note(outcome, true, asked_at);
        }
    }

    fn request(&self, base: &Url) -> Outgoing<'static> {
        let mut headers = HeaderMap::new();
        headers.insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
        self.0.add_host(&mut headers);
        let path = &self.0.settings.probe_path;
        Outgoing {
            method: &Method::HEAD,
            url: format!("{}{path}", base.as_str().trim_end_matches('/')),
            headers,
            spending: Spending::Check,
        }
    }
}
