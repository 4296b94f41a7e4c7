//! The operator's proxy, and telling its faults from a receiver's.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpSocket;
use url::{Host, Url};

use super::failure::{SendError, causes, root_cause};
use super::resolver::Resolver;

const PROBE_PATIENCE: Duration = Duration::from_secs(2);

pub struct Proxy {
    pub route: reqwest::Proxy,
    host: Host,
    port: u16,
}

impl Proxy {
    pub fn new(url: &Url) -> Option<Proxy> {
        let route = reqwest::Proxy::all(url.clone()).ok().filter(|_| matches!(url.scheme(), "http" | "https"))?;
        Some(Proxy { route, host: url.host()?.to_owned(), port: url.port_or_known_default()? })
    }

    fn fault(&self, what: &str) -> SendError {
        SendError::Own(format!("the proxy {}:{} (--proxy) {what}", self.host, self.port))
    }

    pub fn wants_credentials(&self) -> SendError {
        self.fault("answered 407: it wants other credentials")
    }

    /// `None` if the proxy did its part. The tunnel's errors have no public type, so they are known by their words.
    pub fn explain(&self, error: &reqwest::Error, url: &Url) -> Option<SendError> {
        let of_tunnel =
            causes(error).find_map(|cause| Some(cause.to_string().strip_prefix("tunnel error: ")?.to_owned()));
        let unreachable = || self.fault(&format!("cannot be reached: {}", root_cause(error)));
        match of_tunnel.as_deref() {
            Some("proxy authorization required") => Some(self.wants_credentials()),
            Some("unsuccessful") => Some(SendError::connect(
                "the sender's proxy was refused a connection to this host, or does not allow one".to_owned(),
            )),
            Some(_) => Some(unreachable()),
            None => (url.scheme() == "http" && error.is_connect()).then(unreachable),
        }
    }

    pub async fn probe(&self, resolver: &Resolver, source: Option<IpAddr>) -> Option<SendError> {
        let addresses = match &self.host {
            Host::Ipv4(address) => vec![(*address).into()],
            Host::Ipv6(address) => vec![(*address).into()],
            Host::Domain(name) => {
                let found = tokio::time::timeout(PROBE_PATIENCE, resolver.lookup(&"".into(), name)).await;
                found.ok().and_then(Result::ok).unwrap_or_default()
            }
        };
        for address in addresses {
            let dial = async {
                let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
                source.map_or(Ok(()), |source| socket.bind(SocketAddr::new(source, 0)))?;
                socket.connect(SocketAddr::new(address, self.port)).await
            };
            if matches!(tokio::time::timeout(PROBE_PATIENCE, dial).await, Ok(Ok(_))) {
                return None;
            }
        }
        Some(self.fault("takes no connection"))
    }
}
