//! How connections leave this machine: the guard, the proxy, the source address and the trusted certificates.

use std::net::{IpAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use payhook_shared::credentials::{ClientCertificate, trusted_certificates};
use payhook_shared::guard::Guard;
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use url::Url;

use super::SendError;
use super::identity::Identity;
use super::progress::Watched;
use super::proxy::Proxy;
use super::request::Request;
use super::resolver::{LookupError, Resolver};
use super::trust::{Trust, Verifier};

pub const LONGEST_IDLE: Duration = Duration::from_secs(30);

/// Probes at this interval find a connection whose other end has vanished.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// For a receiver that reads nothing. It outlasts the longest `timeoutMs`.
pub const LONGEST_STALL: Duration = Duration::from_secs(65);

/// An answer's headers, over HTTP/1.1 and HTTP/2.
const MOST_HEADERS: usize = 1000;
const HEADER_BYTES: u32 = 256 << 10;

/// Behind a proxy, the guard's own look-up gets this long, or a quarter of the request's time.
const GUARD_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
pub struct Egress {
    pub guard: Guard,
    pub proxy: Option<Url>,
    pub source_address: Option<IpAddr>,
    pub ca_file: Option<PathBuf>,
    /// A certificate and its key, for webhooks that have none of their own.
    pub client_certificate: Option<PathBuf>,
    /// Replaces DNS, for tests.
    pub hosts_file: Option<PathBuf>,
    pub max_response_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum EgressError {
    #[error("--ca-file {path}: {cause}")]
    CaFile { path: String, cause: String },
    #[error("--client-certificate {path} must hold a certificate and its private key: {cause}")]
    ClientCertificate { path: String, cause: String },
    #[error("--source-address {0} cannot be used on this machine: {1}")]
    SourceAddress(IpAddr, std::io::Error),
    #[error("--proxy must be an http:// or https:// URL")]
    Proxy,
    #[error("cannot set up the HTTP client: {0}")]
    Client(String),
}

pub struct Dialler {
    pub egress: Egress,
    pub proxy: Option<Proxy>,
    /// From `--client-certificate`.
    operator: Option<Identity>,
    resolver: Resolver,
    trust: Arc<Trust>,
    tls: ClientConfig,
}

impl Dialler {
    pub fn new(egress: Egress) -> Result<Dialler, EgressError> {
        if let Some(address) = egress.source_address {
            TcpListener::bind((address, 0)).map_err(|error| EgressError::SourceAddress(address, error))?;
        }
        let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.into() };
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        let listed = egress.ca_file.as_deref().map(|path| {
            read_certificates(path)
                .map_err(|cause| EgressError::CaFile { path: path.display().to_string(), cause: cause.to_string() })
        });
        let trust = Arc::new(Trust::new(roots, listed.transpose()?.unwrap_or_default()).map_err(EgressError::Client)?);
        let unable = |error: &dyn std::error::Error| EgressError::Client(error.to_string());
        let tls = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        let tls = tls.with_safe_default_protocol_versions().map_err(|error| unable(&error))?;
        let verifier = Arc::new(Verifier { operators: trust.clone(), own: None });
        let mut tls = tls.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
        tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        let operator = egress.client_certificate.as_ref().map(|path| {
            read_identity(path).map_err(|cause| EgressError::ClientCertificate {
                path: path.display().to_string(),
                cause: cause.to_string(),
            })
        });
        let operator = operator.transpose()?;
        let proxy = egress.proxy.as_ref().map(|url| Proxy::new(url).ok_or(EgressError::Proxy)).transpose()?;
        // Behind a proxy the only name that is dialled is the proxy's, which the operator chose.
        let resolver = Resolver::new(proxy.is_none().then(|| egress.guard.clone()), egress.hosts_file.clone());
        let dialler = Dialler { egress, proxy, operator, resolver, trust, tls };
        dialler.client_with(KEEPALIVE, dialler.tls.clone()).map_err(|error| unable(&error))?;
        Ok(dialler)
    }

    /// The certificate that the request presents.
    pub fn identity<'a>(&'a self, request: &'a Request) -> Option<&'a Identity> {
        request.identity.as_deref().or(self.operator.as_ref().filter(|_| request.speaks_for_operator))
    }

    /// A new client, with no connection yet.
    pub fn client(&self, request: &Request, needs_http1: bool) -> reqwest::Result<reqwest::Client> {
        let mut tls = self.tls.clone();
        self.identity(request).inspect(|identity| identity.put_in(&mut tls));
        if let Some(own) = &request.trust {
            let host = request.endpoint.url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
            let verifier = Verifier { operators: self.trust.clone(), own: Some((own.clone(), host)) };
            tls.dangerous().set_certificate_verifier(Arc::new(verifier));
            // A session that is resumed is not verified again.
            tls.resumption = Resumption::default();
        }
        tls.alpn_protocols.retain(|protocol| !needs_http1 || protocol != b"h2");
        self.client_with(request.timeout, tls)
    }

    fn client_with(&self, timeout: Duration, tls: ClientConfig) -> reqwest::Result<reqwest::Client> {
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .dns_resolver(self.resolver.clone())
            .connector_layer(tower::layer::layer_fn(Watched))
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            .connect_timeout(timeout)
            .local_address(self.egress.source_address)
            .pool_idle_timeout(LONGEST_IDLE)
            .tcp_keepalive(KEEPALIVE)
            .tcp_keepalive_interval(KEEPALIVE)
            .tcp_keepalive_retries(3)
            .http1_title_case_headers()
            .http1_allow_obsolete_multiline_headers_in_responses(true)
            .http1_allow_spaces_after_header_name_in_responses(true)
            .http1_ignore_invalid_headers_in_responses(true)
            .http1_max_headers(MOST_HEADERS)
            .http2_max_header_list_size(HEADER_BYTES);
        #[cfg(target_os = "linux")]
        {
            builder = builder.tcp_user_timeout(LONGEST_STALL);
        }
        if let Some(proxy) = &self.proxy {
            builder = builder.proxy(proxy.route.clone());
        }
        builder.build()
    }

    /// The checks that the resolver cannot make: literal addresses skip it, and a proxy resolves names itself.
    pub async fn admit(&self, request: &Request) -> Result<(), SendError> {
        let (guard, url) = (&self.egress.guard, &request.endpoint.url);
        let refused = |refusal| SendError::from(&LookupError::Refused(refusal));
        guard.check_url(url).map_err(refused)?;
        let Some(name) = url.domain().filter(|_| self.proxy.is_some()) else { return Ok(()) };
        let lookup = self.resolver.lookup(&request.merchant_id, name);
        match Box::pin(tokio::time::timeout(GUARD_PATIENCE.min(request.timeout / 4), lookup)).await {
            // The proxy may pick any of them.
            Ok(Ok(found)) => found.into_iter().try_for_each(|address| guard.check_address(address)).map_err(refused),
            Ok(Err(error @ LookupError::OutOfFiles)) => Err(SendError::from(&error)),
            // Where only the proxy has DNS, it has to do the guarding.
            Ok(Err(_)) | Err(_) => Ok(()),
        }
    }

    /// The operator's fault, if the proxy takes no connection.
    pub async fn probe_proxy(&self) -> Option<SendError> {
        self.proxy.as_ref()?.probe(&self.resolver, self.egress.source_address).await
    }
}

fn read_identity(path: &Path) -> Result<Identity, Box<dyn std::error::Error>> {
    let both = payhook_shared::text::decode(&std::fs::read(path)?)?.into_owned();
    Ok(Identity::new(&ClientCertificate { certificate: both.clone(), private_key: both })?)
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Box<dyn std::error::Error>> {
    let bytes = std::fs::read(path)?;
    Ok(trusted_certificates(&payhook_shared::text::decode(&bytes)?).map_err(|cause| format!("it {cause}"))?)
}
