//! Recording attempts, fenced by the lease, with the changes of health and the alerts that they cause.

use std::cmp::Reverse;

use serde_json::json;
use tracing::Instrument;

use crate::domain::access::audit::Deed;
use crate::domain::health::alerts::{self, Alert};
use crate::domain::health::failing::HealthPolicy;
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::Outcome;
use crate::service::handle::Store;
use crate::service::health::outages;
use crate::service::publish::insert_alerts;
use crate::store::queue::cancel;
use crate::store::queue::leases::{self, LeaseLost, Session};
use crate::store::queue::record::{self, Recorded};
use crate::store::sql::{Result, Tx, traced};
use crate::store::{health, webhooks};

impl Store {
    /// Gives the numbers of the webhooks where this let a parked delivery go.
    pub async fn record(
        &self,
        session: Session,
        outcomes: &[Outcome],
        policy: HealthPolicy,
    ) -> Result<Result<Vec<i64>, LeaseLost>> {
        self.record_fenced(session, outcomes, policy).instrument(traced("record")).await
    }

    async fn record_fenced(
        &self,
        session: Session,
        outcomes: &[Outcome],
        policy: HealthPolicy,
    ) -> Result<Result<Vec<i64>, LeaseLost>> {
        let (mut tx, effects) = self.begin().await?;
        if !leases::holds(&mut tx, session).await? {
            return Ok(Err(LeaseLost));
        }
        self.commit_outcomes(tx, effects, outcomes, policy).await.map(Ok)
    }

    pub(super) async fn commit_outcomes(
        &self,
        mut tx: Tx,
        mut effects: Effects,
        outcomes: &[Outcome],
        policy: HealthPolicy,
    ) -> Result<Vec<i64>> {
        let Recorded { applied, unblocked } = record::record(&mut tx, outcomes, &mut effects).await?;
        let effects = self.update_health(&mut tx, &applied, policy, effects).await?;
        let quiet = outcomes.iter().filter_map(|outcome| Some((outcome.quiet_until?, outcome)));
        let mut quiet: Vec<_> = quiet.collect();
        quiet.sort_unstable_by_key(|(until, outcome)| (outcome.job.webhook_number, Reverse(*until)));
        quiet.dedup_by_key(|(_, outcome)| outcome.job.webhook_number);
        for (until, cause) in quiet {
            webhooks::keep_quiet(&mut tx, cause, until).await?;
        }
        self.commit(tx, effects).await.map(|()| unblocked)
    }

    async fn disable(&self, tx: &mut Tx, cause: &Outcome, reason: &str, effects: &mut Effects) -> Result<bool> {
        // A webhook that was switched to test mode may still have live events to send.
        if !cause.job.livemode && cancel::has_live_deliveries(tx.into(), cause.job.webhook_number).await? {
            return Ok(false);
        }
        let Some(mode) = webhooks::disable(tx, cause, reason, effects).await? else { return Ok(false) };
        let deed = Deed::new("webhook.disabled", Some(&cause.job.merchant_id), Some(cause.webhook_id)).in_mode(mode);
        self.audit(tx, deed.changing(&json!({"status": "active"}), &json!({"status": "disabled"}))).await.map(|()| true)
    }

    async fn update_health(
        &self,
        tx: &mut Tx,
        outcomes: &[&Outcome],
        policy: HealthPolicy,
        mut effects: Effects,
    ) -> Result<Effects> {
        let before = health::load(tx, outcomes).await?;
        let (mut troubles, mut standing) = (before.clone(), Vec::new());
        for alert in alerts::review(policy, outcomes, &mut troubles) {
            let stands = match &alert.disables {
                Some(reason) => self.disable(tx, alert.cause, reason, &mut effects).await?,
                None => true,
            };
            standing.extend(stands.then_some(alert));
        }
        health::save(tx, outcomes, &before, troubles).await?;
        outages::note_alerts(tx, &standing, effects.now).await?;
        insert_alerts(self, tx, standing.into_iter().filter_map(Alert::into_event).collect(), effects).await
    }
}
