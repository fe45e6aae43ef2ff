//! A real nginx that serves a folder, as the origin.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use tempfile::TempDir;

use super::{Identity, Process, ReservedPort, command};

pub struct Nginx {
    port: ReservedPort,
    _process: Process,
    _prefix: TempDir,
}

impl Nginx {
    pub fn serve(root: &Path) -> Self {
        Self::start(root, "")
    }

    /// With `gzip on`, and nginx's defaults for when that applies.
    pub fn serve_compressed(root: &Path) -> Self {
        Self::start(root, "; gzip on; gzip_types *")
    }

    /// With more `directives` in its `server` block.
    pub fn serve_with(root: &Path, directives: &str) -> Self {
        Self::start(root, &format!("; {directives} index index.html"))
    }

    pub fn serve_tls(root: &Path, identity: &Identity) -> Self {
        let (certificate, key) = (identity.certificate(), identity.key());
        let options = format!("ssl; ssl_certificate {certificate}; ssl_certificate_key {key}");
        Self::start(root, &options)
    }

    /// `options` continue the `listen` directive.
    fn start(root: &Path, options: &str) -> Self {
        // nginx cannot listen on port 0.
        let port = ReservedPort::take();
        let prefix = TempDir::new().unwrap();
        fs::write(
            prefix.path().join("nginx.conf"),
            configuration(port.address(), options, root),
        )
        .unwrap();
        let mut process = Process::spawn(
            command("nginx")
                .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
                .arg(prefix.path()),
        );
        process.await_listening(port.address());
        Self {
            port,
            _process: process,
            _prefix: prefix,
        }
    }

    pub fn url(&self) -> String {
        self.port.url()
    }
}

/// One process, so that nothing is left when it is killed, and no path outside its prefix.
fn configuration(address: SocketAddr, options: &str, root: &Path) -> String {
    let root = root.canonicalize().unwrap();
    format!(
        "daemon off;
        master_process off;
        pid nginx.pid;
        events {{}}
        http {{
            access_log off;
            sendfile on;
            types {{ video/mp4 mp4; video/quicktime mov; audio/mp4 m4a; }}
            client_body_temp_path temp;
            proxy_temp_path temp;
            fastcgi_temp_path temp;
            uwsgi_temp_path temp;
            scgi_temp_path temp;
            server {{
                listen {address} {options};
                root {root:?};
            }}
        }}"
    )
}
