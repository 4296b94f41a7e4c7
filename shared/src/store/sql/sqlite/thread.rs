//! Where SQLite's calls block. On a busy machine a trip to another thread and back takes longer than most statements,
//! and the write lock is held meanwhile. So tasks that write often run on one thread that calls SQLite in place.

use std::cell::Cell;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::store::sql::{Result, StoreError};

thread_local! {
    static MAY_BLOCK: Cell<bool> = const { Cell::new(false) };
}

tokio::task_local! {
    static IN_BACKGROUND: ();
}

/// Runs work whose reads are to keep off the writing thread, since publishing would wait for them.
pub async fn in_background<T>(work: impl Future<Output = T>) -> T {
    IN_BACKGROUND.scope((), work).await
}

/// Ends when dropped.
pub struct WritingThread {
    pub runtime: Handle,
    _stop: DropGuard,
}

impl WritingThread {
    pub fn start() -> Result<WritingThread> {
        let failed = |error| StoreError::Setup(format!("cannot start a thread for SQLite: {error}"));
        let (runtime, stop) =
            (Builder::new_current_thread().enable_all().build().map_err(failed)?, CancellationToken::new());
        let thread = WritingThread { runtime: runtime.handle().clone(), _stop: stop.clone().drop_guard() };
        let run = move || {
            MAY_BLOCK.set(true);
            runtime.block_on(stop.cancelled());
        };
        std::thread::Builder::new().name("sqlite-writer".into()).spawn(run).map_err(failed)?;
        Ok(thread)
    }
}

pub async fn blocking<T: Send + 'static>(only_reads: bool, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    if MAY_BLOCK.get() && !(only_reads && IN_BACKGROUND.try_with(|()| ()).is_ok()) {
        return Ok(work());
    }
    tokio::task::spawn_blocking(work).await.map_err(|error| sqlx::Error::Io(error.into()).into())
}
