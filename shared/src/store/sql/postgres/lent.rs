//! A connection that goes back to its pool only once it is known to be ready for the next caller.

use std::time::{Duration, Instant};

use deadpool::managed::{Object, Pool};
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query as Statement;
use sqlx::{AssertSqlSafe, PgConnection, Postgres, Row};

use super::opener::Opener;
use crate::store::sql::error::within;
use crate::store::sql::{Result, pool};

/// Between looks at a statement that was given up on, and for one look.
const WATCH_INTERVAL: Duration = Duration::from_secs(2);
const WATCH_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    InStatement,
    InTransaction,
    Settled,
}

pub struct Lent {
    open: Option<Object<Opener>>,
    readers: Pool<Opener>,
    state: State,
}

impl Lent {
    pub(super) fn new(open: Object<Opener>, readers: Pool<Opener>, state: State) -> Lent {
        Lent { open: Some(open), readers, state }
    }

    pub fn connection(&mut self) -> sqlx::Result<&mut PgConnection> {
        self.open.as_mut().map(|open| &mut open.connection).ok_or(sqlx::Error::PoolClosed)
    }

    fn prepares(&self) -> bool {
        !self.readers.manager().server.behind_pooler
    }

    pub async fn run_script(&mut self, script: &str) -> sqlx::Result<()> {
        sqlx::raw_sql(AssertSqlSafe(script)).execute(self.connection()?).await.map(drop)
    }

    pub async fn fetch(&mut self, statement: Statement<'_, Postgres, PgArguments>) -> sqlx::Result<Vec<PgRow>> {
        statement.persistent(self.prepares()).fetch_all(self.connection()?).await
    }

    pub async fn execute(&mut self, statement: Statement<'_, Postgres, PgArguments>) -> sqlx::Result<u64> {
        Ok(statement.persistent(self.prepares()).execute(self.connection()?).await?.rows_affected())
    }

    pub async fn commit(mut self) -> sqlx::Result<()> {
        if self.state == State::InTransaction {
            self.run_script("COMMIT").await?;
        }
        self.state = State::Settled;
        Ok(())
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let Some(open) = self.open.take() else { return };
        match (self.state, tokio::runtime::Handle::try_current()) {
            (State::Settled, _) => {}
            (state, Ok(runtime)) => drop(runtime.spawn(settle(open, self.readers.clone(), state))),
            (_, Err(_)) => drop(Object::take(open)),
        }
    }
}

/// Keeps the connection's place in the pool for as long as the server works on its statement. A commit that waits
/// for a standby has no time limit, and to cancel it would show other sessions an event that a failover can lose.
async fn settle(mut open: Object<Opener>, readers: Pool<Opener>, state: State) {
    let (given_up, script) = (Instant::now(), if state == State::InTransaction { "ROLLBACK" } else { "SELECT 1" });
    let at_work = async {
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            if !within(WATCH_PATIENCE, works_since(&readers, given_up)).await.unwrap_or(false) {
                break;
            }
        }
    };
    let is_ready = tokio::select! {
        result = sqlx::raw_sql(script).execute(&mut open.connection) => result.is_ok(),
        () = at_work => false,
    };
    if !is_ready || state == State::InStatement {
        drop(Object::take(open));
    }
}

/// Whether any statement of payhook's that began before `time` still runs. Behind a pooler none can be told from another.
async fn works_since(readers: &Pool<Opener>, time: Instant) -> Result<bool> {
    let mut reader = Lent::new(pool::lend(readers).await?, readers.clone(), State::InStatement);
    let script = format!(
        "SELECT EXISTS (SELECT 1 FROM pg_stat_activity WHERE state = 'active' AND usename = session_user
            AND datname = current_database() AND application_name = current_setting('application_name')
            AND query_start < clock_timestamp() - interval '{} milliseconds')",
        time.elapsed().as_millis().saturating_sub(500)
    );
    let row = sqlx::raw_sql(AssertSqlSafe(script)).fetch_one(reader.connection()?).await?;
    reader.commit().await?;
    Ok(row.try_get(0)?)
}
