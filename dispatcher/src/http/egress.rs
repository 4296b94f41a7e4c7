//! How connections leave this machine: the guard, the proxy, the source address and the trusted certificates.

use std::net::{IpAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use payhook_shared::guard::Guard;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tower::util::MapResponseLayer;
use url::Url;

use super::resolver::{LookupError, Resolver};
use super::{CONNECTED, SendError};

#[derive(Debug, Clone)]
pub struct Egress {
    pub guard: Guard,
    pub proxy: Option<Url>,
    pub source_address: Option<IpAddr>,
    pub ca_file: Option<PathBuf>,
    /// Replaces DNS, for tests.
    pub hosts_file: Option<PathBuf>,
    pub max_response_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum EgressError {
    #[error("--ca-file {path}: {cause}")]
    CaFile { path: String, cause: String },
    #[error("--source-address {0} cannot be used on this machine: {1}")]
    SourceAddress(IpAddr, std::io::Error),
    #[error("--proxy must be an http:// or https:// URL")]
    Proxy,
    #[error("cannot set up the HTTP client: {0}")]
    Client(String),
}

pub struct Dialler {
    pub egress: Egress,
    tls: ClientConfig,
}

impl Dialler {
    pub fn new(egress: Egress) -> Result<Dialler, EgressError> {
        if let Some(address) = egress.source_address {
            TcpListener::bind((address, 0)).map_err(|error| EgressError::SourceAddress(address, error))?;
        }
        if egress.proxy.as_ref().is_some_and(|proxy| !matches!(proxy.scheme(), "http" | "https")) {
            return Err(EgressError::Proxy);
        }
        let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.into() };
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if let Some(path) = &egress.ca_file {
            add_file(&mut roots, path)
                .map_err(|cause| EgressError::CaFile { path: path.display().to_string(), cause: cause.to_string() })?;
        }
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly with any C compiler")]
        let tls = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let tls = tls.with_safe_default_protocol_versions().map_err(|error| EgressError::Client(error.to_string()))?;
        let mut tls = tls.with_root_certificates(roots).with_no_client_auth();
        tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Dialler { egress, tls })
    }

    pub fn client(&self, keep_alive: bool) -> Result<reqwest::Client, EgressError> {
        // Behind a proxy the only name that is dialled is the proxy's, which the operator chose.
        let resolver = self.resolver(self.egress.proxy.is_none());
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(self.tls.clone())
            .dns_resolver(resolver)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .http1_title_case_headers()
            .local_address(self.egress.source_address)
            .pool_idle_timeout(Duration::from_secs(30))
            .pool_max_idle_per_host(if keep_alive { usize::MAX } else { 0 })
            .connector_layer(MapResponseLayer::new(|connection| {
                // Fails if the request took an idle connection meanwhile and left this one to the pool.
                let _ = CONNECTED.try_with(|connected| connected.set(true));
                connection
            }));
        if let Some(proxy) = &self.egress.proxy {
            builder = builder.proxy(reqwest::Proxy::all(proxy.as_str()).map_err(|_| EgressError::Proxy)?);
        }
        builder.build().map_err(|error| EgressError::Client(error.to_string()))
    }

    /// The checks that the resolver cannot make: literal addresses skip it, and a proxy resolves names itself.
    pub async fn admit(&self, url: &Url) -> Result<(), SendError> {
        self.egress.guard.check_url(url).map_err(|refusal| SendError::from(&LookupError::Refused(refusal)))?;
        let Some(name) = url.domain().filter(|_| self.egress.proxy.is_some()) else { return Ok(()) };
        match Box::pin(self.resolver(false).lookup(name)).await {
            // The proxy may pick any of them.
            Ok(addresses) => addresses
                .into_iter()
                .try_for_each(|address| self.egress.guard.check_address(address))
                .map_err(|refusal| SendError::from(&LookupError::Refused(refusal))),
            // Where only the proxy has DNS, it has to do the guarding.
            Err(LookupError::NotFound { .. }) => Ok(()),
            Err(error) => Err(SendError::from(&error)),
        }
    }

    fn resolver(&self, guarded: bool) -> Resolver {
        Resolver { guard: guarded.then(|| self.egress.guard.clone()), hosts_file: self.egress.hosts_file.clone() }
    }
}

fn add_file(roots: &mut RootCertStore, path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let (bytes, before) = (std::fs::read(path)?, roots.len());
    for certificate in CertificateDer::pem_slice_iter(payhook_shared::text::decode(&bytes)?.as_bytes()) {
        roots.add(certificate?)?;
    }
    if roots.len() == before { Err("it holds no PEM certificate".into()) } else { Ok(()) }
}
