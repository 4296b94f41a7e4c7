//! How a webhook proves to its receiver who is calling.

use indexmap::IndexMap;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::base::named::named_enum;
use crate::domain::input::Invalid;
use crate::provider::{read_private_pem, tidy_pem};

named_enum! {
    AuthType {
        Oauth2 = "oauth2",
    }
}

/// OAuth2 client credentials. The token goes in `Authorization`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Auth {
    #[serde(rename = "type")]
    pub kind: AuthType,
    pub token_url: String,
    pub client_id: String,
    /// Masked in answers; sent back masked, it keeps what it was.
    pub client_secret: String,
    pub scope: Option<String>,
    /// Further fields of the token request, such as `audience`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub params: Option<IndexMap<String, String>>,
}

/// For mutual TLS.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ClientCertificate {
    /// In PEM, followed by its chain.
    pub certificate: String,
    /// In PEM. Masked in answers; sent back masked, it keeps what it was.
    pub private_key: String,
}

impl ClientCertificate {
    /// The error quotes nothing of the key.
    pub fn load(&self) -> Result<CertifiedKey, Invalid> {
        let wrong = |field: &str, reason: &str| Invalid::new(format!("clientCertificate.{field}"), reason);
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(tidy_pem(&self.certificate).as_bytes()).collect();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let chain = chain.ok_or_else(|| {
            wrong("certificate", "must be a certificate in PEM, from `-----BEGIN CERTIFICATE-----` on")
        })?;
        let key = read_private_pem(&self.private_key).map_err(|cause| wrong("privateKey", &cause))?;
        let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key);
        let key = key.map_err(|_| wrong("privateKey", "is none of RSA with 2048 bits or more, ECDSA and Ed25519"))?;
        // The certificate is only passed on, so it is not parsed: that would refuse version 1 and unknown extensions.
        if key.public_key().is_none_or(|public| memchr::memmem::find(&chain[0], &public).is_none()) {
            return Err(wrong("privateKey", "is not the key of the first certificate"));
        }
        Ok(CertifiedKey::new(chain, key))
    }

    /// Its certificates and nothing else, as a file that was pasted whole also holds the key.
    pub fn public_part(&self) -> String {
        const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
        const END: &str = "-----END CERTIFICATE-----";
        let text = tidy_pem(&self.certificate);
        let blocks = text.split(BEGIN).skip(1).filter_map(|block| block.split_once(END));
        blocks.flat_map(|(inside, _)| [BEGIN, inside, END, "\n"]).collect()
    }
}

/// The certificates in a PEM text, each of which can vouch for a server.
pub fn trusted_certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(tidy_pem(pem).as_bytes()).collect();
    let all = all.ok().filter(|all| !all.is_empty()).ok_or("holds no PEM certificate")?;
    let mut roots = RootCertStore::empty();
    all.iter()
        .try_for_each(|one| roots.add(one.clone()))
        .map_err(|error| format!("holds a certificate that cannot be read: {error}"))?;
    Ok(all)
}
