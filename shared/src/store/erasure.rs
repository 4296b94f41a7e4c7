//! Erasing a merchant. One transaction takes away its keys and webhooks and notes the rest, which then goes in steps.

use serde_json::json;
use uuid::Uuid;

use super::effects::Effects;
use super::retention::{self, EVENTS_A_STEP};
use super::sql::{Lock, Result, Row, Tx};
use super::{Store, cancel, events, state};
use crate::id;
use crate::webhook::Secrets;

struct Erasure {
    uid: Uuid,
    merchant_id: String,
    last_event_uid: Uuid,
    webhook_numbers: Vec<i64>,
}

impl Erasure {
    fn read(row: &Row) -> Result<Erasure> {
        Ok(Erasure {
            uid: row.get("uid")?,
            merchant_id: row.get("merchant_id")?,
            last_event_uid: row.get("last_event_uid")?,
            webhook_numbers: row.json("webhook_numbers")?,
        })
    }

    async fn next_events(&self, tx: &mut Tx) -> Result<Vec<Uuid>> {
        let sql = events::uids_of_merchant(tx.engine(), "uid <= $2", "ASC", EVENTS_A_STEP);
        let query = tx.query(sql).bind(self.merchant_id.as_str()).bind(self.last_event_uid);
        let mut uids = query.map(&mut *tx, |row| row.get("uid")).await?;
        // A publish that was under way may have added to the erased webhooks since.
        for table in ["delivery_queue", "webhook_deliveries"] {
            if uids.is_empty() {
                let query = tx.query(format!("SELECT event_uid {}", super::queue::from_where(tx.engine(), table)));
                let query = query.one_of("webhook_number", self.webhook_numbers.iter().copied());
                uids = query.push(&format!("LIMIT {EVENTS_A_STEP}")).map(&mut *tx, |row| row.get("event_uid")).await?;
            }
        }
        uids.sort_unstable();
        uids.dedup();
        Ok(uids)
    }

    async fn finish(&self, tx: &mut Tx) -> Result<()> {
        // Only now, since an attempt that was in flight may have written a webhook's health.
        let health = tx.query("DELETE FROM webhook_health WHERE");
        health.one_of("webhook_number", self.webhook_numbers.iter().copied()).execute(tx).await?;
        let rejected = tx.query("DELETE FROM payhook_outbox_rejected WHERE merchant_id = $1");
        rejected.bind(self.merchant_id.as_str()).execute(tx).await?;
        tx.query("DELETE FROM merchant_erasures WHERE uid = $1").bind(self.uid).execute(tx).await.map(drop)
    }
}

impl Store {
    /// False if there is no such merchant, and none is being erased.
    pub async fn erase_merchant(&self, merchant_id: &str) -> Result<bool> {
        let (mut tx, mut effects) = (self.db.write().await?, Effects::at(self.clock.now()));
        let version = state::next_config_version(&mut tx).await?;
        let last = events::uids_of_merchant(tx.engine(), "TRUE", "DESC", 1);
        let last: Option<Uuid> = tx.query(last).bind(merchant_id).map(&mut tx, |row| row.get("uid")).await?.pop();
        if tx.query("DELETE FROM merchants WHERE id = $1").bind(merchant_id).execute(&mut tx).await? == 0 {
            let begun = tx.query("SELECT uid FROM merchant_erasures WHERE merchant_id = $1").bind(merchant_id);
            let begun = begun.optional(&mut tx).await?.is_some();
            if begun || last.is_none() {
                return Ok(begun);
            }
        }
        // A portal link rests on the platform's key, so it would outlive the merchant's own.
        for table in ["api_keys", "dashboard_passes"] {
            tx.query(format!("DELETE FROM {table} WHERE merchant_id = $1")).bind(merchant_id).execute(&mut tx).await?;
        }
        let numbers = tx.query("SELECT number FROM webhooks WHERE merchant_id = $1").bind(merchant_id);
        let numbers: Vec<i64> = numbers.map(&mut tx, |row| row.get("number")).await?;
        for &number in &numbers {
            self.blank_webhook(&mut tx, number, version).await?;
            effects.changed(number);
        }
        tx.query(
            "INSERT INTO merchant_erasures (uid, merchant_id, last_event_uid, webhook_numbers) VALUES ($1, $2, $3, $4)",
        )
        .bind(id::new(effects.now))
        .bind(merchant_id)
        .bind(last.unwrap_or_default())
        .bind(json!(numbers).to_string())
        .execute(&mut tx)
        .await?;
        self.commit(tx, effects).await.map(|()| true)
    }

    /// The row stays, with nothing of the merchant's in it: lanes and counts go by its number, and its version is
    /// how a dispatcher learns to stop.
    async fn blank_webhook(&self, tx: &mut Tx, number: i64, version: i64) -> Result<()> {
        let id = id::new(self.clock.now());
        let secrets = self.cipher.seal(json!(Secrets::default()).to_string().as_bytes(), id.as_bytes());
        let sql =
            "UPDATE webhooks SET id = $1, secrets = $2, version = $3, status = 'deleted', merchant_id = '', url = '',
            events = '[]', filter = NULL, description = NULL, disabled_reason = NULL WHERE number = $4";
        tx.query(sql).bind(id).bind(secrets).bind(version).bind(number).execute(tx).await.map(drop)
    }

    /// One step of the oldest erasure. True if more may be waiting.
    pub(super) async fn erase_some(&self) -> Result<bool> {
        let oldest = self.db.query("SELECT * FROM merchant_erasures ORDER BY uid LIMIT 1");
        let Some(erasure) = oldest.map(&self.db, Erasure::read).await?.pop() else { return Ok(false) };
        let (mut tx, mut effects) = (self.db.write().await?, Effects::at(self.clock.now()));
        if !tx.try_lock(Lock::Removal).await? {
            return Ok(false);
        }
        let uids = erasure.next_events(&mut tx).await?;
        if uids.is_empty() {
            erasure.finish(&mut tx).await?;
            tx.commit().await?;
            tracing::info!(merchant_id = erasure.merchant_id, "erased a merchant");
            return Ok(true);
        }
        let links = retention::deliveries_of(&mut tx, &uids).await?;
        // Cancelling keeps the backlog's count true.
        let waiting = links.iter().filter(|link| link.in_queue).map(|link| link.id).collect();
        cancel::cancel(&mut tx, waiting, &mut effects).await?;
        if retention::remove_events(&mut tx, &uids, &links).await? {
            self.commit(tx, effects).await?;
        }
        Ok(true)
    }
}
