//! Getting what was erased out of the database's log, where the pages stay as they were before.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::service::context::Context;
use crate::store::sql::Result;

/// Most reads end within these, and the log cannot be emptied under one.
const TRIES: usize = 25;
const PAUSE: Duration = Duration::from_millis(20);

impl Context {
    /// Has housekeeping do it.
    pub(crate) fn scrub_soon(&self) {
        self.wants_scrub.store(true, Relaxed);
    }

    /// Does it now, unless a long read is in the way.
    pub(crate) async fn scrub_after_erasure(&self) {
        for _ in 0..TRIES {
            match self.db.empty_log().await {
                Ok(true) => return,
                Ok(false) => tokio::time::sleep(PAUSE).await,
                Err(_) => break,
            }
        }
        self.scrub_soon();
    }

    pub(crate) async fn scrub_if_wanted(&self) -> Result<()> {
        if self.wants_scrub.swap(false, Relaxed) && !self.db.empty_log().await.inspect_err(|_| self.scrub_soon())? {
            self.scrub_soon();
        }
        Ok(())
    }
}
