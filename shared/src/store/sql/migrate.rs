//! Applies migrations in one locked transaction, so that processes may start together, even through a pooler.

use std::time::{Duration, Instant};

use super::{Database, Lock, Result, StoreError};

/// Starts a part of a migration. The rest of its line is logged.
const STEP: &str = "\n-- Step: ";
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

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

    /// Gives the number of migrations applied. With none to apply, it needs no right but to read.
    pub async fn migrate(&self, migrations: &[Migration]) -> Result<usize> {
        let applied = self.catch_up(migrations).await?;
        if applied > 0 && applied == migrations.len() {
            tracing::info!("made a new, empty installation in {}", self.name());
        }
        Ok(applied)
    }

    /// As `migrate`, without a word on a new installation, which a copy's target is not.
    pub(super) async fn catch_up(&self, migrations: &[Migration]) -> Result<usize> {
        let started = Instant::now();
        loop {
            if check_version(self.format_version().await?, migrations)? == 0 {
                return Ok(0);
            }
            match self.try_migrate(migrations).await {
                // Another process is migrating, or an old one that still runs has got in the way.
                Err(error) if (error.is_busy() || error.is_race()) && started.elapsed() < LONGEST_WAIT => {
                    tracing::info!(%error, "waiting to migrate the database");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
                result => return result,
            }
        }
    }

    async fn try_migrate(&self, migrations: &[Migration]) -> Result<usize> {
        let (mut tx, started) = (self.write().await?, Instant::now());
        tx.take_time().await?;
        tx.lock(Lock::Migrations).await?;
        tx.run_script("CREATE TABLE IF NOT EXISTS payhook_migrations (version BIGINT PRIMARY KEY)").await?;
        let found: usize = tx.query(FORMAT_VERSION).one(&mut tx).await?.number("version")?;
        let missing = check_version(found, migrations)?;
        for (version, migration) in (1_usize..).zip(migrations).skip(found) {
            let steps: Vec<&str> = self.engine().pick(migration.sqlite, migration.postgres).split(STEP).collect();
            for (number, step) in steps.iter().enumerate() {
                let (title, script) = step.split_once('\n').filter(|_| number > 0).unwrap_or(("", step));
                if found > 0 && number > 0 {
                    tracing::info!("upgrading to format {version}, step {number} of {}: {title}", steps.len() - 1);
                }
                tx.run_script(script).await?;
            }
            tx.query("INSERT INTO payhook_migrations (version) VALUES ($1)").bind(version).execute(&mut tx).await?;
        }
        tx.commit().await?;
        if found > 0 && missing > 0 {
            tracing::info!("upgraded the database in {:.1} s", started.elapsed().as_secs_f32());
        }
        Ok(missing)
    }
}

/// Gives how many migrations the database lacks.
fn check_version(found: usize, migrations: &[Migration]) -> Result<usize> {
    let known = migrations.len();
    known.checked_sub(found).ok_or_else(|| {
        StoreError::Setup(format!(
            "the database has format version {found}, newer than this payhook's {known}; upgrade payhook"
        ))
    })
}
