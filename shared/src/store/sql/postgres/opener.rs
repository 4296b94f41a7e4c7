//! Opening a connection, and checking one before it is used again.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use sqlx::{AssertSqlSafe, PgConnection};

use super::server::{self, Server};
use crate::store::sql::error::within;
use crate::store::sql::{Result, StoreError};

const CHECK_PATIENCE: Duration = Duration::from_secs(2);

/// A connection is checked if it has been idle this long, and also every `CHECK_INTERVAL` while it is busy.
const TRUSTED: Duration = Duration::from_millis(500);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Opener {
    pub(super) server: Arc<Server>,
    /// While no host accepts writes, readers make do with one that does not, so that the trouble can be seen.
    pub(super) may_only_read: bool,
    /// When a check last met silence. A firewall that has dropped one idle connection has dropped them all.
    pub(super) silence: Arc<Mutex<Option<Instant>>>,
}

pub(super) struct Open {
    pub(super) connection: PgConnection,
    pub(super) can_write: bool,
    pub(super) checked: Instant,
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
