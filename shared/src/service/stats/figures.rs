//! Reading the figures.

use std::collections::HashMap;

use crate::base::time::{Period, Time};
use crate::domain::access::key::Scope;
use crate::domain::stats::figures::{Figures, Stats};
use crate::service::handle::Store;
use crate::store::sql::Result;
use crate::store::stats::figures;
use crate::store::webhooks;

impl Store {
    /// By webhook number, for those that have any. The numbers must lie within the scope.
    pub async fn figures_by_webhook(
        &self,
        scope: &Scope,
        numbers: &[i64],
        since: Time,
    ) -> Result<HashMap<i64, Figures>> {
        let _turn = self.reading(scope).await?;
        let alone = numbers.iter().map(|number| (*number, *number)).collect();
        figures::by_group(&self.db, self.mode, &alone, since).await
    }

    /// As `figures_by_webhook`, for all of each merchant's webhooks together.
    pub async fn figures_by_merchant(
        &self,
        scope: &Scope,
        merchant_ids: &[&str],
        since: Time,
    ) -> Result<HashMap<String, Figures>> {
        let _turn = self.reading(scope).await?;
        figures::by_group(&self.db, self.mode, &webhooks::owners(&self.db, merchant_ids).await?, since).await
    }

    /// Without a period, the last 24 hours. A `webhook_number` must lie within the scope.
    pub async fn stats(&self, scope: &Scope, webhook_number: Option<i64>, period: Period) -> Result<Stats> {
        let _turn = self.reading(scope).await?;
        figures::stats(&self.db, scope, self.mode, webhook_number, period, self.clock.now()).await
    }
}
