//! Which servers' certificates are trusted: those that an authority vouches for, and those that are listed themselves.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::ext::pkix::SubjectAltName;

#[derive(Debug)]
pub struct Trust {
    authorities: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
    /// Only requests with the same one may share a connection.
    pub name: Arc<[u8]>,
}

impl Trust {
    /// Each of `listed` counts as an authority too.
    pub fn new(mut roots: RootCertStore, listed: Vec<CertificateDer<'static>>) -> Result<Trust, String> {
        roots.add_parsable_certificates(listed.iter().cloned());
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let authorities = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build();
        let name = listed.iter().flat_map(|certificate| certificate.iter().copied()).collect();
        Ok(Trust { authorities: authorities.map_err(|error| error.to_string())?, listed, name })
    }

    fn verify(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        // `openssl req -x509` marks its certificate as an authority's, which may not stand at the end of a chain.
        match self.listed.iter().any(|listed| listed == own) {
            true => check_listed(own, name, now).map(|()| ServerCertVerified::assertion()),
            false => self.authorities.verify_server_cert(own, chain, name, &[], now),
        }
    }
}

/// Its dates and its name. As with curl, the common name counts if it has no other.
fn check_listed(own: &CertificateDer<'_>, name: &ServerName<'_>, now: UnixTime) -> Result<(), Error> {
    let parsed = Certificate::from_der(own).map_err(|_| CertificateError::BadEncoding)?;
    let (content, now) = (parsed.tbs_certificate(), now.as_secs());
    if now > content.validity().not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired.into());
    } else if now < content.validity().not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet.into());
    } else if content.extensions().into_iter().flatten().any(|extension| extension.extn_id == SubjectAltName::OID) {
        return verify_server_name(&ParsedCertificate::try_from(own)?, name);
    }
    match content.subject().common_name() {
        Ok(Some(common)) if common.value().eq_ignore_ascii_case(&name.to_str()) => Ok(()),
        _ => Err(CertificateError::NotValidForName.into()),
    }
}

#[derive(Debug)]
pub struct Verifier {
    pub operators: Arc<Trust>,
    /// A webhook's, with the one host that it holds for. The proxy's certificate is checked here too.
    pub own: Option<(Arc<Trust>, String)>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let own = self.own.as_ref().filter(|(_, host)| *host == name.to_str());
        match own.map(|(trust, _)| trust.verify(certificate, chain, name, now)) {
            Some(Ok(verified)) => Ok(verified),
            refusal => {
                self.operators.verify(certificate, chain, name, now).or_else(|error| refusal.unwrap_or(Err(error)))
            }
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.operators.authorities.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.operators.authorities.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.operators.authorities.supported_verify_schemes()
    }
}
