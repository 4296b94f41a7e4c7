//! The transactional outbox. A row becomes an event in the transaction that deletes it, so it does so exactly once.
//! There is no high-water mark, so a row that commits late is not skipped.

use super::context::Context;
use super::publish::{Directory, Plan};
use crate::domain::effects::Effects;
use crate::domain::event::NewEvent;
use crate::domain::input::Rules;
use crate::store::queue::outbox;
use crate::store::sql::{Lock, On, Result, Tx};

const CHUNK_ROWS: usize = 500;
const CHUNK_BYTES: usize = 4 << 20;

/// Turns the oldest rows into events. True if more may be waiting.
pub async fn drain(context: &Context, rules: &Rules) -> Result<bool> {
    if outbox::is_empty(&context.db).await? {
        return Ok(false);
    }
    match drain_rows(context, rules, CHUNK_ROWS).await {
        // Go singly up to the row that the database refuses, so that it alone is set aside.
        Err(error) if error.is_about_data() && !error.is_race() => drain_rows(context, rules, 1).await,
        drained => drained,
    }
}

async fn drain_rows(context: &Context, rules: &Rules, limit: usize) -> Result<bool> {
    let mut tx = context.db.write().await?;
    // One at a time, so that rows become events in the order they were inserted.
    if !tx.try_lock(Lock::Outbox).await? {
        return Ok(false);
    }
    let taken = choose_rows(context, &mut tx, rules, limit).await?;
    let mut events = Vec::new();
    for row in outbox::read(&mut tx, &taken).await? {
        match row.event(rules) {
            Ok(event) => events.push((row.position, event)),
            Err(invalid) => reject(context, &mut tx, row.position, &invalid.to_string()).await?,
        }
    }
    let batches: Vec<&[NewEvent]> = events.iter().map(|(_, event)| std::slice::from_ref(event)).collect();
    let (plan, answers) =
        Plan::make(context, On::Tx(&mut tx), &mut Directory::default(), &batches, Effects::at(context.clock.now()))
            .await?;
    for ((position, _), answer) in events.iter().zip(&answers) {
        if let Err(error) = answer {
            reject(context, &mut tx, *position, &error.to_string()).await?;
        }
    }
    let stored = async {
        let effects = plan.insert(&mut tx).await?;
        outbox::delete(&mut tx, &taken).await?;
        context.commit(tx, effects).await
    };
    match (stored.await, taken.as_slice()) {
        (Ok(()), _) => answers.iter().flatten().for_each(|events| context.metrics.count_accepted(events)),
        (Err(error), &[position]) if error.is_about_data() && !error.is_race() => {
            let mut tx = context.db.write().await?;
            tx.lock(Lock::Outbox).await?;
            reject(context, &mut tx, position, &format!("the database refused the event: {error}")).await?;
            tx.commit().await?;
        }
        (Err(error), _) => return Err(error),
    }
    Ok(!taken.is_empty())
}

/// The positions of as many of the oldest rows as fit one transaction.
async fn choose_rows(context: &Context, tx: &mut Tx, rules: &Rules, limit: usize) -> Result<Vec<i64>> {
    let (mut taken, mut bytes, largest) = (Vec::new(), 0, rules.limits.max_event_bytes);
    for (position, size) in outbox::sizes(tx, limit).await? {
        if size > rules.limits.max_event_text_bytes() {
            reject(context, tx, position, &format!("`data` is larger than {largest} bytes (--max-event-bytes)"))
                .await?;
        } else if bytes < CHUNK_BYTES {
            bytes += size;
            taken.push(position);
        }
    }
    Ok(taken)
}

async fn reject(context: &Context, tx: &mut Tx, position: i64, reason: &str) -> Result<()> {
    tracing::warn!(reason, "set an outbox row aside; GET /api/v1/outbox/rejected lists such rows");
    outbox::set_aside(tx, position, reason, context.clock.now()).await
}
