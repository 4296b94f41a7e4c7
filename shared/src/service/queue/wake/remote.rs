//! Carrying hints between processes: through the database, or as loopback datagrams to the port in each dispatcher's row.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::sync::{OnceCell, mpsc};
use tokio::time::Instant;

use super::local::{Hint, MOST_WEBHOOKS};
use crate::service::context::Context;
use crate::store::queue::leases;
use crate::store::sql::{HintRoute, Result};

/// Each webhook in a hint costs a dispatcher a read, so after a hint about many the next ones gather for longer.
const BUSY_WEBHOOKS: usize = 8;
const GAP_FOR_A_WEBHOOK: Duration = Duration::from_micros(300);
const LONGEST_GAP: Duration = Duration::from_millis(30);
const AFTER_ERROR: Duration = Duration::from_secs(1);
const PORTS_KEPT: Duration = Duration::from_millis(500);

pub async fn listen(context: Arc<Context>) {
    match context.db.hint_route() {
        HintRoute::Database(notifications) => {
            let listener = notifications.clone();
            tokio::spawn(async move {
                while let Err(error) = listener.listen(|message| context.signals.hear(message)).await {
                    tracing::debug!(%error, "lost the connection for hints");
                    tokio::time::sleep(AFTER_ERROR).await;
                }
            });
            // So that the first lease can name that connection's lock.
            let _ = tokio::time::timeout(AFTER_ERROR, notifications.wait_until_listening()).await;
        }
        HintRoute::Loopback => {
            if let Err(error) = listen_to_datagrams(context).await {
                tracing::warn!(%error, "cannot hear other processes' hints; polling only");
            }
        }
        HintRoute::None => {}
    }
}

async fn listen_to_datagrams(context: Arc<Context>) -> std::io::Result<()> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let port = socket.local_addr()?.port();
    context.signals.port.get_or_init(|| port);
    tokio::spawn(async move {
        let mut message = vec![0; 16 << 10];
        while let Ok(length) = socket.recv(&mut message).await {
            context.signals.hear(&message[..length]);
        }
    });
    Ok(())
}

pub async fn broadcast(context: Arc<Context>, mut hints: mpsc::Receiver<Hint>) {
    let (route, mut datagrams) = (context.db.hint_route(), Datagrams::default());
    while let Some(mut hint) = hints.recv().await {
        while let Ok(mut next) = hints.try_recv() {
            hint.changed |= next.changed;
            hint.webhooks.append(&mut next.webhooks);
        }
        hint.webhooks = hint.webhooks.into_iter().take(MOST_WEBHOOKS).collect();
        let (message, sent) = (serde_json::json!(hint).to_string(), Instant::now());
        let result = match &route {
            HintRoute::Database(notifications) => notifications.send(&context.db, message).await.map_err(Into::into),
            HintRoute::Loopback => datagrams.send(&context, &message).await,
            HintRoute::None => Ok(()),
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

#[derive(Default)]
struct Datagrams {
    socket: OnceCell<UdpSocket>,
    ports: Vec<u16>,
    ports_read_at: Option<Instant>,
}

impl Datagrams {
    async fn send(&mut self, context: &Context, message: &str) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        if self.ports_read_at.is_none_or(|read_at| read_at.elapsed() > PORTS_KEPT) {
            let read_at = Instant::now();
            self.ports = leases::hint_ports(&context.db, context.clock.lease_now()).await?;
            self.ports_read_at = Some(read_at);
        }
        let socket = self.socket.get_or_try_init(|| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))).await?;
        for port in &self.ports {
            // That dispatcher may be gone.
            let _ = socket.send_to(message.as_bytes(), (Ipv4Addr::LOCALHOST, *port)).await;
        }
        Ok(())
    }
}
