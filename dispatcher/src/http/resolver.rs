//! Looks names up and hands the client only the addresses that the guard allows, so what is checked is what is dialled.
//!
//! A look-up holds a thread and cannot be stopped, so it keeps its merchant's share until it returns, and all of the
//! merchant's requests for the name wait for that one.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use payhook_shared::guard::{Guard, Refusal};
use payhook_shared::share::{Ledger, Shares};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::sync::watch;

use super::progress::Progress;

const MOST_LOOKUPS: usize = 256;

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
enum Found {
    Addresses(Vec<IpAddr>),
    OutOfFiles,
}

/// By merchant and name.
type UnderWay = HashMap<(Arc<str>, String), watch::Receiver<Option<Found>>>;

#[derive(Clone)]
pub struct Resolver(Arc<Shared>);

struct Shared {
    guard: Option<Guard>,
    hosts_file: Option<PathBuf>,
    threads: Shares,
    under_way: Mutex<UnderWay>,
}

impl Resolver {
    pub fn new(guard: Option<Guard>, hosts_file: Option<PathBuf>) -> Resolver {
        let threads = Shares::new(Ledger::new(MOST_LOOKUPS));
        Resolver(Arc::new(Shared { guard, hosts_file, threads, under_way: Mutex::default() }))
    }

    fn under_way(&self) -> MutexGuard<'_, UnderWay> {
        self.0.under_way.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn lookup(&self, merchant_id: &Arc<str>, name: &str) -> Result<Vec<IpAddr>, LookupError> {
        let key = (merchant_id.clone(), name.to_owned());
        let mut answer = self.under_way().entry(key.clone()).or_insert_with(|| self.start(key)).clone();
        let mut addresses = match answer.wait_for(Option::is_some).await.ok().and_then(|found| found.clone()) {
            Some(Found::Addresses(addresses)) if !addresses.is_empty() => addresses,
            Some(Found::OutOfFiles) => return Err(LookupError::OutOfFiles),
            _ => return Err(LookupError::NotFound { name: name.to_owned() }),
        };
        let Some(guard) = &self.0.guard else { return Ok(addresses) };
        let mut refusal = None;
        addresses.retain(|address| guard.check_address(*address).map_err(|cause| refusal = Some(cause)).is_ok());
        refusal.filter(|_| addresses.is_empty()).map_or(Ok(addresses), |refusal| Err(LookupError::Refused(refusal)))
    }

    fn start(&self, key: (Arc<str>, String)) -> watch::Receiver<Option<Found>> {
        let (resolver, (sender, answer)) = (self.clone(), watch::channel(None));
        tokio::spawn(async move {
            let (name, hosts_file) = (key.1.clone(), resolver.0.hosts_file.clone());
            let found = match resolver.0.threads.take(&key.0).await {
                Some(_thread) => tokio::task::spawn_blocking(move || ask(hosts_file.as_deref(), &name)).await.ok(),
                None => None,
            };
            resolver.under_way().remove(&key);
            sender.send_replace(found);
        });
        answer
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let (resolver, asker) = (self.clone(), Progress::current().unwrap_or_default());
        Box::pin(async move {
            asker.looking_up.set(true);
            let found = resolver.lookup(&asker.merchant_id, name.as_str()).await;
            asker.looking_up.set(false);
            let mut addresses = found?;
            // An address that drops connections then costs its part of the timeout only once.
            addresses.sort_by_key(|address| Some(*address) != asker.known_address);
            Ok(Box::new(addresses.into_iter().map(|address| SocketAddr::new(address, 0))) as Addrs)
        })
    }
}

fn ask(hosts_file: Option<&Path>, name: &str) -> Found {
    let found = match hosts_file {
        Some(path) => from_hosts_file(path, name),
        None => (name, 0).to_socket_addrs().map(|found| found.map(|address| address.ip()).collect()),
    };
    match found {
        // With no descriptor left the system's resolver may say only that the name is unknown.
        Err(error) if is_out_of_files(&error) || is_short_of_files() => Found::OutOfFiles,
        found => Found::Addresses(found.unwrap_or_default()),
    }
}

pub fn is_out_of_files(error: &io::Error) -> bool {
    const ENFILE: i32 = 23;
    const EMFILE: i32 = 24;
    cfg!(unix) && matches!(error.raw_os_error(), Some(ENFILE | EMFILE))
}

/// Asks for several, as some may have come free since the look-up failed.
fn is_short_of_files() -> bool {
    let sockets: io::Result<Vec<UdpSocket>> = (0..8).map(|_| UdpSocket::bind("127.0.0.1:0")).collect();
    sockets.is_err_and(|error| is_out_of_files(&error))
}

/// A line `hang NAME` stands for a name server that takes half a minute to say nothing.
fn from_hosts_file(path: &Path, name: &str) -> io::Result<Vec<IpAddr>> {
    let hosts = std::fs::read_to_string(path)?;
    let entries = hosts.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|_| words.any(|word| word.eq_ignore_ascii_case(name)))
    });
    let entries: Vec<&str> = entries.collect();
    if entries.contains(&"hang") {
        std::thread::sleep(std::time::Duration::from_secs(30));
    }
    Ok(entries.into_iter().flat_map(str::parse).collect())
}
