//! How a hint gets from one process to another.

use std::sync::Arc;
use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};

use super::database::Pools;
use super::error::within;
use super::lock::PRESENCE;
use super::postgres::Server;
use super::presence::Presence;
use super::{Database, Engine, Result};

const CHANNEL: &str = "payhook_hints";

/// After this long with no hint the connection is tried, which also keeps a firewall from forgetting it.
const QUIET: Duration = Duration::from_secs(15);

pub enum HintRoute {
    /// The database passes it on.
    Database(Notifications),
    /// The processes share a machine, and tell each other.
    Loopback,
    /// A transaction pooler is in the way.
    None,
}

#[derive(Clone)]
pub struct Notifications(Arc<Server>, Arc<Presence>);

impl Notifications {
    /// Returns when the connection is lost, since another host may have taken over.
    pub async fn listen(&self, hear: impl Fn(&[u8])) -> Result<()> {
        self.listen_until_lost(hear).await.inspect_err(|_| self.1.is_held.send_modify(|is_held| *is_held = false))
    }

    pub async fn wait_until_listening(&self) {
        // The sender is here, and so is never gone.
        let _ = self.1.is_held.subscribe().wait_for(|is_held| *is_held).await;
    }

    async fn listen_until_lost(&self, hear: impl Fn(&[u8])) -> Result<()> {
        let patience = Engine::Postgres.patience();
        let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        let mut listener =
            within(patience, PgListener::connect_with(&pool.connect_lazy_with(self.0.host().clone()))).await?;
        listener.eager_reconnect(false);
        let hold = sqlx::query("SELECT pg_advisory_lock_shared($1, $2)").bind(PRESENCE).bind(self.1.id);
        within(patience, hold.execute(&mut listener)).await?;
        loop {
            within(patience, listener.listen(CHANNEL)).await?;
            self.1.is_held.send_replace(true);
            while let Ok(received) = tokio::time::timeout(QUIET, listener.try_recv()).await {
                hear(received?.ok_or(sqlx::Error::PoolClosed)?.payload().as_bytes());
            }
        }
    }

    pub async fn send(&self, database: &Database, message: String) -> Result<()> {
        database.query("SELECT pg_notify($1, $2)").bind(CHANNEL).bind(message).all(database).await.map(drop)
    }
}

impl Database {
    pub(crate) fn hint_route(&self) -> HintRoute {
        match &self.readers {
            Pools::Sqlite(_) => HintRoute::Loopback,
            Pools::Postgres(pool) if pool.server().behind_pooler => HintRoute::None,
            Pools::Postgres(pool) => HintRoute::Database(Notifications(pool.server().clone(), self.presence.clone())),
        }
    }
}
