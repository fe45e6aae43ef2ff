//! The cryptography behind TLS, for viewers and origins alike, and the PEM files that it needs.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::input::read_small_file;
use crate::text::{excerpt, invalid};

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds in seconds"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn read_certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let text = read_small_file(path)?;
    let certificates: Result<_, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    certificates.map_err(|error| invalid(excerpt(&error.to_string())))
}

pub fn read_private_key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(read_small_file(path)?.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => invalid("it contains no unencrypted PEM private key"),
        other => invalid(excerpt(&other.to_string())),
    })
}
