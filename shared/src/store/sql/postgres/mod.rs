//! Pools of connections to PostgreSQL, direct or through a transaction pooler.

mod explain;
mod lent;
mod server;
mod session;
mod url;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use deadpool::managed::{Manager, Metrics, Pool, RecycleError, RecycleResult};
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query as Statement;
use sqlx::{AssertSqlSafe, PgConnection, Postgres};

pub(super) use self::explain::name_of;
pub(super) use self::lent::Lent;
use self::lent::State;
pub(super) use self::server::Server;
pub(super) use self::session::LIFT_LIMITS;
pub(super) use self::url::parse;
use super::error::within;
use super::{Engine, Result, StoreError, pool};

pub(super) const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

/// For getting a connection, which may mean checking one and opening another.
const LEND_PATIENCE: Duration = Duration::from_secs(7);
const CHECK_PATIENCE: Duration = Duration::from_secs(2);

/// A connection is checked if it has been idle this long, and also every `CHECK_INTERVAL` while it is busy.
const TRUSTED: Duration = Duration::from_millis(500);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Opener {
    server: Arc<Server>,
    /// While no host accepts writes, readers make do with one that does not, so that the trouble can be seen.
    may_only_read: bool,
    /// When a check last met silence. A firewall that has dropped one idle connection has dropped them all.
    silence: Arc<Mutex<Option<Instant>>>,
}

pub(super) struct Open {
    connection: PgConnection,
    can_write: bool,
    checked: Instant,
}

impl Manager for Opener {
    type Type = Open;
    type Error = StoreError;

    async fn create(&self) -> Result<Open> {
        // Boxed, or every query's future would have room for a TLS handshake.
        let (mut connection, can_write) = Box::pin(self.server.connect(self.may_only_read)).await?;
        if !self.server.behind_pooler {
            sqlx::raw_sql(AssertSqlSafe(self.server.settings.as_str())).execute(&mut connection).await?;
        }
        Ok(Open { connection, can_write, checked: Instant::now() })
    }

    async fn recycle(&self, open: &mut Open, metrics: &Metrics) -> RecycleResult<StoreError> {
        if metrics.last_used() < TRUSTED && open.checked.elapsed() < CHECK_INTERVAL {
            return Ok(());
        }
        let silence = || self.silence.lock().unwrap_or_else(PoisonError::into_inner);
        if !open.can_write || silence().is_some_and(|met| met > open.checked) {
            return Err(RecycleError::message("it is not worth checking"));
        }
        match within(CHECK_PATIENCE, Box::pin(server::read_only(&mut open.connection))).await {
            Ok(None) => open.checked = Instant::now(),
            Ok(Some(cause)) => return Err(RecycleError::message(cause)),
            Err(StoreError::TimedOut) => {
                *silence() = Some(Instant::now());
                return Err(StoreError::TimedOut.into());
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}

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
