//! From `--smtp-url` to a way to its server.

use std::path::Path;

use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::{AsyncSmtpTransport, Tokio1Executor};
use url::{Host, Url};

/// With `smtp://`, STARTTLS is used if it is offered, and required if a password would leave this machine.
pub fn open(text: &str, ca_file: Option<&Path>) -> Result<AsyncSmtpTransport<Tokio1Executor>, String> {
    let wrong = |cause: &dyn std::fmt::Display| {
        format!("--smtp-url must read smtp://[USER:PASSWORD@]HOST[:PORT], or smtps://…: {cause}")
    };
    let mut url = Url::parse(text).map_err(|error| wrong(&error))?;
    if !url.username().is_empty() && url.password().is_none() {
        return Err(wrong(&"it has a user and no password"));
    }
    let host = match url.host().ok_or_else(|| wrong(&"it has no host"))? {
        Host::Ipv6(address) => address.to_string(),
        host => host.to_string(),
    };
    let is_local = host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|address| address.is_loopback());
    let parameters = parameters(host, ca_file)?;
    let tls = match (url.scheme(), url.query()) {
        ("smtps", None) => Tls::Wrapper(parameters),
        ("smtp", Some("tls=required")) => Tls::Required(parameters),
        ("smtp", Some("tls=none")) => Tls::None,
        ("smtp", None) if url.password().is_some() && !is_local => Tls::Required(parameters),
        ("smtp", None | Some("tls=opportunistic")) => Tls::Opportunistic(parameters),
        ("smtp" | "smtps", _) => {
            return Err(wrong(&"only smtp:// takes a query, which is tls=required, opportunistic or none"));
        }
        _ => return Err(wrong(&"it has another scheme")),
    };
    url.set_query(None);
    Ok(AsyncSmtpTransport::<Tokio1Executor>::from_url(url.as_str()).map_err(|error| wrong(&error))?.tls(tls).build())
}

/// Trusts what deliveries do: the public roots, the system's, and `--ca-file`.
fn parameters(host: String, ca_file: Option<&Path>) -> Result<TlsParameters, String> {
    let is_usable =
        |root: &rustls::pki_types::CertificateDer<'_>| rustls::RootCertStore::empty().add(root.clone()).is_ok();
    let system = rustls_native_certs::load_native_certs().certs.into_iter().filter(is_usable);
    let mut roots: Vec<Certificate> = system.flat_map(|root| Certificate::from_der(root.to_vec())).collect();
    if let Some(file) = ca_file {
        let wrong = |error: &dyn std::fmt::Display| format!("cannot read {} (--ca-file): {error}", file.display());
        let bytes = std::fs::read(file).map_err(|error| wrong(&error))?;
        let pem = payhook_shared::text::decode(&bytes).map_err(|error| wrong(&error))?;
        roots.push(Certificate::from_pem(pem.as_bytes()).map_err(|error| wrong(&error))?);
    }
    let builder =
        roots.into_iter().fold(TlsParameters::builder(host), |builder, root| builder.add_root_certificate(root));
    builder.build().map_err(|error| format!("cannot set up TLS for --smtp-url: {error}"))
}
