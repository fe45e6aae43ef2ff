//! Requests that came in by another listener, answered under this server's limits and access rules.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;

use super::connection::HttpConnection;
use super::{HttpServer, handler};
use crate::source::Error;

impl HttpServer {
    /// The body is copied out of the files, so any socket may send it.
    pub async fn answer_subrequest(
        self: Arc<Self>,
        peer: IpAddr,
        request: Request<Incoming>,
    ) -> Response<UnsyncBoxBody<Bytes, Error>> {
        let mut connection = HttpConnection::new(self, peer, false);
        connection.extents = None;
        let response = handler::handle(Arc::new(connection), request).await;
        response.map(BodyExt::boxed_unsync)
    }
}
