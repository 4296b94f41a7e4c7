//! The network between payhook and PostgreSQL.

use std::sync::{Arc, Mutex};

use tokio::net::TcpStream;
use tokio::sync::watch;

use crate::support::*;

#[derive(Default)]
struct Route {
    /// New connections go to these in turn. With none, they get no answer.
    ports: Vec<u16>,
    delay: Duration,
}

pub struct Relay {
    listener: Listener,
    database: String,
    first_port: u16,
    route: Arc<Mutex<Route>>,
    silenced: watch::Sender<()>,
}

impl Relay {
    pub fn to(site: &Site) -> Self {
        let (port, database) = site.database_url.rsplit_once(':').unwrap().1.split_once('/').unwrap();
        let (first_port, silenced) = (port.parse().unwrap(), watch::Sender::new(()));
        let route = Arc::new(Mutex::new(Route { ports: vec![first_port], ..Route::default() }));
        let shared = (route.clone(), silenced.clone());
        let listener = Listener::start(move |mut client| {
            let (mut silenced, mut route) = (shared.1.subscribe(), shared.0.lock().unwrap());
            let (port, delay) = (route.ports.first().copied(), route.delay);
            route.ports.rotate_left(usize::from(port.is_some()));
            async move {
                tokio::time::sleep(delay).await;
                if let Some(port) = port {
                    let Ok(mut server) = TcpStream::connect(("127.0.0.1", port)).await else { return };
                    server.set_nodelay(true).unwrap();
                    tokio::select! {
                        _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return,
                        _ = silenced.changed() => {}
                    }
                }
                tokio::io::copy(&mut client, &mut tokio::io::sink()).await.ok();
            }
        });
        Self { listener, database: database.to_owned(), first_port, route, silenced }
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@{}/{}", self.listener.address, self.database)
    }

    /// Open connections stay where they are, as when a name moves.
    pub fn point_to(&self, ports: &[u16]) {
        self.route.lock().unwrap().ports = ports.to_vec();
    }

    pub fn delay_connections(&self, delay: Duration) {
        self.route.lock().unwrap().delay = delay;
    }

    /// Like a firewall: open connections never answer or close again.
    pub fn forget_connections(&self) {
        self.silenced.send_replace(());
    }

    /// Like a server that has lost power.
    pub fn go_silent(&self) {
        self.point_to(&[]);
        self.forget_connections();
    }

    /// Only new connections work.
    pub fn come_back(&self) {
        self.point_to(&[self.first_port]);
    }
}
