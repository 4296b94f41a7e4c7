//! The network between payhook and PostgreSQL.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::net::TcpStream;
use tokio::sync::watch;

use crate::support::*;

pub struct Relay {
    listener: Listener,
    database: String,
    silent: Arc<AtomicBool>,
    silenced: watch::Sender<()>,
}

impl Relay {
    pub fn to(site: &Site) -> Self {
        let (server, database) = site.database_url.split_once('@').unwrap().1.split_once('/').unwrap();
        let (server, silent, silenced) = (server.to_owned(), Arc::new(AtomicBool::new(false)), watch::Sender::new(()));
        let shared = (silent.clone(), silenced.clone());
        let listener = Listener::start(move |mut client| {
            let (server, mut silenced, silent) = (server.clone(), shared.1.subscribe(), shared.0.load(SeqCst));
            async move {
                if !silent {
                    let Ok(mut server) = TcpStream::connect(server).await else { return };
                    server.set_nodelay(true).unwrap();
                    tokio::select! {
                        _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return,
                        _ = silenced.changed() => {}
                    }
                }
                tokio::io::copy(&mut client, &mut tokio::io::sink()).await.ok();
            }
        });
        Self { listener, database: database.to_owned(), silent, silenced }
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@{}/{}", self.listener.address, self.database)
    }

    /// Like a server that has lost power: open connections never answer or close again.
    pub fn go_silent(&self) {
        self.silent.store(true, SeqCst);
        self.silenced.send_replace(());
    }

    /// Only new connections work.
    pub fn come_back(&self) {
        self.silent.store(false, SeqCst);
    }
}
