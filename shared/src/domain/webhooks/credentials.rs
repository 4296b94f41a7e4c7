//! How a webhook proves to its receiver who is calling.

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
        CertifiedKey::from_der(chain, key, &rustls::crypto::aws_lc_rs::default_provider()).map_err(
            |error| match error {
                rustls::Error::InconsistentKeys(_) => wrong("privateKey", "is not the key of the first certificate"),
                rustls::Error::InvalidCertificate(_) => wrong("certificate", "is not an X.509 version 3 certificate"),
                _ => wrong("privateKey", "is none of RSA with 2048 bits or more, ECDSA and Ed25519"),
            },
        )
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
