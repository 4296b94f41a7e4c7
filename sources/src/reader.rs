//! The one loop: fetch, commit, settle.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use payhook_shared::input::Rules;
use payhook_shared::store::{SourceState, Store};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use crate::address::Address;
use crate::source::Source;

const PATIENCE: Duration = Duration::from_secs(20);
const AFTER_ERROR: Duration = Duration::from_secs(1);
const REPORT_INTERVAL: Duration = Duration::from_secs(3);

pub struct Reader {
    id: Uuid,
    address: Address,
    store: Store,
    rules: Arc<Rules>,
    stop: CancellationToken,
    state: SourceState,
}

async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(PATIENCE, work).await.context("it does not answer")?
}

impl Reader {
    pub fn new(address: Address, store: Store, rules: Arc<Rules>, stop: CancellationToken) -> Reader {
        let state = SourceState { name: address.name(), lag: 0, error: None };
        Reader { id: Uuid::new_v4(), address, store, rules, stop, state }
    }

    pub async fn follow<S: Source, F: Future<Output = Result<S>>>(mut self, connect: impl Fn() -> F) {
        let stop = self.stop.clone();
        while let Some(connected) = stop.run_until_cancelled(in_time(connect())).await {
            let ended = match connected {
                Ok(mut source) => {
                    let ended = self.read(&mut source).await;
                    // Leaving a consumer group blocks.
                    let _ = timeout(PATIENCE / 4, tokio::task::spawn_blocking(move || drop(source))).await;
                    ended
                }
                Err(error) => Err(error),
            };
            if let Err(error) = ended {
                self.report(Err(error)).await;
                sleep(AFTER_ERROR).await;
            }
        }
        let _ = self.store.note_source(self.id, None).await;
    }

    /// Until the stop, or an error of the source.
    async fn read(&mut self, source: &mut impl Source) -> Result<()> {
        let mut next_report = Instant::now();
        while !self.stop.is_cancelled() {
            let mut messages = in_time(source.fetch()).await?;
            if !messages.is_empty() {
                // They are kept through an outage. Fetching them again and again could send them to a dead-letter queue.
                while let Err(error) = self.store.take_messages(&self.state.name, &mut messages, &self.rules).await {
                    self.report(Err(anyhow::Error::new(error).context("its messages cannot be stored"))).await;
                    if self.stop.run_until_cancelled(sleep(AFTER_ERROR)).await.is_none() {
                        return Ok(());
                    }
                }
                in_time(source.settle())
                    .await
                    .context("its messages are stored, but cannot be deleted or acknowledged")?;
            }
            if Instant::now() >= next_report {
                self.report(in_time(source.lag()).await).await;
                next_report = Instant::now() + REPORT_INTERVAL;
            }
        }
        Ok(())
    }

    async fn report(&mut self, lag: Result<i64>) {
        let (source, error) = (&self.state.name, lag.as_ref().err().map(|error| self.address.describe(error)));
        match &error {
            _ if error == self.state.error => {}
            Some(error) => tracing::warn!(source, error, "cannot read a source; trying again"),
            None => tracing::info!(source, "reading a source again"),
        }
        (self.state.lag, self.state.error) = (lag.unwrap_or(self.state.lag), error);
        // If the database is away, other signs show that.
        let _ = self.store.note_source(self.id, Some(&self.state)).await;
    }
}
