//! A client certificate, ready for handshakes.

use std::sync::Arc;

use payhook_shared::credentials::ClientCertificate;
use payhook_shared::input::Invalid;
use rustls::ClientConfig;
use rustls::client::Resumption;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

pub struct Identity {
    key: Arc<CertifiedKey>,
    /// Its first certificate, whose private key it has been checked to hold. Only requests with the same one may
    /// share a connection.
    pub name: Arc<[u8]>,
}

impl Identity {
    pub fn new(certificate: &ClientCertificate) -> Result<Identity, Invalid> {
        let key = certificate.load()?;
        Ok(Identity { name: key.cert.first().map_or(&[][..], |first| first).into(), key: key.into() })
    }

    pub fn put_in(&self, tls: &mut ClientConfig) {
        tls.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(self.key.clone()));
        // A session that is resumed keeps the identity that began it.
        tls.resumption = Resumption::default();
    }
}
