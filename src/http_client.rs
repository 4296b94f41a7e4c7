//! The client for servers that the operator has named. Deliveries have a guarded one of their own.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use reqwest::{Certificate, Client, ClientBuilder};

pub fn builder(ca_file: Option<&Path>) -> Result<ClientBuilder> {
    // An error means that one is there already.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let builder =
        Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).timeout(Duration::from_secs(30));
    let Some(file) = ca_file else { return Ok(builder) };
    let pem = std::fs::read(file).with_context(|| format!("cannot read {} (--ca-file)", file.display()))?;
    Ok(builder.tls_certs_merge(Certificate::from_pem_bundle(&pem)?))
}
