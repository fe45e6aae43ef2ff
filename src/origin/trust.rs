//! Decides which certificates of servers to trust. It accepts what `curl --cacert` does.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use url::Host;

use crate::config::OriginSettings;
use crate::crypto::read_certificates;

/// The DER of the object identifier of `commonName`, 2.5.4.3.
const COMMON_NAME: &[u8] = &[0x06, 0x03, 0x55, 0x04, 0x03];

/// An origin that is configured by its IP addresses, and has a name in `host_header`.
#[derive(Clone, Debug)]
pub struct Alias {
    pub addresses: Vec<IpAddr>,
    pub name: ServerName<'static>,
}

impl Alias {
    pub fn of(origin: &OriginSettings) -> Option<Self> {
        let authority: http::uri::Authority = origin.host_header.as_ref()?.parse().ok()?;
        let urls = [&origin.url].into_iter().chain(&origin.fallbacks);
        let addresses = urls.filter_map(|url| match url.host()? {
            Host::Ipv4(address) => Some(IpAddr::from(address)),
            Host::Ipv6(address) => Some(address.into()),
            Host::Domain(_) => None,
        });
        Some(Self {
            addresses: addresses.collect(),
            name: authority.host().to_owned().try_into().ok()?,
        })
    }
}

#[derive(Debug)]
pub struct Trust {
    roots: RootCertStore,
    /// The same certificates. A server may present one of them as its own.
    certificates: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
    pub(super) alias: Option<Alias>,
}

impl Trust {
    /// The certificates in `file`, or else the system's.
    pub fn load(file: Option<&Path>) -> Result<Self, String> {
        let certificates: Vec<_> = match file {
            Some(file) => read_certificates(file).map_err(|error| error.to_string())?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        if file.is_some() && roots.is_empty() {
            return Err("it contains no PEM certificate".into());
        }
        Ok(Self {
            roots,
            certificates,
            algorithms: crate::crypto::provider().signature_verification_algorithms,
            alias: None,
        })
    }

    pub fn into_config(self) -> ClientConfig {
        ClientConfig::builder_with_provider(crate::crypto::provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self))
            .with_no_client_auth()
    }

    /// `name`, and the addresses that it stands for.
    fn names<'a>(&self, name: &ServerName<'a>) -> Vec<ServerName<'a>> {
        let alias = self.alias.iter().filter(|alias| alias.name == *name);
        let addresses = alias.flat_map(|alias| &alias.addresses);
        let addresses = addresses.map(|address| ServerName::from(*address));
        [name.clone()].into_iter().chain(addresses).collect()
    }
}

/// Whether a certificate is in date, and fails only for being a CA's or for having no known issuer.
/// `openssl req -x509` marks what it makes as a CA's. webpki checks the dates before either.
fn lacks_only_an_issuer(error: &Error) -> bool {
    match error {
        Error::InvalidCertificate(CertificateError::UnknownIssuer) => true,
        Error::InvalidCertificate(CertificateError::Other(other)) => {
            matches!(
                other.0.downcast_ref(),
                Some(webpki::Error::CaUsedAsEndEntity)
            )
        }
        _ => false,
    }
}

/// The common name of a certificate without alternative names (RFC 6125, section 6.4.4).
pub fn only_name(certificate: &CertificateDer<'_>) -> Option<String> {
    let parsed = webpki::EndEntityCert::try_from(certificate).ok()?;
    if parsed.valid_dns_names().next().is_some() {
        return None;
    }
    let subject = parsed.subject();
    let at = memchr::memmem::rfind(subject, COMMON_NAME)? + COMMON_NAME.len();
    let [_tag, length, text @ ..] = &subject[at..] else {
        return None;
    };
    Some(
        str::from_utf8(text.get(..usize::from(*length))?)
            .ok()?
            .into(),
    )
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        let is_listed = self.certificates.iter().any(|own| own == certificate);
        let (roots, algorithms) = (&self.roots, self.algorithms.all);
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            roots,
            intermediates,
            now,
            algorithms,
        ) {
            Ok(()) => {}
            Err(error) if !lacks_only_an_issuer(&error) => return Err(error),
            Err(_) if is_listed => {}
            Err(_) => return Err(CertificateError::UnknownIssuer.into()),
        }
        // A CA's name constraints do not bind a common name, so only a listed certificate may go by it.
        let common_name = only_name(certificate).filter(|_| is_listed);
        let is_named = |name: &ServerName<'_>| {
            verify_server_name(&parsed, name).is_ok()
                || (common_name.as_ref())
                    .is_some_and(|own| own.eq_ignore_ascii_case(&name.to_str()))
        };
        if !self.names(name).iter().any(is_named) {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
