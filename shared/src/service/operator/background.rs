//! How background work takes its turns.

use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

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

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;
    use crate::store::sql::StoreError;

    const INTERVAL: Duration = Duration::from_secs(10);

    /// The seconds at which a loop takes its steps in its first 35, if they come to these results and then to "no more".
    async fn steps_of(results: Vec<Result<bool>>, news: &Notify) -> Vec<u64> {
        let (start, taken, results) = (Instant::now(), RefCell::new(Vec::new()), RefCell::new(results.into_iter()));
        let step = || async {
            taken.borrow_mut().push(start.elapsed().as_secs());
            results.borrow_mut().next().unwrap_or(Ok(false))
        };
        tokio::time::timeout(Duration::from_secs(35), repeat_or_when("test", INTERVAL, news, step)).await.ok();
        taken.take()
    }

    #[tokio::test(start_paused = true)]
    async fn a_loop_rests_for_its_interval_unless_more_is_waiting() {
        assert_eq!(steps_of(vec![Ok(true), Ok(true)], &Notify::new()).await, [10, 10, 10, 20, 30]);
    }

    #[tokio::test(start_paused = true)]
    async fn an_error_delays_a_loop_and_does_not_end_it() {
        assert_eq!(steps_of(vec![Err(StoreError::Setup("away".into()))], &Notify::new()).await, [10, 22, 32]);
    }

    #[tokio::test(start_paused = true)]
    async fn news_cuts_the_interval_short() {
        let news = Notify::new();
        let tell = async {
            tokio::time::sleep(Duration::from_secs(3)).await;
            news.notify_one();
        };
        assert_eq!(tokio::join!(steps_of(Vec::new(), &news), tell).0, [3, 13, 23, 33]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_gentle_step_rests_as_long_as_it_took() {
        let start = Instant::now();
        gently(tokio::time::sleep(INTERVAL)).await;
        assert_eq!(start.elapsed(), 2 * INTERVAL);
    }
}
