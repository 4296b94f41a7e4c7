//! Keeping track of outages, and storing the mail that tells of them in the transaction that finds them.

use std::collections::HashMap;

use crate::base::time::Time;
use crate::domain::health::alerts::Alert;
use crate::domain::health::mail::{News, Notice};
use crate::domain::health::outage::Outage;
use crate::domain::webhooks::webhook::Webhook;
use crate::service::handle::Store;
use crate::store::health::{mail, outages};
use crate::store::merchants;
use crate::store::sql::{Result, Tx};

pub async fn note_alerts(tx: &mut Tx, alerts: &[Alert<'_>], now: Time) -> Result<()> {
    let alerts = Vec::from_iter(alerts.iter().filter(|alert| alert.cause.speaks_for_webhook));
    if alerts.is_empty() {
        return Ok(());
    }
    let number_of = |alert: &Alert<'_>| alert.cause.job.webhook_number;
    let mut known = outages::load(tx.into(), alerts.iter().copied().map(number_of).collect()).await?;
    let mut recipients: HashMap<&str, Vec<String>> = HashMap::new();
    for alert @ Alert { cause, news, since, .. } in alerts.iter().copied() {
        let (number, merchant_id) = (number_of(alert), &*cause.job.merchant_id);
        let outage = known.entry(number).or_insert(Outage::NONE);
        let Some(due_at) = outage.note(*news, *since, !cause.shows_health, now) else { continue };
        let is_disabled_too = || alerts.iter().any(|other| other.news == News::Disabled && number_of(other) == number);
        // A merchant who has not heard of a failure need not hear that it is over.
        let was_untold = matches!(news, News::Recovered | News::Disabled) && mail::withdraw(tx, number, now).await?;
        if (*news == News::Failing && is_disabled_too()) || (*news == News::Recovered && was_untold) {
            continue;
        }
        if !recipients.contains_key(merchant_id) {
            let merchant = merchants::find(tx.into(), merchant_id).await?;
            recipients.insert(merchant_id, merchant.map(|merchant| merchant.profile.alert_emails).unwrap_or_default());
        }
        let notice = Notice::new(*news, cause, outage.has_losses);
        mail::insert(tx, number, &recipients[merchant_id], &notice, now, due_at).await?;
    }
    outages::save(tx, known).await
}

/// A webhook that is disabled on request misses events too.
pub async fn note_disabling(tx: &mut Tx, number: i64, now: Time) -> Result<()> {
    let mut outage = outages::load(tx.into(), vec![number]).await?.remove(&number).unwrap_or(Outage::NONE);
    outage.reach_back(now, true, now);
    outages::save(tx, [(number, outage)]).await
}

impl Store {
    /// The webhook's last one.
    pub async fn outage(&self, webhook: &Webhook) -> Result<Option<Outage>> {
        Ok(outages::load((&self.db).into(), vec![webhook.number]).await?.remove(&webhook.number))
    }
}
