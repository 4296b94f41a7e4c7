//! What the database says of itself.

use super::{Database, Engine, Result};
use crate::base::clock::Clock;
use crate::base::time::Time;

#[derive(Debug, Clone, Copy)]
pub struct Storage {
    pub bytes: u64,
    /// Whether a commit waits for the disk.
    pub durable: bool,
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

    pub(in crate::store) async fn now(&self) -> Result<Time> {
        let clock = Clock::default();
        self.set_clock(&clock).await.map(|()| clock.lease_now())
    }

    /// Sets the clock by the database's, if it has one of its own.
    pub(crate) async fn set_clock(&self, clock: &Clock) -> Result<()> {
        if self.engine() == Engine::Postgres {
            // Opening a connection would blur the reading, so have one ready.
            self.query("SELECT 1").one(self).await?;
            let asked = clock.lease_now();
            let query = self.query("SELECT CAST(floor(extract(epoch FROM clock_timestamp()) * 1000) AS BIGINT) AS now");
            clock.follow(query.one(self).await?.time("now")?, asked);
        }
        Ok(())
    }
}
