//! Connections to PostgreSQL, direct or through a transaction pooler.

use std::collections::HashSet;
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, Object, Pool, RecycleResult};
use sqlx::postgres::{PgArguments, PgConnectOptions, PgRow};
use sqlx::query::Query as Statement;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgConnection, Postgres, Row as _};

use super::error::within;
use super::{Engine, Result, pool};

/// For getting a connection, and for rolling one back.
const BRIEF: Duration = Duration::from_secs(2);

/// A connection that was last lent longer ago than this is checked first.
const TRUSTED: Duration = Duration::from_millis(500);

const SETTINGS: [&str; 10] = [
    // The queue swings between empty and millions of rows faster than its statistics follow. Every query has an
    // index made for it, so one plan that uses it is always right.
    "enable_seqscan = off",
    "enable_bitmapscan = off",
    "enable_mergejoin = off",
    "enable_hashjoin = off",
    "enable_material = off",
    "enable_sort = off",
    "plan_cache_mode = force_generic_plan",
    "jit = off",
    // A frozen process must not keep its locks.
    "idle_in_transaction_session_timeout = '5s'",
    // Shorter than our patience, so that a statement we have given up on does not wait on and commit later.
    "lock_timeout = '6s'",
];

/// The statements that set up a session or, if `local`, one transaction.
fn settings(local: bool) -> String {
    let scope = if local { "LOCAL" } else { "SESSION" };
    // Any other level waits for the disk too, and may be the operator's choice about replicas.
    let durable = format!("SELECT set_config('synchronous_commit', 'on', {local})");
    SETTINGS.map(|setting| format!("SET {scope} {setting}; ")).concat()
        + &format!("{durable} WHERE current_setting('synchronous_commit') = 'off'")
}

#[derive(Clone)]
pub(super) struct Connector {
    pub options: PgConnectOptions,
    /// A transaction pooler shares the server's sessions, so nothing may be left on one.
    pub behind_pooler: bool,
}

impl Connector {
    pub async fn probe(options: PgConnectOptions) -> Result<Connector> {
        // PgBouncer refuses extra_float_digits at start-up, and no float is stored.
        let options = options.extra_float_digits(None).application_name("payhook").disable_statement_logging();
        let behind_pooler = within(Engine::Postgres.patience(), shares_sessions(&options)).await?;
        if behind_pooler {
            tracing::info!("the database is behind a transaction pooler: polling, and preparing no statements");
        }
        Ok(Connector { options: options.statement_cache_capacity(200), behind_pooler })
    }
}

impl Manager for Connector {
    type Type = PgConnection;
    type Error = sqlx::Error;

    async fn create(&self) -> sqlx::Result<PgConnection> {
        let mut connection = self.options.connect().await?;
        if !self.behind_pooler {
            sqlx::raw_sql(AssertSqlSafe(settings(false))).execute(&mut connection).await?;
        }
        Ok(connection)
    }

    async fn recycle(&self, connection: &mut PgConnection, metrics: &Metrics) -> RecycleResult<sqlx::Error> {
        if metrics.last_used() > TRUSTED {
            connection.ping().await?;
        }
        Ok(())
    }
}

#[derive(Clone)]
pub(super) struct PostgresPool(Pool<Connector>);

impl PostgresPool {
    pub fn new(connector: Connector, size: u32) -> Result<PostgresPool> {
        pool::new(connector, size).map(PostgresPool)
    }

    pub fn connector(&self) -> &Connector {
        self.0.manager()
    }

    pub fn size(&self) -> usize {
        self.0.status().max_size
    }

    pub fn close(&self) {
        self.0.close();
    }

    async fn lend(&self, state: State) -> Result<Lent> {
        let connection = within(BRIEF, pool::lend(&self.0));
        Ok(Lent { connection: Some(connection.await?), prepares: !self.connector().behind_pooler, state })
    }

    pub async fn begin(&self, begin: &str) -> Result<Lent> {
        let mut lent = self.lend(State::InTransaction).await?;
        let settings = if self.connector().behind_pooler { settings(true) } else { String::new() };
        within(Engine::Postgres.patience(), lent.run_script(&format!("{begin};{settings}"))).await.map(|()| lent)
    }

    /// Runs a statement that is its own transaction.
    pub async fn fetch(&self, statement: Statement<'_, Postgres, PgArguments>) -> Result<Vec<PgRow>> {
        // Only a transaction keeps a pooler from moving us to another server between Parse and Bind.
        let mut lent = match self.connector().behind_pooler {
            true => self.begin("BEGIN").await?,
            false => self.lend(State::InStatement).await?,
        };
        let rows = within(Engine::Postgres.patience(), lent.fetch(statement)).await?;
        within(Engine::Postgres.patience(), lent.commit()).await.map(|()| rows)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    InStatement,
    InTransaction,
    Settled,
}

/// A connection that goes back to its pool only once it is known to be ready for the next caller.
pub(super) struct Lent {
    connection: Option<Object<Connector>>,
    prepares: bool,
    state: State,
}

impl Lent {
    pub fn connection(&mut self) -> sqlx::Result<&mut PgConnection> {
        self.connection.as_deref_mut().ok_or(sqlx::Error::PoolClosed)
    }

    pub async fn run_script(&mut self, script: &str) -> sqlx::Result<()> {
        sqlx::raw_sql(AssertSqlSafe(script)).execute(self.connection()?).await.map(drop)
    }

    pub async fn fetch(&mut self, statement: Statement<'_, Postgres, PgArguments>) -> sqlx::Result<Vec<PgRow>> {
        statement.persistent(self.prepares).fetch_all(self.connection()?).await
    }

    pub async fn execute(&mut self, statement: Statement<'_, Postgres, PgArguments>) -> sqlx::Result<u64> {
        Ok(statement.persistent(self.prepares).execute(self.connection()?).await?.rows_affected())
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
        let Some(mut connection) = self.connection.take() else { return };
        match (self.state, tokio::runtime::Handle::try_current()) {
            (State::Settled, _) => {}
            (State::InTransaction, Ok(runtime)) => drop(runtime.spawn(async move {
                if within(BRIEF, sqlx::raw_sql("ROLLBACK").execute(&mut *connection)).await.is_err() {
                    drop(Object::take(connection));
                }
            })),
            _ => drop(Object::take(connection)),
        }
    }
}

/// Two direct connections each keep a server process of their own. Behind a transaction pooler they share or swap.
async fn shares_sessions(options: &PgConnectOptions) -> sqlx::Result<bool> {
    let mut connections = [options.connect().await?, options.connect().await?];
    let mut seen = [HashSet::<i32>::new(), HashSet::new()];
    // In pairs, as strict turns could fall in step with a pooler that goes round its connections.
    for turn in [0, 0, 1, 1].repeat(4) {
        seen[turn]
            .insert(sqlx::raw_sql("SELECT pg_backend_pid()").fetch_one(&mut connections[turn]).await?.try_get(0)?);
    }
    for connection in connections {
        connection.close().await?;
    }
    Ok(seen[0] == seen[1] || seen.iter().any(|processes| processes.len() > 1))
}
