//! Indexing the references of events from before there was an index. The migration starts it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::task::{Flow, Task};
use crate::domain::queue::effects::Effects;
use crate::service::context::Context;
use crate::store::events::{self, references};
use crate::store::sql::{Result, Tx};

/// Goes from the newest to the oldest. The job's id is the uid of the newest.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Backfill {
    before: Option<Uuid>,
}

impl Task for Backfill {
    const KIND: &str = "backfill";
    type Prepared = Option<Vec<(u64, Uuid)>>;

    async fn prepare(&mut self, context: &Context, id: Uuid) -> Result<Self::Prepared> {
        if context.cipher.sealer().is_some() {
            // Sealing the events indexes them anew.
            return Ok(None);
        }
        let before = self.before.unwrap_or(Uuid::from_u128(id.as_u128().saturating_add(1)));
        let events = events::some_before(&context.db, before).await?;
        let Some(oldest) = events.last() else { return Ok(None) };
        self.before = Some(oldest.uid);
        let paths = context.reference_paths();
        let hashes = events
            .iter()
            .flat_map(|event| event.content.reference_hashes(paths).into_iter().map(|hash| (hash, event.uid)));
        Ok(Some(hashes.collect()))
    }

    async fn apply(&mut self, hashes: Self::Prepared, tx: &mut Tx, _: &mut Effects) -> Result<Flow> {
        let Some(hashes) = hashes else { return Ok(Flow::Finished) };
        references::new_block(hashes, None).insert(tx).await.map(|()| Flow::More)
    }
}
