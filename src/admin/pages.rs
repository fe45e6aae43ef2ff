//! The pages in `web`, with their scripts and styles, built into the binary.

use std::path::Path;

use http::{HeaderValue, StatusCode, header};
use include_dir::{Dir, include_dir};

use super::{AdminResponse, text};

static WEB: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/src/admin/web");

/// A page makes no request to another site, and no other site may frame it. The player's decoder is
/// WebAssembly.
const POLICY: &str = "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; base-uri 'none'; \
    frame-ancestors 'none'";

/// `/` is the dashboard, `/NAME` is the page `NAME.html`, and `/assets/FILE` is a file that pages use.
pub(super) fn find(path: &str) -> Option<AdminResponse> {
    let name = match path.strip_prefix("/assets/") {
        Some(name) => name.to_owned(),
        None if path == "/" => "dashboard.html".into(),
        None => format!("{}.html", path.strip_prefix('/')?),
    };
    let content_type = match Path::new(&name).extension()?.to_str()? {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "wasm" => "application/wasm",
        "svg" => "image/svg+xml",
        _ => return None,
    };
    let mut reply = text(StatusCode::OK, content_type, WEB.get_file(name)?.contents());
    reply.headers_mut().insert(
        header::CONTENT_SECURITY_POLICY,
        HeaderValue::from_static(POLICY),
    );
    Some(reply)
}
