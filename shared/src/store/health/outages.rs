//! Rows of `payhook_outages`.

use std::collections::HashMap;

use crate::base::time::Time;
use crate::domain::health::outage::Outage;
use crate::store::sql::{On, Result, Row, Rows, Tx};

const COLUMNS: &str = "webhook_number, recover_from, has_losses, is_open, last_at, day_began_at, mails";

pub async fn load(on: On<'_>, numbers: Vec<i64>) -> Result<HashMap<i64, Outage>> {
    let read = |row: &Row| {
        let outage = Outage {
            recover_from: row.optional_time("recover_from")?,
            has_losses: row.get("has_losses")?,
            is_open: row.get("is_open")?,
            last_at: row.time("last_at")?,
            day_began_at: row.time("day_began_at")?,
            mails: row.number("mails")?,
        };
        Ok((row.get("webhook_number")?, outage))
    };
    let query = on.query(format!("SELECT {COLUMNS} FROM payhook_outages WHERE")).one_of("webhook_number", numbers);
    Ok(query.map(on, read).await?.into_iter().collect())
}

pub async fn save(tx: &mut Tx, outages: impl IntoIterator<Item = (i64, Outage)>) -> Result<()> {
    let mut rows = Rows::new("payhook_outages", COLUMNS).replacing(1);
    for (number, Outage { recover_from, has_losses, is_open, last_at, day_began_at, mails }) in outages {
        rows.push([
            number.into(),
            recover_from.into(),
            has_losses.into(),
            is_open.into(),
            last_at.into(),
            day_began_at.into(),
            mails.into(),
        ]);
    }
    rows.insert(tx).await
}

/// Notes that all of the outage's events are being sent again, if they were accepted from `since` on.
pub async fn settle(tx: &mut Tx, number: i64, since: Time) -> Result<()> {
    let sql = "UPDATE payhook_outages SET recover_from = NULL, has_losses = FALSE WHERE webhook_number = $1 AND recover_from >= $2";
    tx.query(sql).bind(number).bind(since).execute(tx).await.map(drop)
}

/// Deletes their outages, and the mail that waits to tell of them.
pub async fn forget(tx: &mut Tx, numbers: &[i64]) -> Result<()> {
    for table in ["payhook_outages", "payhook_mail"] {
        tx.query(format!("DELETE FROM {table} WHERE"))
            .one_of("webhook_number", numbers.iter().copied())
            .execute(tx)
            .await?;
    }
    Ok(())
}
