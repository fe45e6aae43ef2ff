//! A real Redis server.

use tempfile::TempDir;

use super::{Identity, Process, ReservedPort, command};

pub struct Redis {
    /// `None` while it is stopped.
    pub process: Option<Process>,
    port: ReservedPort,
    folder: TempDir,
}

impl Redis {
    pub fn start(options: &[&str]) -> Self {
        Self::start_on("--port", options)
    }

    /// It speaks nothing but TLS.
    pub fn start_with_tls(identity: &Identity) -> Self {
        let (certificate, key) = (identity.certificate(), identity.key());
        let files = ["--tls-cert-file", &certificate, "--tls-key-file", &key];
        let rest = ["--port", "0", "--tls-auth-clients", "no"];
        Self::start_on("--tls-port", &[files, rest].concat())
    }

    fn start_on(port_option: &str, options: &[&str]) -> Self {
        let mut redis = Self {
            process: None,
            port: ReservedPort::take(),
            folder: TempDir::new().unwrap(),
        };
        redis.launch(port_option, options);
        redis
    }

    /// It comes back empty.
    pub fn start_again(&mut self) {
        self.launch("--port", &[]);
    }

    fn launch(&mut self, port_option: &str, options: &[&str]) {
        let mut process = Process::spawn(
            command("redis-server")
                .args([
                    "--bind",
                    "127.0.0.1",
                    "--save",
                    "",
                    port_option,
                    &self.port(),
                ])
                .args(options)
                .current_dir(self.folder.path()),
        );
        process.await_listening(self.port.address());
        self.process = Some(process);
    }

    pub fn port(&self) -> String {
        self.port.address().port().to_string()
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.port.address())
    }

    /// What `redis-cli` prints for the words of `line`.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        Process::output_of(
            command("redis-cli")
                .args(["-p", &self.port()])
                .args(line.split(' ')),
        )
    }
}
