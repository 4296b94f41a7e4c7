//! Retry and replay. Both walk their range in short transactions, so memory stays flat and publishing goes on.

use uuid::Uuid;

use super::handle::Store;
use crate::base::id;
use crate::base::time::Period;
use crate::domain::route::Route;
use crate::domain::sending::Job;
use crate::domain::webhook::Webhook;
use crate::store::config::routes::unreadable_filter;
use crate::store::queue::recovery::{self, retry};
use crate::store::sql::{Lock, Result, despite_races};

impl Store {
    /// Retries one of the webhook's deliveries, whatever its outcome. Gives 0 if it has yet to be tried.
    pub async fn retry_delivery(&self, webhook: &Webhook, delivery_id: Uuid) -> Result<u64> {
        despite_races(|| async {
            let (mut tx, mut effects) = self.begin().await?;
            let retried = retry(&mut tx, webhook, &[delivery_id], &mut effects).await?;
            self.commit(tx, effects).await.map(|()| retried)
        })
        .await
    }

    /// Retries every failed and retrying delivery of the period's events, oldest first.
    pub async fn retry_period(&self, webhook: &Webhook, period: Period) -> Result<u64> {
        let ((mut after, end), mut retried) = (self.id_range(period), 0);
        while let Some((last, count)) = despite_races(|| self.retry_chunk(webhook, after, end)).await? {
            (after, retried) = (last, retried + count);
        }
        Ok(retried)
    }

    /// Gives the last id that it reached and how many it retried; `None` at the end.
    async fn retry_chunk(&self, webhook: &Webhook, after: Uuid, end: Uuid) -> Result<Option<(Uuid, u64)>> {
        let (mut tx, mut effects) = self.begin().await?;
        // Two retries at once would otherwise both restart a delivery that the first has seen through.
        tx.lock(Lock::Recovery(webhook.number)).await?;
        let ids = recovery::next_undelivered(&mut tx, webhook.number, after, end).await?;
        let Some(&last) = ids.last() else { return Ok(None) };
        let retried = retry(&mut tx, webhook, &ids, &mut effects).await?;
        self.commit(tx, effects).await.map(|()| Some((last, retried)))
    }

    /// Makes deliveries for the period's events that the webhook takes and never had.
    pub async fn replay(&self, webhook: &Webhook, period: Period) -> Result<u64> {
        let ((mut after, end), mut replayed) = (self.id_range(period), 0);
        let route = Route::of(webhook).map_err(unreadable_filter)?;
        loop {
            let entrants = recovery::next_events(&self.db, webhook, after, end).await?;
            let Some(last) = entrants.last() else { return Ok(replayed) };
            after = last.job.event_uid;
            let mut taken = Vec::new();
            for entrant in entrants {
                if self.takes(&route, &entrant.job).await? {
                    taken.push(entrant);
                }
            }
            if !taken.is_empty() {
                let (mut tx, mut effects) = self.begin().await?;
                tx.lock(Lock::Recovery(webhook.number)).await?;
                replayed += recovery::add_missing(&mut tx, webhook, &taken, &mut effects).await?;
                self.commit(tx, effects).await?;
            }
        }
    }

    async fn takes(&self, route: &Route, job: &Job) -> Result<bool> {
        if job.test || !route.takes_type(&job.event_type) {
            return Ok(false);
        }
        let Some(filter) = &route.filter else { return Ok(true) };
        Ok(match &job.data {
            Some(data) => filter.matches(data),
            None => self.event_data(job.event_uid).await?.is_some_and(|data| filter.matches(&data)),
        })
    }

    /// Ends at the present at the latest, or a busy publisher could keep the walk going for ever.
    fn id_range(&self, period: Period) -> (Uuid, Uuid) {
        let present = id::first_at(id::time_of(id::new(self.clock.now())) + std::time::Duration::from_millis(100));
        (
            period.since.map_or(Uuid::nil(), id::first_at),
            period.until.map_or(present, |until| id::first_at(until).min(present)),
        )
    }
}
