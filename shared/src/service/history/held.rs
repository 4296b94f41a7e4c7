//! Deliveries that a paused or disabled webhook has held for long.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use uuid::Uuid;

use crate::base::time::Time;
use crate::domain::access::audit::{Actor, Deed};
use crate::domain::access::mode::Mode;
use crate::domain::operator::doctor::Finding;
use crate::service::context::Context;
use crate::store::access::audit;
use crate::store::queue::{cancel, held};
use crate::store::sql::Result;

const MOST_COUNTED: usize = 100_000;

/// Cancels those after this id that have been due since before `cutoff`. Gives the last id that it looked at.
pub async fn expire_some(context: &Context, after: Uuid, cutoff: Time) -> Result<Option<Uuid>> {
    let (waiting, mut expired) = (held::next(&context.db, after, cutoff).await?, BTreeMap::<_, Vec<Uuid>>::new());
    for held in
        waiting.iter().filter(|one| one.due_at < cutoff && matches!(&*one.webhook_status, "paused" | "disabled"))
    {
        expired.entry((held.webhook_id, &held.merchant_id, held.livemode)).or_default().push(held.id);
    }
    for ((webhook_id, merchant_id, livemode), ids) in expired {
        let (mut tx, mut effects) = context.begin().await?;
        let count = cancel::cancel(&mut tx, ids, &mut effects).await?;
        if count > 0 {
            let deed = Deed::new("delivery.expired", Some(merchant_id), Some(webhook_id)).in_mode(Mode::of(livemode));
            audit::insert(
                &mut tx,
                &Actor::named("payhook"),
                deed.changing(&Value::Null, &json!({"deliveries": count})),
                effects.now,
            )
            .await?;
            context.commit(tx, effects).await?;
        }
    }
    Ok(waiting.last().map(|last| last.id))
}

/// Names what keeps events from before `cutoff` from being dropped.
pub async fn finding(context: &Context, cutoff: Time) -> Result<Finding> {
    let counts = held::count(&context.db, cutoff, MOST_COUNTED).await?;
    if counts.is_empty() {
        return Ok(Finding::ok("retention", "no waiting delivery keeps an old event"));
    }
    let at_least = if counts.values().sum::<usize>() == MOST_COUNTED { "at least " } else { "" };
    let parts = Vec::from_iter(counts.iter().map(|(status, count)| format!("{at_least}{count} for {status} webhooks")));
    let text = format!("old events keep their data, as deliveries of them still wait: {}", parts.join(", "));
    Ok(Finding::warn(
        "retention",
        text,
        "resume those webhooks or cancel the deliveries; --expire-held-days cancels them by itself",
    ))
}
