//! The state of the whole installation, for metrics and `payhook doctor`.

use std::time::Duration;

use super::Store;
use super::sql::{Database, Result};
use crate::key::Scope;
use crate::time::Period;

#[derive(Debug, Clone, Copy)]
pub struct Overview {
    pub backlog: i64,
    /// Zero if nothing is due.
    pub oldest_due: Duration,
    pub dispatchers: i64,
    pub failing_webhooks: i64,
    pub rejected_outbox_rows: i64,
    pub erasures: i64,
}

#[derive(Debug, Clone, Copy)]
pub struct Storage {
    pub bytes: u64,
    /// Whether a commit waits for the disk.
    pub durable: bool,
}

impl Store {
    pub async fn overview(&self) -> Result<Overview> {
        let stats = self.stats(&Scope::All, None, Period { since: Some(self.clock.now()), until: None }).await?;
        let sql = "SELECT (SELECT count(*) FROM dispatchers WHERE lease_until > $1) AS dispatchers,
            (SELECT count(*) FROM webhook_health WHERE failing) AS failing,
            (SELECT count(*) FROM payhook_outbox_rejected) AS rejected,
            (SELECT count(*) FROM merchant_erasures) AS erasures";
        let row = self.db.query(sql).bind(self.clock.lease_now()).one(&self.db).await?;
        Ok(Overview {
            backlog: stats.backlog,
            oldest_due: Duration::from_secs_f64(stats.oldest_due_seconds.unwrap_or_default()),
            dispatchers: row.get("dispatchers")?,
            failing_webhooks: row.get("failing")?,
            rejected_outbox_rows: row.get("rejected")?,
            erasures: row.get("erasures")?,
        })
    }
}

impl Database {
    pub async fn storage(&self) -> Result<Storage> {
        let sql = self.engine().pick(
            "SELECT page_count * page_size AS bytes, synchronous >= 2 AS durable
             FROM pragma_page_count, pragma_page_size, pragma_synchronous",
            "SELECT pg_database_size(current_database()) AS bytes,
                current_setting('fsync') = 'on' AND current_setting('synchronous_commit') <> 'off' AS durable",
        );
        let row = self.query(sql).one(self).await?;
        Ok(Storage { bytes: row.number("bytes")?, durable: row.get("durable")? })
    }

    /// The names of the providers that webhooks use.
    pub async fn providers_in_use(&self) -> Result<Vec<String>> {
        let query = self.query("SELECT DISTINCT provider FROM webhooks WHERE status <> 'deleted'");
        query.map(self, |row| row.get("provider")).await
    }
}
