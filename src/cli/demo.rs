//! `strata demo`: the real proxy, in front of a built-in origin.

use std::convert::Infallible;
use std::net::Ipv4Addr;

use anyhow::Context;
use bytes::Bytes;
use http::{Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::serve::Addresses;
use crate::config::Settings;
use crate::daemon::Daemon;
use crate::source::RangeSpec;

/// Made by `demo-clip.sh`.
const CLIP: &[u8] = include_bytes!("demo.mp4");

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    addresses: Addresses,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let origin = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let folder = tempfile::Builder::new()
        .prefix("strata-demo-")
        .tempdir()
        .context("cannot make a temporary folder")?;
    let mut flags = options.addresses.flags();
    flags.extend([
        ("origin", format!("http://{}", origin.local_addr()?)),
        ("cache.dir", folder.path().to_string_lossy().into()),
        ("cache.size", "256MiB".into()),
    ]);
    tokio::spawn(serve_origin(origin));
    let daemon = Daemon::start(&Settings::from_flags(&flags)?).await?;
    let (proxy, admin) = (daemon.address, daemon.admin_address);
    super::say(format_args!(
        "
strata is running in front of a built-in origin. Ask twice, and watch Cache-Status turn to a hit:

    curl -sS -o /dev/null -D - http://{proxy}/demo.mp4
    ffplay http://{proxy}/demo.mp4
    curl -sS http://{admin}/metrics

Ctrl-C stops it and removes its cache.
"
    ));
    daemon.run().await;
    Ok(())
}

async fn serve_origin(listener: TcpListener) {
    while let Ok((stream, _)) = listener.accept().await {
        let service = service_fn(|request| async move {
            Ok::<_, Infallible>(answer(&request).expect("the headers are valid"))
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

/// A plain file server for one file.
fn answer<B>(request: &Request<B>) -> http::Result<Response<Full<Bytes>>> {
    if request.uri().path() != "/demo.mp4" {
        return Response::builder()
            .status(StatusCode::NOT_FOUND)
            .body("The demo has only /demo.mp4.\n".into());
    }
    let etag = format!("\"{:08x}\"", crc32fast::hash(CLIP));
    let response = Response::builder()
        .header(header::CONTENT_TYPE, "video/mp4")
        .header(header::ETAG, etag);
    let specs = request
        .headers()
        .get(header::RANGE)
        .and_then(|range| RangeSpec::parse_all(range.as_bytes()));
    match specs.and_then(|specs| specs[0].resolve(CLIP.len() as u64)) {
        Some(range) => response
            .status(StatusCode::PARTIAL_CONTENT)
            .header(
                header::CONTENT_RANGE,
                format!("bytes {}-{}/{}", range.start, range.end - 1, CLIP.len()),
            )
            .body(CLIP[range.start as usize..range.end as usize].into()),
        None => response.body(CLIP.into()),
    }
}
