//! A certificate and its key, made by openssl.

use tempfile::TempDir;

use super::{Process, command};

/// Signed by itself, so it is its own root.
pub struct Identity(TempDir);

impl Identity {
    /// `name` is a subject alternative name, such as `IP:127.0.0.1`.
    pub fn of(name: &str) -> Self {
        let name = format!("subjectAltName={name}");
        let no_ca = "basicConstraints=critical,CA:FALSE";
        Self::made_with(&[
            "-subj",
            "/CN=strata test",
            "-addext",
            no_ca,
            "-addext",
            &name,
        ])
    }

    /// `options` are those of `openssl req -x509`.
    pub fn made_with(options: &[&str]) -> Self {
        let identity = Self(TempDir::new().unwrap());
        Process::output_of(
            command("openssl")
                .args(["req", "-x509", "-nodes"])
                .args(["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"])
                .args(options)
                .args(["-out", &identity.certificate(), "-keyout", &identity.key()]),
        );
        identity
    }

    pub fn certificate(&self) -> String {
        format!("{}/certificate.pem", self.0.path().display())
    }

    pub fn key(&self) -> String {
        format!("{}/key.pem", self.0.path().display())
    }
}
