//! How background work takes its turns.

use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::store::sql::Result;

pub const AFTER_ERROR: Duration = Duration::from_secs(2);

/// Runs `step` for ever: again at once while it says that more is waiting, else after `interval`.
pub async fn repeat<F: Future<Output = Result<bool>>>(job: &str, interval: Duration, step: impl Fn() -> F) {
    repeat_or_when(job, interval, &Notify::new(), step).await;
}

/// As `repeat`, and `news` cuts the interval short.
pub async fn repeat_or_when<F: Future<Output = Result<bool>>>(
    job: &str,
    interval: Duration,
    news: &Notify,
    step: impl Fn() -> F,
) {
    loop {
        let _ = tokio::time::timeout(interval, news.notified()).await;
        loop {
            match step().await {
                // On SQLite the step has not had to wait, and publishing shares this thread.
                Ok(true) => tokio::task::yield_now().await,
                Ok(false) => break,
                Err(error) => {
                    tracing::warn!(%error, "could not {job}");
                    tokio::time::sleep(AFTER_ERROR).await;
                    break;
                }
            }
        }
    }
}

/// Rests for as long as the step took, so that a long job leaves the database to publishing half of the time.
pub async fn gently<T>(step: impl Future<Output = T>) -> T {
    let started = Instant::now();
    let result = step.await;
    tokio::time::sleep(started.elapsed()).await;
    result
}
