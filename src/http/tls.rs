//! TLS for viewers.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::ServerConfig;
use tokio_rustls::TlsAcceptor;

use crate::crypto::{read_certificates, read_private_key};

/// Reads a certificate chain and its key from PEM files.
pub fn acceptor(certificate: &Path, key: &Path) -> anyhow::Result<TlsAcceptor> {
    let chain = read_certificates(certificate)
        .with_context(|| format!("cannot read tls.certificate {}", certificate.display()))?;
    ensure!(
        !chain.is_empty(),
        "tls.certificate {} contains no PEM certificate",
        certificate.display()
    );
    let key =
        read_private_key(key).with_context(|| format!("cannot read tls.key {}", key.display()))?;
    let mut config = ServerConfig::builder_with_provider(crate::crypto::provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .context("tls.key does not match tls.certificate")?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}
