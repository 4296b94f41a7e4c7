//! Which deliveries stand behind another of their key, and which have been passed by one.

use std::collections::HashSet;

use uuid::Uuid;

use crate::domain::queue::sending::DueDelivery;
use crate::store::sql::{Database, Result, Rows, unindexed_text};

/// The id of the first waiting delivery of a key, given the SQL for its webhook's number, for the key and for the mode.
/// Live and test data each have an order of their own.
pub fn first_of_key(webhook: &str, key: &str, livemode: &str) -> String {
    format!(
        "(SELECT id FROM delivery_queue
          WHERE webhook_number = {webhook} AND ordering_key = {key} AND ordering_key IS NOT NULL AND livemode = {livemode}
          ORDER BY place, id LIMIT 1)"
    )
}

/// True for a row `q` of the queue that has an earlier one with its key. `q` itself is kept off the index of keys.
pub fn blocked() -> String {
    let (key, first) =
        (unindexed_text("q.ordering_key"), first_of_key("q.webhook_number", "q.ordering_key", "q.livemode"));
    format!("({key} IS NOT NULL AND q.id <> {first})")
}

/// The ids of those of a webhook's deliveries of whose key and mode a later event has succeeded there.
pub async fn overtaken(db: &Database, deliveries: &[DueDelivery], ordered: bool) -> Result<HashSet<Uuid>> {
    let mut wanted = Rows::new("wanted", "delivery, webhook, name, own_place, live");
    for (delivery, key) in deliveries.iter().filter_map(|delivery| Some((delivery, delivery.key(ordered)?))) {
        wanted.push([
            delivery.id.into(),
            delivery.webhook_number.into(),
            key.into(),
            delivery.place().into(),
            delivery.livemode.into(),
        ]);
    }
    if wanted.is_empty() {
        return Ok(HashSet::new());
    }
    let mut query = db.query("SELECT delivery FROM");
    let wanted = wanted.bind_as_table(&mut query);
    let later = "SELECT place FROM webhook_deliveries
        WHERE webhook_number = webhook AND ordering_key = name AND ordering_key IS NOT NULL AND place >= own_place
            AND (place > own_place OR id > delivery) AND livemode = live
        ORDER BY place DESC LIMIT 1";
    let query = query.push(&format!("{wanted} WHERE ({later}) IS NOT NULL"));
    Ok(query.map(db, |row| row.get("delivery")).await?.into_iter().collect())
}
