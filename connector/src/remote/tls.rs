//! Decides which servers to trust.
//!
//! Reading the system's roots takes longer than a request does, and minimal images have none. So
//! the bundled Mozilla roots are tried first, and files are read only for an issuer they lack.

use std::sync::{Arc, OnceLock};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

/// `ca_bundle` names a PEM file that stands in for the system's roots.
pub(super) fn config(ca_bundle: Option<&str>, offer_http2: bool) -> Result<ClientConfig, Error> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but is small and starts at once"
    )]
    let provider = Arc::new(ring::default_provider());
    let bundled = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
    let verifier = Verifier {
        bundled: trusting(bundled, &provider)?,
        local: OnceLock::new(),
        ca_bundle: ca_bundle.map(str::to_owned),
        provider: provider.clone(),
    };
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.alpn_protocols.extend(offer_http2.then(|| b"h2".to_vec()));
    config.alpn_protocols.push(b"http/1.1".to_vec());
    Ok(config)
}

/// Accepts what rustls's own verifier accepts under either set of roots.
#[derive(Debug)]
struct Verifier {
    bundled: Arc<WebPkiServerVerifier>,
    local: OnceLock<Result<Arc<WebPkiServerVerifier>, Error>>,
    ca_bundle: Option<String>,
    provider: Arc<CryptoProvider>,
}

impl Verifier {
    fn load_local(&self) -> Result<Arc<WebPkiServerVerifier>, Error> {
        let certificates = match &self.ca_bundle {
            None => rustls_native_certs::load_native_certs().certs,
            Some(path) => CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(
                |error| Error::General(format!("cannot read the CA bundle {path}: {error}")),
            )?,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        trusting(roots, &self.provider)
    }
}

fn trusting(
    roots: RootCertStore,
    provider: &Arc<CryptoProvider>,
) -> Result<Arc<WebPkiServerVerifier>, Error> {
    // This fails only when there are no roots.
    let verifier =
        WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build();
    verifier.map_err(|_| CertificateError::UnknownIssuer.into())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verify = |verifier: &WebPkiServerVerifier| {
            verifier.verify_server_cert(certificate, intermediates, name, ocsp, now)
        };
        verify(&self.bundled).or_else(|error| match error {
            Error::InvalidCertificate(CertificateError::UnknownIssuer) => {
                verify(self.local.get_or_init(|| self.load_local()).as_ref().map_err(Error::clone)?)
            }
            error => Err(error),
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.bundled.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.bundled.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.bundled.supported_verify_schemes()
    }
}
