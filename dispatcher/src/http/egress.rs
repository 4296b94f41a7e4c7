//! How connections leave this machine: the guard, the proxy, the source address and the trusted certificates.

use std::net::{IpAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Uri};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connection as Negotiated, HttpConnector};
use payhook_shared::guard::Guard;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tower::{BoxError, ServiceExt};
use url::Url;

use super::connection::{Connection, Peer, Stream};
use super::resolver::{LookupError, Resolver};
use super::{Endpoint, SendError, basic_credentials};

/// Probes at this interval find a connection whose other end has vanished.
const KEEPALIVE: Duration = Duration::from_secs(15);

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
    tcp: HttpConnector<Resolver>,
    tls: Arc<ClientConfig>,
    proxy: Option<Proxy>,
}

struct Proxy {
    address: Uri,
    credentials: Option<HeaderValue>,
    /// Offers no HTTP/2.
    tls: Arc<ClientConfig>,
}

impl Proxy {
    fn new(url: &Url, tls: ClientConfig) -> Result<Proxy, Box<dyn std::error::Error>> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err(EgressError::Proxy.into());
        }
        let has_credentials = !url.username().is_empty() || url.password().is_some();
        let credentials = basic_credentials(url.username(), url.password().unwrap_or_default())?;
        let address = Endpoint::parse(url.as_str())?.absolute;
        Ok(Proxy { address, credentials: has_credentials.then_some(credentials), tls: tls.into() })
    }
}

impl Dialler {
    pub fn new(egress: Egress) -> Result<Dialler, EgressError> {
        if let Some(address) = egress.source_address {
            TcpListener::bind((address, 0)).map_err(|error| EgressError::SourceAddress(address, error))?;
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
        let proxy = egress.proxy.as_ref().map(|url| Proxy::new(url, tls.clone()).map_err(|_| EgressError::Proxy));
        let proxy = proxy.transpose()?;
        tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Dialler { tcp: egress.tcp_connector(), egress, tls: tls.into(), proxy })
    }

    pub async fn dial(&self, endpoint: &Endpoint) -> Result<Connection, BoxError> {
        let (destination, tcp) = (endpoint.absolute.clone(), self.tcp.clone());
        let Some(proxy) = &self.proxy else {
            return speak(HttpsConnector::from((tcp, self.tls.clone())).oneshot(destination).await?).await;
        };
        let to_proxy = HttpsConnector::from((tcp, proxy.tls.clone()));
        if endpoint.url.scheme() == "http" {
            let stream = to_proxy.oneshot(proxy.address.clone()).await?;
            return Ok(Connection::http1(Box::new(stream), Peer::Proxy(proxy.credentials.clone())).await?);
        }
        let mut tunnel = Tunnel::new(proxy.address.clone(), to_proxy);
        if let Some(credentials) = &proxy.credentials {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        speak(HttpsConnector::from((tunnel, self.tls.clone())).oneshot(destination).await?).await
    }

    /// The checks that the resolver cannot make: literal addresses skip it, and a proxy resolves names itself.
    pub async fn admit(&self, url: &Url) -> Result<(), SendError> {
        self.egress.guard.check_url(url).map_err(|refusal| SendError::from(&LookupError::Refused(refusal)))?;
        let Some(name) = url.domain().filter(|_| self.egress.proxy.is_some()) else { return Ok(()) };
        match Box::pin(self.egress.resolver(false).lookup(name)).await {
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
}

impl Egress {
    fn resolver(&self, guarded: bool) -> Resolver {
        Resolver { guard: guarded.then(|| self.guard.clone()), hosts_file: self.hosts_file.clone() }
    }

    fn tcp_connector(&self) -> HttpConnector<Resolver> {
        // Behind a proxy the only name that is dialled is the proxy's, which the operator chose.
        let mut tcp = HttpConnector::new_with_resolver(self.resolver(self.proxy.is_none()));
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_local_address(self.source_address);
        tcp.set_keepalive(Some(KEEPALIVE));
        tcp.set_keepalive_interval(Some(KEEPALIVE));
        tcp.set_keepalive_retries(Some(3));
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(2 * KEEPALIVE));
        tcp
    }
}

/// Starts the version of HTTP that the TLS handshake chose.
async fn speak(stream: impl Stream + Negotiated + 'static) -> Result<Connection, BoxError> {
    Ok(match stream.connected().is_negotiated_h2() {
        true => Connection::http2(Box::new(stream)).await?,
        false => Connection::http1(Box::new(stream), Peer::Receiver).await?,
    })
}

fn add_file(roots: &mut RootCertStore, path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let (bytes, before) = (std::fs::read(path)?, roots.len());
    for certificate in CertificateDer::pem_slice_iter(payhook_shared::text::decode(&bytes)?.as_bytes()) {
        roots.add(certificate?)?;
    }
    if roots.len() == before { Err("it holds no PEM certificate".into()) } else { Ok(()) }
}
