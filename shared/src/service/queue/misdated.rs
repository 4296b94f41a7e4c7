//! Undoing the delays of a clock that was far ahead.

use crate::service::context::Context;
use crate::store::queue::misdated;
use crate::store::sql::Result;

/// True if there may be more.
pub async fn bring_misdated_forward(context: &Context) -> Result<bool> {
    let ids = misdated::find(&context.db, context.clock.now()).await?;
    let deliveries = ids.len();
    if deliveries > 0 {
        tracing::warn!(deliveries, "bringing forward deliveries that were put off by a clock that was ahead");
        let (mut tx, mut effects) = context.begin().await?;
        misdated::bring_forward(&mut tx, ids, &mut effects).await?;
        context.commit(tx, effects).await?;
    }
    Ok(deliveries == misdated::CHUNK)
}
