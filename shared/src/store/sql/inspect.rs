//! What the database says of its own health and settings.

use super::gate::TABLES;
use std::time::Duration;

use super::database::Pools;
use super::{Database, Engine, Result, postgres};
use crate::base::time::Time;
use crate::domain::operator::doctor::Finding;

/// Holds back the removal of dead rows.
pub struct Snapshot {
    /// The oldest transaction id that is still needed.
    pub horizon: i64,
    /// When its holder began, if payhook's role may see that.
    pub since: Option<Time>,
}

/// Each selects a row if something is wrong. `{}` in the text stands for the row's `found`.
const CHECKS: [(bool, &str, &str, &str); 6] = [
    (
        true,
        "SELECT current_setting('server_encoding') AS found WHERE current_setting('server_encoding') NOT IN ('UTF8', 'SQL_ASCII')",
        "its encoding is {}, so an event with other characters cannot be stored",
        "move payhook to a database made with ENCODING 'UTF8'",
    ),
    (
        true,
        "SELECT string_agg(name, ', ') AS found FROM unnest(string_to_array($1, ' ')) AS name
         WHERE NOT (SELECT bool_and(has_table_privilege(to_regclass(name), needed))
            FROM unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS needed) HAVING count(*) > 0",
        "payhook's role lacks rights on {}",
        "GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA its schema TO that role, after each migration",
    ),
    (
        true,
        "SELECT string_agg(name, ', ') AS found FROM unnest(string_to_array($1, ' ')) AS name
         WHERE row_security_active(to_regclass(name)) HAVING count(*) > 0",
        "row security hides rows of {} from payhook",
        "disable it on payhook's tables, or give its role BYPASSRLS",
    ),
    (
        false,
        "SELECT '' AS found WHERE current_setting('autovacuum') = 'off' OR current_setting('track_counts') = 'off'",
        "autovacuum is off, so the queue's dead rows pile up",
        "turn on autovacuum and track_counts",
    ),
    (
        false,
        "SELECT current_setting('server_version') AS found WHERE CAST(current_setting('server_version_num') AS INT) < 140000",
        "PostgreSQL {} is older than payhook supports",
        "upgrade to 14 or later",
    ),
    (
        false,
        "SELECT string_agg(CAST(nspname AS TEXT), ' and ') AS found FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
         WHERE relname = 'payhook_migrations' AND has_table_privilege(c.oid, 'SELECT') HAVING count(*) > 1",
        "it holds an installation in each of the schemas {}, and payhook uses the first on its search path",
        "if one was made by mistake, move its outbox rows and drop it",
    ),
];

impl Database {
    /// The settings that payhook relies on and cannot set itself, where they are wrong. It must be migrated.
    pub async fn setting_faults(&self) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        if self.engine() == Engine::Sqlite {
            return Ok(findings);
        }
        if self.query("SELECT 1 WHERE current_setting('fsync') = 'off'").optional(self).await?.is_some() {
            let text = "commits do not wait for the disk, so a power cut can lose accepted events";
            findings.push(Finding::warn("database", text, "turn on fsync"));
        }
        for (fails, sql, text, fix) in CHECKS {
            let query = if sql.contains("$1") { self.query(sql).bind(TABLES) } else { self.query(sql) };
            if let Some(row) = query.optional(self).await? {
                let make = if fails { Finding::fail } else { Finding::warn };
                findings.push(make("database", text.replace("{}", row.get("found")?), fix));
            }
        }
        Ok(findings)
    }

    /// Why a write would fail or hang, as far as can be told without one.
    pub(crate) async fn write_fault(&self) -> Result<Option<String>> {
        if let Pools::Sqlite(pool) = &self.readers {
            // With fewer pages that pruning has freed, not even one small commit may fit.
            let free_pages = self.query("SELECT 1 FROM pragma_freelist_count WHERE freelist_count >= 64");
            let is_full = pool.is_full(free_pages.optional(self).await?.is_some());
            return Ok(is_full.then(|| "its disk is full; add space, or set or shorten --retention-days".to_owned()));
        }
        let mut tx = self.readers.begin(postgres::BEGIN, &self.cipher).await?;
        let stuck = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query_start < clock_timestamp() - interval '3 s'";
        if tx.query(stuck).optional(&mut tx).await?.is_some() {
            return Ok(Some("commits wait for a synchronous standby that does not answer".to_owned()));
        }
        // A server close to wraparound gives out no transaction id.
        match tx.run_script("DELETE FROM lane_wakeups WHERE FALSE; SELECT txid_current()").await {
            Err(error) if error.is_servers_answer() => Ok(Some(error.to_string())),
            other => other.map(|()| None),
        }
    }

    /// The oldest that a session, a standby or a prepared transaction holds on this database.
    pub(crate) async fn oldest_snapshot(&self) -> Result<Option<Snapshot>> {
        const YOUNG: Duration = Duration::from_secs(1);
        if self.engine() == Engine::Sqlite {
            return Ok(None);
        }
        let sql = format!(
            "SELECT CAST(CAST(held AS TEXT) AS BIGINT) AS horizon, CAST(extract(epoch FROM since) * 1000 AS BIGINT) AS since FROM (
                SELECT unnest(ARRAY[backend_xmin, backend_xid]) AS held, xact_start AS since FROM pg_stat_activity
                    WHERE (datname = current_database() OR datname IS NULL) AND pid <> pg_backend_pid()
                        AND backend_type IS DISTINCT FROM 'autovacuum worker'
                UNION ALL SELECT xmin, NULL FROM pg_replication_slots
                UNION ALL SELECT transaction, prepared FROM pg_prepared_xacts WHERE database = current_database()
            ) AS holders WHERE held IS NOT NULL
                AND coalesce(since < clock_timestamp() - interval '{} s', age(held) > 0) ORDER BY age(held) DESC, since LIMIT 1",
            YOUNG.as_secs()
        );
        let read = |row: &super::Row| Ok(Snapshot { horizon: row.get("horizon")?, since: row.optional_time("since")? });
        Ok(self.query(sql).map(self, read).await?.pop())
    }
}
