//! Looks names up and hands the client only the addresses that the guard allows, so what is checked is what is dialled.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::task::{Context, Poll};

use hyper_util::client::legacy::connect::dns::Name;
use payhook_shared::guard::{Guard, Refusal};

use super::failure::is_out_of_files;

#[derive(Debug, thiserror::Error)]
pub enum LookupError {
    #[error("the host name {name} could not be resolved; check its spelling and its DNS records")]
    NotFound { name: String },
    #[error("{0}")]
    Refused(Refusal),
    #[error("out of file descriptors")]
    OutOfFiles,
}

#[derive(Clone)]
pub struct Resolver {
    pub guard: Option<Guard>,
    pub hosts_file: Option<PathBuf>,
}

impl Resolver {
    pub async fn lookup(&self, name: &str) -> Result<Vec<IpAddr>, LookupError> {
        let found = match &self.hosts_file {
            Some(path) => from_hosts_file(path, name).await,
            None => tokio::net::lookup_host((name, 0)).await.map(|found| found.map(|address| address.ip()).collect()),
        };
        let mut addresses = match found {
            Ok(addresses) if !addresses.is_empty() => addresses,
            // With no descriptor left the system's resolver may say only that the name is unknown.
            Err(error) if is_out_of_files(&error) || is_short_of_files() => return Err(LookupError::OutOfFiles),
            _ => return Err(LookupError::NotFound { name: name.to_owned() }),
        };
        let Some(guard) = &self.guard else { return Ok(addresses) };
        let mut refusal = None;
        addresses.retain(|address| guard.check_address(*address).map_err(|cause| refusal = Some(cause)).is_ok());
        refusal.filter(|_| addresses.is_empty()).map_or(Ok(addresses), |refusal| Err(LookupError::Refused(refusal)))
    }
}

impl tower::Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = LookupError;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, LookupError>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), LookupError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let resolver = self.clone();
        Box::pin(async move {
            let addresses = resolver.lookup(name.as_str()).await?;
            Ok(Vec::from_iter(addresses.into_iter().map(|address| SocketAddr::new(address, 0))).into_iter())
        })
    }
}

/// Asks for several, as some may have come free since the look-up failed.
fn is_short_of_files() -> bool {
    let sockets: io::Result<Vec<UdpSocket>> = (0..8).map(|_| UdpSocket::bind("127.0.0.1:0")).collect();
    sockets.is_err_and(|error| is_out_of_files(&error))
}

async fn from_hosts_file(path: &Path, name: &str) -> io::Result<Vec<IpAddr>> {
    let hosts = tokio::fs::read_to_string(path).await?;
    let addresses = hosts.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        let address = words.next()?.parse::<IpAddr>().ok()?;
        words.any(|word| word.eq_ignore_ascii_case(name)).then_some(address)
    });
    Ok(addresses.collect())
}
