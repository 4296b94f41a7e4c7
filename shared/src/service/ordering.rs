//! Applying a change of a webhook's `ordered` to what already waits.

use uuid::Uuid;

use super::context::Context;
use crate::store::config::webhooks;
use crate::store::queue::ordering;
use crate::store::sql::{Result, despite_races};

pub async fn reorder_backlog(context: &Context, webhook_number: i64, ordered: bool) -> Result<()> {
    match ordered {
        true => despite_races(|| add_keys(context, webhook_number)).await,
        false => despite_races(|| remove_keys(context, webhook_number)).await,
    }
}

async fn add_keys(context: &Context, webhook_number: i64) -> Result<()> {
    for status in ["retrying", "pending"] {
        let mut after = Some(Uuid::nil());
        while let Some(start) = after {
            let (mut tx, mut effects) = context.begin().await?;
            after = ordering::add_keys(&mut tx, webhook_number, status, start).await?;
            if after.is_none() {
                webhooks::touch(&mut tx, webhook_number, &mut effects).await?;
            }
            context.commit(tx, effects).await?;
        }
    }
    Ok(())
}

async fn remove_keys(context: &Context, webhook_number: i64) -> Result<()> {
    loop {
        let (mut tx, mut effects) = context.begin().await?;
        if !ordering::remove_keys(&mut tx, webhook_number).await? {
            return Ok(());
        }
        effects.wake(webhook_number, effects.now);
        context.commit(tx, effects).await?;
    }
}
