//! How a hint gets from one process to another.

use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};

use super::database::Pools;
use super::{Database, Result};

const CHANNEL: &str = "payhook_hints";

pub enum HintRoute {
    /// The database passes it on.
    Database(Box<Notifications>),
    /// The processes share a machine, and tell each other.
    Loopback,
    /// A transaction pooler is in the way.
    None,
}

pub struct Notifications(PgConnectOptions);

impl Notifications {
    /// Returns only when the connection is lost for good.
    pub async fn listen(&self, hear: impl Fn(&[u8])) -> Result<()> {
        let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        let mut listener = PgListener::connect_with(&pool.connect_lazy_with(self.0.clone())).await?;
        listener.listen(CHANNEL).await?;
        loop {
            hear(listener.recv().await?.payload().as_bytes());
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
            Pools::Postgres(pool) if pool.connector().behind_pooler => HintRoute::None,
            Pools::Postgres(pool) => HintRoute::Database(Notifications(pool.connector().options.clone()).into()),
        }
    }
}
