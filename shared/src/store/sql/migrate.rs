//! Applies migrations in one locked transaction, so that processes may start together, even through a pooler.
//!
//! After format 3 a migration has two parts. The first only expands, so the release before it goes on working. The
//! second contracts, and waits until the upgrade is finished.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Database, Lock, On, Result, StoreError, Tx};

/// Starts a part of a migration. The rest of its line is logged.
const STEP: &str = "\n-- Step: ";
/// Starts a migration's contraction.
const FINISH: &str = "\n-- Finish\n";
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const LONGEST_REST: Duration = Duration::from_secs(30);

/// The first whose release can run beside the next.
const FIRST_SHARED_FORMAT: usize = 3;

static OWN_FORMAT: AtomicUsize = AtomicUsize::new(FIRST_SHARED_FORMAT);

/// The newest format that this process knows.
pub fn own_format() -> usize {
    OWN_FORMAT.load(Relaxed)
}

pub(super) const FORMAT_VERSION: &str = "SELECT coalesce(max(version), 0) AS version FROM payhook_migrations";

/// The `n`th migration of the list makes format version `n`.
#[derive(Debug, Clone, Copy)]
pub struct Migration {
    pub sqlite: &'static str,
    pub postgres: &'static str,
}

impl Migration {
    /// The expansion and the contraction.
    fn parts(&self, db: &Database) -> (&'static str, &'static str) {
        let script = db.engine().pick(self.sqlite, self.postgres);
        script.split_once(FINISH).unwrap_or((script, ""))
    }
}

/// `version` is the database's.
async fn oldest_format(on: On<'_>, version: usize) -> Result<usize> {
    if version < FIRST_SHARED_FORMAT {
        return Ok(version);
    }
    on.query("SELECT oldest_format FROM payhook_state").one(on).await?.number("oldest_format")
}

impl Database {
    /// The oldest format whose release may run on it. Below its own while an upgrade has yet to be finished.
    pub async fn oldest_format(&self) -> Result<usize> {
        oldest_format(self.into(), self.format_version().await?).await
    }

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
        OWN_FORMAT.fetch_max(migrations.len(), Relaxed);
        let applied = self.catch_up(migrations).await?;
        if applied > 0 && applied == migrations.len() {
            tracing::info!("made a new, empty installation in {}", self.name());
        }
        Ok(applied)
    }

    /// As `migrate`, without a word on a new installation, which a copy's target is not.
    pub(super) async fn catch_up(&self, migrations: &[Migration]) -> Result<usize> {
        patiently(async || match lacking(self.into(), self.format_version().await?, migrations).await? {
            0 => Ok(0),
            _ => self.expand(migrations).await,
        })
        .await
    }

    /// Waits for any other process that migrates, and gives the format that it left.
    async fn begin_migration(&self) -> Result<(Tx, usize)> {
        let mut tx = self.write_outside_gate().await?;
        tx.take_time().await?;
        tx.lock(Lock::Migrations).await?;
        tx.run_script("CREATE TABLE IF NOT EXISTS payhook_migrations (version BIGINT PRIMARY KEY)").await?;
        let found = tx.query(FORMAT_VERSION).one(&mut tx).await?.number("version")?;
        Ok((tx, found))
    }

    async fn expand(&self, migrations: &[Migration]) -> Result<usize> {
        let ((mut tx, found), started) = (self.begin_migration().await?, Instant::now());
        let missing = lacking((&mut tx).into(), found, migrations).await?;
        if found > 0 && missing > 0 {
            tx.take_tables(&String::from_iter(migrations[found..].iter().map(|it| it.parts(self).0))).await?;
        }
        for (version, migration) in (1_usize..).zip(migrations).skip(found) {
            let steps: Vec<&str> = migration.parts(self).0.split(STEP).collect();
            for (number, step) in steps.iter().enumerate() {
                let (title, script) = step.split_once('\n').filter(|_| number > 0).unwrap_or(("", step));
                if found > 0 && number > 0 {
                    tracing::info!("upgrading to format {version}, step {number} of {}: {title}", steps.len() - 1);
                }
                tx.run_script(script).await?;
            }
            tx.query("INSERT INTO payhook_migrations (version) VALUES ($1)").bind(version).execute(&mut tx).await?;
            // There is no release to go back to.
            if found < FIRST_SHARED_FORMAT && version > FIRST_SHARED_FORMAT {
                finish(&mut tx, version, migration.parts(self).1).await?;
            }
        }
        tx.commit().await?;
        if found > 0 && missing > 0 {
            tracing::info!("upgraded the database in {:.1} s", started.elapsed().as_secs_f32());
        }
        Ok(missing)
    }

    /// Applies the contraction of the last migration, if that is open and `allow` agrees while nothing else runs.
    pub(in crate::store) async fn contract(
        &self,
        migrations: &[Migration],
        allow: impl AsyncFn(&mut Tx) -> Result<()>,
    ) -> Result<bool> {
        let (known, script) = (migrations.len(), migrations.last().map_or("", |last| last.parts(self).1));
        patiently(async || {
            let (mut tx, found) = self.begin_migration().await?;
            if oldest_format((&mut tx).into(), found).await? >= found {
                return Ok(false);
            } else if found != known {
                let refusal =
                    format!("only the release of format {found} can finish its upgrade, and this one has {known}");
                return Err(StoreError::Setup(refusal));
            }
            // Once before the tables are taken, so that a refusal holds nobody up.
            allow(&mut tx).await?;
            tx.take_tables(script).await?;
            allow(&mut tx).await?;
            finish(&mut tx, known, script).await?;
            tx.commit().await.map(|()| true)
        })
        .await
    }
}

async fn finish(tx: &mut Tx, version: usize, contraction: &str) -> Result<()> {
    tx.run_script(contraction).await?;
    tx.query("UPDATE payhook_state SET oldest_format = $1").bind(version).execute(tx).await.map(drop)
}

/// Each try holds the others up for a moment, so the tries grow rarer.
async fn patiently<T>(work: impl AsyncFn() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match work().await {
            Err(error) if (error.is_busy() || error.is_race()) && started.elapsed() < LONGEST_WAIT => {
                tracing::info!(%error, "waiting to migrate the database, whose tables another session holds");
                tokio::time::sleep((started.elapsed() / 2).clamp(Duration::from_millis(200), LONGEST_REST)).await;
            }
            result => return result,
        }
    }
}

/// How many of the migrations a database of the format `found` lacks.
async fn lacking(on: On<'_>, found: usize, migrations: &[Migration]) -> Result<usize> {
    let (known, oldest) = (migrations.len(), oldest_format(on, found).await?);
    let refusal = if oldest > known {
        format!("the database has format version {found}, newer than this payhook's {known}; upgrade payhook")
    } else if found >= FIRST_SHARED_FORMAT && known > oldest + 1 {
        let next = oldest + 1;
        format!("first upgrade to the release of format {next}, and run its `payhook migrate --finish`")
    } else {
        return Ok(known.saturating_sub(found));
    };
    Err(StoreError::Setup(refusal))
}
