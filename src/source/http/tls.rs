//! Which servers are trusted over TLS, and the certificate that is shown to them.

use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use x509_cert::der::Decode;

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("the CA is not a PEM certificate")]
    NotACertificate,
    #[error("the client certificate and its key are not a PEM pair")]
    NotAPair,
    #[error("TLS cannot be set up: {0}")]
    Setup(#[from] rustls::Error),
}

pub struct Tls {
    pub anonymous: ClientConfig,
    /// With the client certificate, if there is one.
    pub identified: Option<ClientConfig>,
}

impl Tls {
    /// `ca` is trusted beside the system's roots. `identity` is a certificate followed by its key.
    pub fn new(ca: Option<&str>, identity: Option<&str>) -> Result<Self, TlsError> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let verifier = Arc::new(Verifier {
            given: ca.map(read_roots).transpose()?.unwrap_or_default(),
            provider: provider.clone(),
            chains: OnceLock::new(),
        });
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(verifier);

        let mut identified = None;
        if let Some(pem) = identity {
            let chain = read_certificates(pem).ok_or(TlsError::NotAPair)?;
            let key =
                PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| TlsError::NotAPair)?;
            identified = Some(for_http(builder.clone().with_client_auth_cert(chain, key)?));
        }
        Ok(Self {
            anonymous: for_http(builder.with_no_client_auth()),
            identified,
        })
    }
}

fn for_http(mut config: ClientConfig) -> ClientConfig {
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    config
}

fn read_certificates(pem: &str) -> Option<Vec<CertificateDer<'static>>> {
    let read: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    read.ok().filter(|certificates| !certificates.is_empty())
}

fn read_roots(pem: &str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let roots = read_certificates(pem).ok_or(TlsError::NotACertificate)?;
    let (_, unusable) = RootCertStore::empty().add_parsable_certificates(roots.clone());
    if unusable > 0 {
        return Err(TlsError::NotACertificate);
    }
    Ok(roots)
}

#[derive(Debug)]
struct Verifier {
    given: Vec<CertificateDer<'static>>,
    provider: Arc<CryptoProvider>,
    /// Made when the first certificate arrives. The system's roots are slow to load, and a system
    /// that has none can still use plain HTTP.
    chains: OnceLock<Result<rustls_platform_verifier::Verifier, rustls::Error>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        // `openssl req -x509` marks a certificate as a CA, and no chain may end in one of those.
        if self.given.iter().any(|given| given == certificate) {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
            check_dates(certificate, now)?;
            return Ok(ServerCertVerified::assertion());
        }
        let chains = self.chains.get_or_init(|| {
            rustls_platform_verifier::Verifier::new_with_extra_roots(
                self.given.clone(),
                self.provider.clone(),
            )
        });
        let chains = chains.as_ref().map_err(Clone::clone)?;
        chains.verify_server_cert(certificate, intermediates, name, ocsp_response, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider
            .signature_verification_algorithms
            .supported_schemes()
    }
}

fn check_dates(certificate: &CertificateDer, now: UnixTime) -> Result<(), CertificateError> {
    let parsed =
        x509_cert::Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?;
    let validity = parsed.tbs_certificate.validity;
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet);
    }
    if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired);
    }
    Ok(())
}
