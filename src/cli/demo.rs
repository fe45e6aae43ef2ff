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
use include_dir::{Dir, include_dir};
use tokio::net::TcpListener;

use super::serve::Addresses;
use crate::accept::accept;
use crate::config::Settings;
use crate::daemon::Daemon;
use crate::source::RangeSpec;

/// Made by `demo-media.sh`.
static MEDIA: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/src/cli/demo-media");

/// In the order in which the player page offers them.
const TITLES: [&str; 4] = [
    "/mc-fgs.strata/",
    "/fgs.strata/",
    "/spatial.strata/",
    "/temporal.strata/",
];

/// Slow enough to watch the cache fill, and just enough for the FGS title at its best.
const LINK_RATE: &str = "3M";

const RTSP_ADDRESS: &str = "127.0.0.1:8554";

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    addresses: Addresses,
}

pub async fn run(mut options: Options) -> anyhow::Result<()> {
    // Whoever has moved the other listeners may well be running a second demo.
    let is_usual_free = TcpListener::bind(RTSP_ADDRESS).await.is_ok();
    options.addresses.rtsp.get_or_insert(
        if is_usual_free {
            RTSP_ADDRESS
        } else {
            "127.0.0.1:0"
        }
        .into(),
    );
    let origin = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let folder = tempfile::Builder::new()
        .prefix("strata-demo-")
        .tempdir()
        .context("cannot create a temporary directory")?;
    let mut flags = options.addresses.flags();
    flags.extend([
        ("origin", format!("http://{}", origin.local_addr()?)),
        ("cache.dir", folder.path().to_string_lossy().into()),
        ("cache.size", "256MiB".into()),
        ("link.rate", LINK_RATE.into()),
    ]);
    tokio::spawn(serve_origin(origin));
    let daemon = Daemon::start(&Settings::from_flags(&flags)?).await?;
    daemon
        .admin
        .featured
        .get_or_init(|| TITLES.map(Into::into).into());
    let (proxy, admin) = (daemon.address, daemon.admin_address);
    let rtsp = daemon
        .rtsp_address
        .context("the demo needs an address for RTSP")?;
    super::say(format_args!(
        "
Open the player and move its bitrate slider. The video sharpens and the cache fills:

    http://{admin}/player

The dashboard is at http://{admin}/

strata is running in front of a built-in origin, over a link limited to {LINK_RATE}bit/s.
Run the first command twice, and the Cache-Status header changes to a hit:

    curl -sS -o /dev/null -D - http://{proxy}/demo.mp4
    ffplay http://{proxy}/demo.mp4
    ffplay http://{proxy}/spatial.strata/master.m3u8
    ffplay rtsp://{rtsp}/demo.mp4
    strata play rtsp://{rtsp}/mc-fgs.strata
    strata inspect http://{proxy}/mc-fgs.strata
    curl -sS http://{admin}/metrics

Press Ctrl-C to stop the demo and delete its cache.
"
    ));
    daemon.run(|| Ok(Settings::from_flags(&flags)?)).await;
    Ok(())
}

async fn serve_origin(listener: TcpListener) {
    loop {
        let (stream, _) = accept(&listener, || ()).await;
        let service = service_fn(|request| async move {
            Ok::<_, Infallible>(answer(&request).expect("the headers are valid"))
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

/// A plain file server.
fn answer<B>(request: &Request<B>) -> http::Result<Response<Full<Bytes>>> {
    let path = request.uri().path();
    let Some(file) = MEDIA.get_file(path.trim_start_matches('/')) else {
        return Response::builder()
            .status(StatusCode::NOT_FOUND)
            .body(format!("The demo has only /demo.mp4, {}.\n", TITLES.join(", ")).into());
    };
    let file = file.contents();
    let content_type = match path.rsplit('.').next() {
        Some("mp4") => "video/mp4",
        Some("json") => "application/json",
        _ => "application/octet-stream",
    };
    let response = Response::builder()
        .header(header::CONTENT_TYPE, content_type)
        .header(header::ETAG, format!("\"{:08x}\"", crc32fast::hash(file)));
    let specs = request
        .headers()
        .get(header::RANGE)
        .and_then(|range| RangeSpec::parse_all(range.as_bytes()));
    match specs.and_then(|specs| specs[0].resolve(file.len() as u64)) {
        Some(range) => response
            .status(StatusCode::PARTIAL_CONTENT)
            .header(
                header::CONTENT_RANGE,
                format!("bytes {}-{}/{}", range.start, range.end - 1, file.len()),
            )
            .body(file[range.start as usize..range.end as usize].into()),
        None => response.body(file.into()),
    }
}
