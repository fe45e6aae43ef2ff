//! The site that the manual's examples speak of, on loopback: an origin with a login, and strata.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::packed::fixtures::{ffmpeg_in, once};
use crate::support::{Identity, Nginx, Process, command, gzip};

const STRATA: &str = env!("CARGO_BIN_EXE_strata");

/// Commands that change the machine or build strata are only parsed. Those that never end are cut
/// short: `serve` checks its flags, and ffplay, which always exits with 0, quits and must not complain.
const PRELUDE: &str = r#"
set -euo pipefail
cargo() { :; }
deploy/debian/build() { :; }
tests/run() { :; }
benches/tools() { :; }
tests/fuzz/run() { :; }
sudo() { if [[ $1 == strata ]]; then "$@"; fi; }
strata() { if [[ $1 == serve ]]; then command strata check "${@:2}"; else command strata "$@"; fi; }
ffplay() { ! command ffplay -autoexit -loglevel error "$@" 2>&1 | grep '[a-z][a-z]' >&2; }
"#;

/// The origin lets in two cookies, and ann with the password "secret".
const LOGIN: &str = r#"location /members/ {
    set $login $cookie_session$http_authorization;
    if ($login !~ "^(ANN|BOB|Basic YW5uOnNlY3JldA==)$") {
        add_header WWW-Authenticate 'Basic realm="members"' always;
        return 401;
    }
}"#;

/// For pages that do not say how the running proxy is set up.
const USUAL_SETTINGS: &str = "[link]\noff_peak = ['22:00-06:00']";

const ACCESS_LOG: &str =
    "10.0.0.1 - - [20/Dec/2026:12:00:07 +0000] \"GET /a.mp4 HTTP/1.1\" 200 900 \"-\" \"vlc\"\n";

pub struct Site {
    /// Stands for `/`, and is the working directory.
    root: TempDir,
    /// What the manual writes, and what stands for it here. The first that matches counts.
    names: Vec<(&'static str, String)>,
    variables: Vec<(&'static str, String)>,
    _servers: Option<(Nginx, Process)>,
}

/// The origin's titles, each a second long.
fn films() -> PathBuf {
    once("manual", |films| {
        fs::create_dir_all(films.join("b")).unwrap();
        let source = "-f lavfi -i testsrc2=size=160x90:rate=25 -f lavfi -i sine -t 1";
        ffmpeg_in(films, &format!("{source} a.mp4"));
        let hls = "-hls_playlist_type vod -master_pl_name master.m3u8";
        ffmpeg_in(films, &format!("-i a.mp4 {hls} b/video.m3u8"));
        let pack = ["pack", "a.mp4", "--mode", "mc-fgs", "--out", "c.strata"];
        Process::output_of(command(STRATA).args(pack).current_dir(films));
    })
}

impl Site {
    pub fn without_proxy() -> Self {
        let root = TempDir::new().unwrap();
        let names = [
            "/etc/strata",
            "/var/cache/strata",
            "/var/log/nginx",
            "/srv/media",
        ]
        .map(|path| {
            let own = format!("{}{path}", root.path().display());
            fs::create_dir_all(&own).unwrap();
            (path, own)
        });
        let (etc, identity) = (root.path().join("etc/strata"), Identity::of("IP:127.0.0.1"));
        for name in ["fullchain.pem", "internal-ca.pem"] {
            fs::copy(identity.certificate(), etc.join(name)).unwrap();
        }
        fs::copy(identity.key(), etc.join("privkey.pem")).unwrap();
        let credentials = "[default]\naws_access_key_id = a\naws_secret_access_key = b\n";
        fs::write(etc.join("s3-credentials"), credentials).unwrap();
        symlink(root.path().join("proxy.toml"), etc.join("proxy.toml")).unwrap();
        let ca_bundle = etc.join("fullchain.pem").display().to_string();
        Self {
            root,
            names: names.into(),
            variables: vec![("CURL_CA_BUNDLE", ca_bundle)],
            _servers: None,
        }
    }

    pub fn start(settings: Option<&str>) -> Self {
        let mut site = Self::without_proxy();
        site.add_files();
        let origin = Nginx::serve_with(&site.root.path().join("srv/media"), LOGIN);
        site.names.push(("http://media.example", origin.url()));
        site.write_settings(settings.unwrap_or(USUAL_SETTINGS));

        let mut serve = command(STRATA);
        serve.arg("serve").current_dir(site.root.path());
        let has_tls = settings.is_some_and(|settings| settings.contains("[tls]"));
        let listeners = ["STRATA_LISTEN", "STRATA_ADMIN", "STRATA_RTSP_LISTEN"].into_iter();
        for name in listeners.chain(has_tls.then_some("STRATA_TLS_LISTEN")) {
            serve.env(name, "127.0.0.1:0");
        }
        let mut proxy = Process::spawn(&mut serve);
        let [admin, http, rtsp] = [
            "admin on http://",
            "listening on http://",
            "listening on rtsp://",
        ]
        .map(|marker| proxy.announced(marker));
        if has_tls {
            let https = format!("https://{}", proxy.announced("listening on https://"));
            site.names.push(("https://cache.example", https));
        }
        site.names.extend([
            ("127.0.0.1:9480", admin.clone()),
            ("127.0.0.1:8080", http.clone()),
            ("cache.example:8554", rtsp),
            ("cache.example", http),
        ]);
        site.variables.push(("STRATA_ADMIN", admin));
        site._servers = Some((origin, proxy));
        site
    }

    fn add_files(&self) {
        let root = self.root.path();
        let mut copy = command("cp");
        Process::output_of(
            copy.arg("-r")
                .arg(films())
                .arg(root.join("srv/media/films")),
        );
        symlink("films", root.join("srv/media/members")).unwrap();
        symlink("srv/media/films/a.mp4", root.join("film.mp4")).unwrap();
        fs::write(root.join("titles.txt"), "/films/a.mp4\n").unwrap();
        let log = root.join("var/log/nginx/access.log");
        fs::write(&log, ACCESS_LOG).unwrap();
        fs::write(
            log.with_added_extension("2.gz"),
            gzip(ACCESS_LOG.as_bytes()),
        )
        .unwrap();
    }

    pub fn localise(&self, text: &str) -> String {
        let replace = |text: String, (name, own): &(&str, String)| text.replace(name, own);
        self.names.iter().fold(text.into(), replace)
    }

    /// An example that names no origin gets one.
    pub fn write_settings(&self, example: &str) {
        let has_origin = example.contains("origin = ") || example.contains("[[origins]]");
        let origin = if has_origin {
            ""
        } else {
            "origin = 'http://media.example'\n"
        };
        let text = self.localise(&format!("{origin}{example}"));
        fs::write(self.root.path().join("proxy.toml"), text).unwrap();
    }

    pub fn shell(&self, script: &str) -> Command {
        let script = self.localise(script);
        for url in script.split("://").skip(1) {
            let host = url.split('/').next().unwrap().rsplit('@').next().unwrap();
            assert!(host.starts_with("127.0.0.1:"), "{host} is not on loopback");
        }
        let programs = Path::new(STRATA).parent().unwrap().display();
        let mut bash = command("bash");
        bash.arg("-c")
            .arg(format!("PATH='{programs}':$PATH{PRELUDE}{script}"))
            .current_dir(self.root.path())
            .envs(self.variables.iter().cloned())
            .envs([("SDL_VIDEODRIVER", "dummy"), ("SDL_AUDIODRIVER", "dummy")]);
        bash
    }

    /// The output of commands that must all succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        Process::output_of(&mut self.shell(script))
    }
}
