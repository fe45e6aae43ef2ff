//! The real binary as a daemon: its settings, its life, and what can be seen of it from outside.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::client::{Connection, connect};
use super::{Call, Process, Response, command, wait_until};

/// A working folder with a proxy.toml, and the cache of any earlier run.
pub struct Setup {
    folder: TempDir,
    settings: BTreeMap<&'static str, Value>,
    variables: Vec<(&'static str, OsString)>,
    /// A command that runs the binary, which is added to it.
    launcher: Vec<String>,
}

impl Setup {
    /// Sets a dotted key, such as `cache.size`.
    pub fn set(mut self, key: &'static str, value: impl Into<Value>) -> Self {
        self.settings.insert(key, value.into());
        self
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: &'static str, value: impl Into<OsString>) -> Self {
        self.variables.push((name, value.into()));
        self
    }

    /// Has `launcher` run the binary in its own process, as `prlimit` does.
    pub fn run_by(mut self, launcher: &[&str]) -> Self {
        self.launcher = launcher.iter().map(ToString::to_string).collect();
        self
    }

    /// Makes a cache folder without parts what format 1 would have made it.
    pub fn in_format_1(self) -> Self {
        let (root, marker) = (self.cache_dir(), self.cache_dir().join("strata-cache.json"));
        let text = fs::read_to_string(&marker).unwrap();
        fs::write(&marker, text.replace("\"format\":2", "\"format\":1")).unwrap();
        for name in ["usage", "segments"] {
            fs::remove_file(root.join(name)).unwrap();
        }
        let at_top = fs::read_dir(&root)
            .unwrap()
            .map(|entry| entry.unwrap().path());
        for path in at_top.chain(self.object_files()) {
            if path.is_file() && path != marker {
                let file = File::options().write(true).open(path).unwrap();
                file.write_all_at(&1u32.to_le_bytes(), 8).unwrap();
            }
        }
        self
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn cache_dir(&self) -> PathBuf {
        self.folder().join("strata-cache")
    }

    /// Bytes that the cache folder takes, as `du` counts them.
    pub fn disk_use(&self) -> usize {
        disk_use(&self.cache_dir())
    }

    /// The heads and segment files in the cache folder, by name.
    pub fn object_files(&self) -> Vec<PathBuf> {
        let list = |folder: PathBuf| {
            let entries = fs::read_dir(folder).into_iter().flatten().flatten();
            entries.map(|entry| entry.path())
        };
        let shards = list(self.cache_dir().join("objects"));
        let mut files: Vec<_> = shards.flat_map(list).collect();
        files.sort();
        files
    }

    /// The binary, in a folder whose proxy.toml holds these settings.
    pub fn command(&self) -> Command {
        let lines = self
            .settings
            .iter()
            .map(|(key, value)| format!("{key} = {}\n", toml(value)));
        fs::write(self.folder().join("proxy.toml"), lines.collect::<String>()).unwrap();
        let launcher = self.launcher.iter().map(String::as_str);
        let mut words = launcher.chain([env!("CARGO_BIN_EXE_strata")]);
        let mut strata = command(words.next().unwrap());
        strata
            .args(words)
            .current_dir(self.folder())
            .env("TMPDIR", self.folder())
            .envs(self.variables.iter().cloned());
        strata
    }

    #[track_caller]
    pub fn start(self) -> Proxy {
        self.start_with(&["serve"])
    }

    #[track_caller]
    pub fn start_with(self, arguments: &[&str]) -> Proxy {
        let proxy = self.launch(arguments);
        proxy.wait_for_metric("strata_cache_recovering", 0);
        proxy
    }

    /// Does not wait for the scan of the folder to end.
    #[track_caller]
    pub fn start_scanning(self) -> Proxy {
        self.launch(&["serve"])
    }

    #[track_caller]
    fn launch(self, arguments: &[&str]) -> Proxy {
        let mut process = Process::spawn(self.command().args(arguments));
        let admin = process.announced("admin on http://").parse().unwrap();
        let address = process.announced("listening on http://").parse().unwrap();
        Proxy {
            process,
            address,
            admin,
            setup: self,
        }
    }

    /// Runs a command that must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        Process::output_of(self.command().args(arguments))
    }

    /// Runs a command that must fail, and returns its complaint.
    #[track_caller]
    pub fn fail(&self, arguments: &[&str]) -> String {
        let mut process = Process::spawn(self.command().args(arguments));
        assert_eq!(process.wait().code(), Some(1), "{}", process.stdout());
        process.stderr()
    }

    /// Runs `strata serve`, which must fail with one line, and returns that line.
    #[track_caller]
    pub fn refusal(&self) -> String {
        let mut process = Process::spawn(self.command().arg("serve"));
        let status = process.wait();
        assert!(status.code().is_some_and(|code| code != 0), "{status}");
        let complaint = process.stderr();
        assert!(complaint.starts_with("strata: ") && complaint.lines().count() == 1);
        complaint
    }
}

pub struct Proxy {
    pub process: Process,
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub setup: Setup,
}

impl Proxy {
    /// An empty folder and no settings at all.
    pub fn unconfigured() -> Setup {
        Setup {
            folder: TempDir::new().unwrap(),
            settings: BTreeMap::new(),
            variables: Vec::new(),
            launcher: Vec::new(),
        }
    }

    /// Default settings, but for free ports.
    pub fn before(origin: &str) -> Setup {
        Self::unconfigured()
            .set("origin", origin)
            .set("listen", "127.0.0.1:0")
            .set("admin", "127.0.0.1:0")
    }

    /// Likewise, with an array of `[[origins]]` tables.
    pub fn before_all(origins: Value) -> Setup {
        Self::unconfigured()
            .set("origins", origins)
            .set("listen", "127.0.0.1:0")
            .set("admin", "127.0.0.1:0")
    }

    pub fn url(&self, target: &str) -> String {
        format!("http://{}{target}", self.address)
    }

    pub fn connect(&self) -> Connection {
        connect(self.address)
    }

    pub fn call(&self, method: &'static str, target: &str) -> Call {
        Call::new(self.address, method, target)
    }

    pub fn get(&self, target: &str) -> Call {
        self.call("GET", target)
    }

    pub fn admin_get(&self, target: &str) -> Call {
        self.admin_call("GET", target)
    }

    /// With the admin token, if one is set.
    fn admin_call(&self, method: &'static str, target: &str) -> Call {
        let call = Call::new(self.admin, method, target);
        match self
            .setup
            .settings
            .get("admin_token")
            .and_then(Value::as_str)
        {
            Some(token) => call.header("Authorization", &format!("Bearer {token}")),
            None => call,
        }
    }

    /// A call of `/api/{action}`.
    pub fn api(&self, action: &str, message: &Value) -> Call {
        self.admin_call("POST", &format!("/api/{action}"))
            .body(message.to_string().as_bytes())
    }

    /// What `GET /api/{subject}` tells.
    #[track_caller]
    pub fn report(&self, subject: &str) -> Value {
        serde_json::from_slice(&self.admin_get(&format!("/api/{subject}")).send().body).unwrap()
    }

    /// One viewing of the whole of `file`, with its bytes checked and its effects complete.
    #[track_caller]
    pub fn watch(&self, target: &str, file: &[u8]) -> Response {
        let response = self.get(target).send();
        response.assert_whole(file);
        self.settle();
        response
    }

    /// The value of one series, such as `strata_requests_total{outcome="hit"}`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> usize {
        let [value] = self.metrics([series]);
        value
    }

    /// Several series from one scrape.
    #[track_caller]
    fn metrics<const N: usize>(&self, series: [&str; N]) -> [usize; N] {
        let page = self.admin_get("/metrics").send().text();
        series.map(|name| {
            let value = page
                .lines()
                .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
            let value = value.unwrap_or_else(|| panic!("no {name} in\n{page}"));
            value.parse::<f64>().unwrap() as usize
        })
    }

    /// Waits for a series to reach `value`: a viewer can be a moment ahead of the books.
    #[track_caller]
    pub fn wait_for_metric(&self, series: &str, value: usize) {
        wait_until(&format!("{series} is {value}"), || {
            self.metric(series) == value
        });
    }

    /// Waits until every viewer has gone, every fill has ended and every kept block is on disk.
    #[track_caller]
    pub fn settle(&self) {
        let activity = [
            "strata_connections",
            "strata_fills",
            "strata_pending_writes",
        ];
        wait_until("the proxy is idle", || self.metrics(activity) == [0; 3]);
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log has {text:?}"), || {
            self.process.stderr().contains(text)
        });
    }

    /// Changes proxy.toml, and waits for the daemon's word on it.
    pub fn reload<const N: usize>(mut self, changes: [(&'static str, Value); N]) -> Self {
        self.setup.settings.extend(changes);
        self.setup.command();
        let answers = || self.process.stderr().matches(" settings ").count();
        let before = answers();
        self.process.signal(Signal::HUP);
        wait_until("it has reloaded", || answers() > before);
        self
    }

    /// Sends SIGTERM.
    pub fn terminate(&self) {
        self.process.signal(Signal::TERM);
    }

    /// Sends SIGTERM and expects a clean exit.
    #[track_caller]
    pub fn stop(mut self) -> Setup {
        let status = self.process.stop();
        assert!(status.success(), "{status}");
        self.setup
    }

    /// `kill -9`.
    pub fn kill(mut self) -> Setup {
        self.process.signal(Signal::KILL);
        self.process.wait();
        self.setup
    }

    #[track_caller]
    pub fn restart(self) -> Self {
        // A range can be answered before the rest of its block has come.
        self.wait_for_metric("strata_fills", 0);
        self.stop().start()
    }
}

/// JSON's strings and numbers are TOML's too.
fn toml(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            let items: Vec<_> = items.iter().map(toml).collect();
            format!("[{}]", items.join(", "))
        }
        Value::Object(table) => {
            let pair = |(key, value)| format!("{key} = {}", toml(value));
            let pairs: Vec<_> = table.iter().map(pair).collect();
            format!("{{ {} }}", pairs.join(", "))
        }
        plain => plain.to_string(),
    }
}

/// Whatever is evicted during the walk counts as nothing.
fn disk_use(path: &Path) -> usize {
    let own = fs::symlink_metadata(path).map_or(0, |metadata| metadata.blocks() as usize * 512);
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    own + entries.map(|entry| disk_use(&entry.path())).sum::<usize>()
}
