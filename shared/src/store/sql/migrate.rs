//! Applies migrations in one locked transaction, so that processes may start together, even through a pooler.

use super::{Database, Lock, Result, StoreError};

pub(super) const FORMAT_VERSION: &str = "SELECT coalesce(max(version), 0) AS version FROM payhook_migrations";

/// The `n`th migration of the list makes format version `n`.
#[derive(Debug, Clone, Copy)]
pub struct Migration {
    pub sqlite: &'static str,
    pub postgres: &'static str,
}

impl Database {
    /// 0 if it has never been migrated. Changes nothing.
    pub async fn format_version(&self) -> Result<usize> {
        let table = self.engine().pick(
            "SELECT 1 FROM sqlite_schema WHERE name = 'payhook_migrations'",
            "SELECT 1 WHERE to_regclass('payhook_migrations') IS NOT NULL",
        );
        if self.query(table).optional(self).await?.is_none() {
            return Ok(0);
        }
        self.query(FORMAT_VERSION).one(self).await?.number("version")
    }

    /// Gives the number of migrations applied.
    pub async fn migrate(&self, migrations: &[Migration]) -> Result<usize> {
        let mut tx = self.write().await?;
        tx.take_time().await?;
        tx.lock(Lock::Migrations).await?;
        tx.run_script("CREATE TABLE IF NOT EXISTS payhook_migrations (version BIGINT PRIMARY KEY)").await?;
        let found = tx.query(FORMAT_VERSION).one(&mut tx).await?;
        let (found, known): (usize, usize) = (found.number("version")?, migrations.len());
        if found > known {
            return Err(StoreError::Setup(format!(
                "the database has format version {found}, newer than this payhook's {known}; upgrade payhook"
            )));
        }
        for (index, migration) in migrations.iter().enumerate().skip(found) {
            tx.run_script(self.engine().pick(migration.sqlite, migration.postgres)).await?;
            tx.query("INSERT INTO payhook_migrations (version) VALUES ($1)").bind(index + 1).execute(&mut tx).await?;
        }
        tx.commit().await?;
        Ok(known - found)
    }
}
