//! Finding the server that accepts writes, and at the start what stands in front of it and where the tables are.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgConnection, Row};

use super::url::Address;
use super::{explain, session};
use crate::store::sql::error::within;
use crate::store::sql::{Pooler, Result, StoreError};

/// For opening one connection: to a lone host, and to one of several.
const CONNECT_PATIENCE: [Duration; 2] = [Duration::from_secs(20), Duration::from_secs(3)];
const PROBE_PATIENCE: Duration = Duration::from_secs(60);

pub struct Server {
    hosts: Vec<PgConnectOptions>,
    connect_timeout: Duration,
    /// The index of the host that last accepted writes.
    current: AtomicUsize,
    /// A transaction pooler shares the server's sessions, so nothing may be left on one.
    pub behind_pooler: bool,
    /// For each session or, behind a pooler, each transaction.
    pub settings: String,
}

/// Why the connection cannot write, if so.
pub async fn read_only(connection: &mut PgConnection) -> sqlx::Result<Option<&'static str>> {
    let state = "SELECT pg_is_in_recovery(), current_setting('transaction_read_only') = 'on'";
    let row = sqlx::raw_sql(state).fetch_one(connection).await?;
    Ok(match (row.try_get(0)?, row.try_get(1)?) {
        (true, _) => Some("it is a standby; point the URL at the primary, or list every host in it"),
        (_, true) => Some("it is read-only; turn default_transaction_read_only off for payhook's role"),
        _ => None,
    })
}

/// As libpq does, `prefer` goes on without TLS where pg_hba.conf turns a connection with it away.
async fn open(host: &PgConnectOptions) -> sqlx::Result<PgConnection> {
    let is_turned_away = |error: &sqlx::Error| {
        error.as_database_error().and_then(|error| error.code()).is_some_and(|code| code == "28000")
    };
    match host.connect().await {
        Err(first) if matches!(host.get_ssl_mode(), PgSslMode::Prefer) && is_turned_away(&first) => {
            let plain = host.clone().ssl_mode(PgSslMode::Disable).connect().await;
            plain.map_err(|second| if is_turned_away(&second) { first } else { second })
        }
        opened => opened,
    }
}

impl Server {
    pub async fn probe(address: Address, pooler: Pooler) -> Result<Server> {
        let Address { hosts, connect_timeout, search_path } = address;
        let connect_timeout = connect_timeout.unwrap_or(CONNECT_PATIENCE[usize::from(hosts.len() > 1)]);
        let hosts = hosts.into_iter().map(|host| host.statement_cache_capacity(200)).collect();
        let mut server =
            Server { hosts, connect_timeout, current: 0.into(), behind_pooler: false, settings: String::new() };
        let (mut connection, _) = server.connect(true).await?;
        let (version, search_path) =
            within(PROBE_PATIENCE, settle_schema(&mut connection, search_path.as_deref())).await?;
        server.behind_pooler = match pooler {
            Pooler::Auto => within(PROBE_PATIENCE, server.shares_sessions(connection)).await?,
            chosen => connection.close().await.map(|()| chosen == Pooler::Transaction)?,
        };
        if server.behind_pooler {
            tracing::info!("the database is behind a transaction pooler: polling, and preparing no statements");
        }
        server.settings = session::settings(server.behind_pooler, version, Some(&search_path));
        Ok(server)
    }

    pub fn host(&self) -> &PgConnectOptions {
        &self.hosts[self.current.load(Relaxed)]
    }

    /// Also gives whether the connection can write, which it can unless none could and `may_only_read`.
    pub async fn connect(&self, may_only_read: bool) -> Result<(PgConnection, bool)> {
        let (first, mut failures, mut reader) = (self.current.load(Relaxed), Vec::new(), None);
        for index in (first..self.hosts.len()).chain(0..first) {
            let host = &self.hosts[index];
            let opening = async {
                let mut connection = open(host).await?;
                read_only(&mut connection).await.map(|cause| (connection, cause))
            };
            match within(self.connect_timeout, opening).await {
                Ok((connection, None)) => {
                    self.current.store(index, Relaxed);
                    return Ok((connection, true));
                }
                Ok((connection, Some(cause))) => {
                    failures.push(format!("{}: {cause}", explain::name_of(host)));
                    reader = reader.or(Some(connection));
                }
                Err(error) => {
                    // The next caller need not wait for this host again, even if this one gives up first.
                    let _ = self.current.compare_exchange(index, (index + 1) % self.hosts.len(), Relaxed, Relaxed);
                    failures.push(explain::failure(host, &error));
                }
            }
        }
        let reader = reader.filter(|_| may_only_read).map(|connection| (connection, false));
        reader.ok_or_else(|| StoreError::Setup(failures.join("; ")))
    }

    /// Each direct connection has a server process of its own for life. Behind poolers, connections swap processes
    /// or inherit them, and of six some must, even if each goes to another of five poolers.
    async fn shares_sessions(&self, first: PgConnection) -> Result<bool> {
        let (mut first, mut earlier) = (Some(first), HashSet::<i32>::new());
        for _ in 0..3 {
            let open = |ready: Option<PgConnection>| async move {
                match ready {
                    Some(connection) => Ok(connection),
                    None => self.connect(true).await.map(|(connection, _)| connection),
                }
            };
            let mut connections: [PgConnection; 2] = tokio::try_join!(open(first.take()), open(None))?.into();
            let mut seen = [HashSet::<i32>::new(), HashSet::new()];
            // In pairs, as strict turns could fall in step with a pooler that goes round its connections.
            for turn in [0, 0, 1, 1] {
                let process = sqlx::raw_sql("SELECT pg_backend_pid()").fetch_one(&mut connections[turn]).await?;
                seen[turn].insert(process.try_get(0)?);
            }
            for connection in connections {
                connection.close().await?;
            }
            if seen.iter().any(|processes| processes.len() > 1)
                || !seen.iter().flatten().all(|pid| earlier.insert(*pid))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Gives the server's version, and a search path that starts where the tables are, so that a schema made later
/// cannot come before them.
async fn settle_schema(connection: &mut PgConnection, asked: Option<&str>) -> Result<(u32, String)> {
    let set = asked
        .map(|path| format!("SELECT 1 WHERE set_config('search_path', {}, true) IS NULL;", session::literal(path)));
    // One script is one transaction, so the path does not outlast it.
    let script = format!(
        "{} WITH found AS (SELECT nspname, array_position(current_schemas(false), nspname) AS place
            FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE relname = 'payhook_migrations' AND relkind = 'r'
                AND (nspname = ANY(current_schemas(false)) OR has_table_privilege(c.oid, 'SELECT')))
        SELECT CAST(current_setting('server_version_num') AS INT), current_setting('search_path'),
            (SELECT quote_ident(nspname) FROM found WHERE place IS NOT NULL ORDER BY place LIMIT 1),
            (SELECT quote_ident(min(CAST(nspname AS TEXT))) FROM found), quote_ident(current_schema())",
        set.unwrap_or_default()
    );
    let row = sqlx::raw_sql(AssertSqlSafe(script)).fetch_one(connection).await?;
    let (version, path): (i32, String) = (row.try_get(0)?, row.try_get(1)?);
    let schema = match [row.try_get::<Option<String>, _>(2)?, row.try_get(3)?, row.try_get(4)?] {
        [Some(schema), ..] | [None, None, Some(schema)] => schema,
        [None, Some(elsewhere), _] => {
            return Err(StoreError::Setup(format!(
                "payhook's tables are in the schema {elsewhere}, which is not on the search path ({path}) or which this \
                 role may not use; put it there. For a second, empty installation, first run \
                 CREATE TABLE ITS_SCHEMA.payhook_migrations (version BIGINT PRIMARY KEY)"
            )));
        }
        [None, None, None] => {
            return Err(StoreError::Setup(format!(
                "no schema on the search path ({path}) exists for this role; run CREATE SCHEMA NAME AUTHORIZATION ROLE \
                 for one of them, or GRANT USAGE, CREATE ON SCHEMA public TO ROLE"
            )));
        }
    };
    Ok((version.unsigned_abs(), format!("{schema}, {path}")))
}
