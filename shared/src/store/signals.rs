//! Telling dispatchers about new work at once. All of it is a hint: polling alone finds everything.
//!
//! Within a process there is a channel. Between processes there is `NOTIFY` on PostgreSQL, and on SQLite a loopback
//! datagram to the port in each dispatcher's row.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::sql::{Engine, Result};
use super::{Job, Store};

const CHANNEL: &str = "payhook_hints";

/// Keeps a hint within `NOTIFY`'s 8,000 bytes.
const MOST_WEBHOOKS: usize = 500;

/// Each webhook in a hint costs a dispatcher a read, so after a hint about many the next ones gather for longer.
const BUSY_WEBHOOKS: usize = 8;
const GAP_FOR_A_WEBHOOK: Duration = Duration::from_micros(300);
const LONGEST_GAP: Duration = Duration::from_millis(30);
const PORTS_KEPT: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub enum Signal {
    Offer(Offer),
    /// The webhooks with these numbers may have new work.
    Work(Vec<i64>),
    /// Some webhook has a new version.
    Changed,
}

/// Deliveries that this process has just committed, so that its dispatcher need not read them back.
#[derive(Debug)]
pub struct Offer {
    /// From before the commit.
    pub began: Instant,
    /// Each with the version of the webhook that it was made for.
    pub jobs: Vec<(Job, i64)>,
    /// Webhooks that got work which is not among the jobs.
    pub unoffered: Vec<i64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Hint {
    origin: i64,
    changed: bool,
    webhooks: BTreeSet<i64>,
}

pub(super) struct Signals {
    /// Names this process.
    pub origin: i64,
    local: OnceLock<mpsc::UnboundedSender<Signal>>,
    /// This process's dispatcher is the only one, so nobody else needs telling.
    pub alone: AtomicBool,
    pub port: OnceLock<u16>,
    outgoing: mpsc::Sender<Hint>,
}

impl Signals {
    pub fn new() -> (Signals, mpsc::Receiver<Hint>) {
        let (outgoing, hints) = mpsc::channel(256);
        let origin = rand::random_range(1..i64::MAX);
        (
            Signals { origin, local: OnceLock::new(), alone: AtomicBool::new(false), port: OnceLock::new(), outgoing },
            hints,
        )
    }

    pub fn offer(&self, offer: Offer, webhooks: Vec<i64>) {
        if !webhooks.is_empty() {
            self.tell_local(Signal::Offer(offer));
            self.tell_others(&webhooks, false);
        }
    }

    pub fn announce(&self, webhooks: Vec<i64>, changed: bool) {
        if !webhooks.is_empty() {
            self.tell_others(&webhooks, changed);
            self.pass_on(webhooks, changed);
        }
    }

    fn pass_on(&self, webhooks: Vec<i64>, changed: bool) {
        if changed {
            self.tell_local(Signal::Changed);
        }
        self.tell_local(Signal::Work(webhooks));
    }

    fn tell_local(&self, signal: Signal) {
        if let Some(local) = self.local.get() {
            // The dispatcher may have stopped.
            let _ = local.send(signal);
        }
    }

    fn tell_others(&self, webhooks: &[i64], changed: bool) {
        if !self.alone.load(Relaxed) {
            let webhooks = webhooks.iter().copied().take(MOST_WEBHOOKS).collect();
            // A hint may be dropped.
            let _ = self.outgoing.try_send(Hint { origin: self.origin, changed, webhooks });
        }
    }

    fn hear(&self, message: &[u8]) {
        if let Some(hint) = serde_json::from_slice::<Hint>(message).ok().filter(|hint| hint.origin != self.origin) {
            self.pass_on(hint.webhooks.into_iter().collect(), hint.changed);
        }
    }
}

/// The dispatchers' ports on SQLite, and when they were read.
#[derive(Default)]
struct Ports(Option<(Instant, Vec<u16>)>);

impl Store {
    /// Starts listening for this process's one dispatcher.
    pub async fn signals(&self) -> mpsc::UnboundedReceiver<Signal> {
        let (sender, signals) = mpsc::unbounded_channel();
        self.signals.local.get_or_init(|| sender);
        if let Some(options) = self.db.listen_options() {
            tokio::spawn(self.clone().listen_to_postgres(options));
        } else if self.db.engine() == Engine::Sqlite {
            match UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))
                .await
                .and_then(|socket| Ok((socket.local_addr()?.port(), socket)))
            {
                Ok((port, socket)) => {
                    self.signals.port.get_or_init(|| port);
                    tokio::spawn(self.clone().listen_to_datagrams(socket));
                }
                Err(error) => tracing::warn!(%error, "cannot hear other processes' hints; polling only"),
            }
        }
        signals
    }

    async fn listen_to_postgres(self, options: PgConnectOptions) {
        let pool =
            PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None).connect_lazy_with(options);
        let listen = async || -> sqlx::Result<()> {
            let mut listener = PgListener::connect_with(&pool).await?;
            listener.listen(CHANNEL).await?;
            loop {
                self.signals.hear(listener.recv().await?.payload().as_bytes());
            }
        };
        while let Err(error) = listen().await {
            tracing::debug!(%error, "lost the connection for hints");
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn listen_to_datagrams(self, socket: UdpSocket) {
        let mut message = vec![0; 16 << 10];
        while let Ok(length) = socket.recv(&mut message).await {
            self.signals.hear(&message[..length]);
        }
    }

    pub(super) async fn broadcast_hints(self, mut hints: mpsc::Receiver<Hint>) {
        let (mut ports, socket) = (Ports::default(), tokio::sync::OnceCell::new());
        while let Some(mut hint) = hints.recv().await {
            while let Ok(mut next) = hints.try_recv() {
                hint.changed |= next.changed;
                hint.webhooks.append(&mut next.webhooks);
            }
            hint.webhooks = hint.webhooks.into_iter().take(MOST_WEBHOOKS).collect();
            let (message, sent) = (serde_json::json!(hint).to_string(), tokio::time::Instant::now());
            let result = match self.db.engine() {
                Engine::Sqlite => self.send_datagrams(&message, &mut ports, &socket).await,
                Engine::Postgres if self.db.listen_options().is_none() => Ok(()),
                Engine::Postgres => {
                    self.db.query("SELECT pg_notify($1, $2)").bind(CHANNEL).bind(message).all(&self.db).await.map(drop)
                }
            };
            if let Err(error) = result {
                tracing::debug!(%error, "could not send a hint");
            }
            if hint.webhooks.len() >= BUSY_WEBHOOKS {
                let gap = LONGEST_GAP.min(GAP_FOR_A_WEBHOOK * hint.webhooks.len() as u32);
                tokio::time::sleep_until(sent + gap).await;
            }
        }
    }

    async fn send_datagrams(
        &self,
        message: &str,
        ports: &mut Ports,
        socket: &tokio::sync::OnceCell<UdpSocket>,
    ) -> Result<()> {
        if ports.0.as_ref().is_none_or(|(read_at, _)| read_at.elapsed() > PORTS_KEPT) {
            let query =
                self.db.query("SELECT hint_port FROM dispatchers WHERE hint_port IS NOT NULL AND lease_until > $1");
            ports.0 = Some((
                Instant::now(),
                query.bind(self.clock.lease_now()).map(&self.db, |row| row.number("hint_port")).await?,
            ));
        }
        let socket =
            socket.get_or_try_init(|| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))).await.map_err(sqlx::Error::Io)?;
        for port in ports.0.iter().flat_map(|(_, ports)| ports) {
            // That dispatcher may be gone.
            let _ = socket.send_to(message.as_bytes(), (Ipv4Addr::LOCALHOST, *port)).await;
        }
        Ok(())
    }
}
