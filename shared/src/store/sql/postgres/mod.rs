//! Pools of connections to PostgreSQL, direct or through a transaction pooler.

mod explain;
mod lent;
mod opener;
mod server;
mod session;
mod url;

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::Pool;
use sqlx::Postgres;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query as Statement;

pub(super) use self::explain::name_of;
pub(super) use self::lent::Lent;
use self::lent::State;
use self::opener::Opener;
pub(super) use self::server::Server;
pub(super) use self::session::LIFT_LIMITS;
pub(super) use self::url::parse;
use super::error::within;
use super::{Engine, Result, pool};

pub(super) const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

/// For getting a connection, which may mean checking one and opening another.
const LEND_PATIENCE: Duration = Duration::from_secs(7);

#[derive(Clone)]
pub(super) struct PostgresPool {
    pool: Pool<Opener>,
    /// Through which to see what has become of a statement that was given up on.
    readers: Pool<Opener>,
}

impl PostgresPool {
    pub fn readers(server: Server, size: u32) -> Result<PostgresPool> {
        let pool = pool::new(Opener { server: server.into(), may_only_read: true, silence: Arc::default() }, size)?;
        Ok(PostgresPool { readers: pool.clone(), pool })
    }

    pub fn writers(&self, size: u32) -> Result<PostgresPool> {
        let Opener { server, silence, .. } = self.pool.manager();
        let opener = Opener { server: server.clone(), may_only_read: false, silence: silence.clone() };
        Ok(PostgresPool { pool: pool::new(opener, size)?, readers: self.readers.clone() })
    }

    pub fn server(&self) -> &Arc<Server> {
        &self.pool.manager().server
    }

    pub fn capacity(&self) -> usize {
        self.pool.status().max_size
    }

    pub fn close(&self) {
        self.pool.close();
    }

    async fn lend(&self, state: State) -> Result<Lent> {
        Ok(Lent::new(within(LEND_PATIENCE, pool::lend(&self.pool)).await?, self.readers.clone(), state))
    }

    pub async fn begin(&self, begin: &str) -> Result<Lent> {
        let (mut lent, server) = (self.lend(State::InTransaction).await?, self.server());
        let settings = if server.behind_pooler { &server.settings } else { "" };
        within(Engine::Postgres.patience(), lent.run_script(&format!("{begin};{settings}"))).await.map(|()| lent)
    }

    /// Runs a statement that is its own transaction.
    pub async fn fetch(&self, statement: Statement<'_, Postgres, PgArguments>) -> Result<Vec<PgRow>> {
        // Only a transaction keeps a pooler from moving us to another server between Parse and Bind.
        let mut lent = match self.server().behind_pooler {
            true => self.begin(BEGIN).await?,
            false => self.lend(State::InStatement).await?,
        };
        let rows = within(Engine::Postgres.patience(), lent.fetch(statement)).await?;
        within(Engine::Postgres.patience(), lent.commit()).await.map(|()| rows)
    }
}
