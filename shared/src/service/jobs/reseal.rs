//! Bringing all that is stored under the newest data key, after a rotation or once payloads are to be sealed.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::task::{self, Flow, Task};
use crate::base::crypto::Cipher;
use crate::base::id;
use crate::domain::operator::doctor::Finding;
use crate::domain::queue::effects::Effects;
use crate::service::context::Context;
use crate::store::access::data_keys;
use crate::store::access::resealing::Table;
use crate::store::events::{self, references};
use crate::store::jobs;
use crate::store::sql::{Result, Tx};

const OWNER: &str = "\rkeys";
const MOST_COUNTED: usize = 100_000;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Reseal {
    /// `None` until every node seals with the newest key.
    walk: Option<Walk>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Walk {
    table: Table,
    after: Uuid,
    /// Later rows were written with the newest key.
    end: Option<Uuid>,
}

pub(crate) struct Step {
    cipher: Cipher,
    reference_paths: Vec<String>,
    /// Of the rows to seal now, if the table has any left.
    last: Option<Uuid>,
}

impl Walk {
    /// Of the first table after `done` that has anything sealed.
    fn next(done: Option<Table>, cipher: &Cipher) -> Option<Walk> {
        let is_due = |table: &Table| Some(*table) > done && (!table.holds_payloads() || cipher.sealer().is_some());
        Table::ALL.into_iter().find(is_due).map(|table| Walk { table, after: Uuid::nil(), end: None })
    }
}

impl Task for Reseal {
    const KIND: &str = "reseal";
    type Prepared = Step;

    async fn is_ready(&self, context: &Context) -> Result<bool> {
        data_keys::load((&context.db).into(), &context.cipher).await?;
        Ok(data_keys::nodes_behind(&context.db, context.clock.lease_now()).await?.is_empty())
    }

    async fn prepare(&mut self, context: &Context, _: Uuid) -> Result<Step> {
        let mut last = None;
        if let Some(Walk { table, after, end }) = &mut self.walk {
            *end = if end.is_some() { *end } else { table.last_id(&context.db).await? };
            last = table.step_end(&context.db, *after, end.unwrap_or_default()).await?;
        }
        context.scrub_soon();
        Ok(Step { cipher: context.cipher.clone(), reference_paths: context.reference_paths().to_vec(), last })
    }

    async fn apply(
        &mut self,
        Step { cipher, reference_paths, last }: Step,
        tx: &mut Tx,
        _: &mut Effects,
    ) -> Result<Flow> {
        match (&mut self.walk, last) {
            // Every node can open the new key, and must next be told to seal with it.
            (None, _) if data_keys::use_all(tx).await? => data_keys::revise(tx).await?,
            (Some(walk), Some(last)) => {
                let were_clear = walk.table.reseal(tx, &cipher, (walk.after, last)).await?;
                let events = events::by_uids(tx.into(), were_clear).await?;
                let hashes = events.iter().flat_map(|event| {
                    event.content.reference_hashes(&reference_paths).into_iter().map(|hash| (hash, event.uid))
                });
                references::new_block(hashes, cipher.sealer().as_ref()).insert(tx).await?;
                walk.after = last;
            }
            (walk, _) => {
                let done = walk.map(|walk| walk.table);
                if done == Some(Table::Events) && references::drop_some_plain(tx).await? {
                    return Ok(Flow::More);
                }
                *walk = Walk::next(done, &cipher);
                return Ok(if walk.is_some() { Flow::More } else { Flow::Finished });
            }
        }
        Ok(Flow::More)
    }
}

pub async fn start(context: &Context, tx: &mut Tx) -> Result<()> {
    data_keys::revise(tx).await?;
    task::start(tx, id::new(context.clock.now()), OWNER, &Reseal::default()).await
}

/// What is not yet under the newest key.
pub async fn finding(context: &Context) -> Result<Finding> {
    let what = if context.cipher.sealer().is_some() { "secrets and payloads" } else { "secrets" };
    let Some(job) = jobs::first_of(&context.db, OWNER).await? else {
        return Ok(Finding::ok("data keys", format!("{what} are sealed, and no resealing is under way")));
    };
    let (mut walk, mut left) = (task::state_of::<Reseal>(&job)?.walk.or(Walk::next(None, &context.cipher)), Vec::new());
    while let Some(Walk { table, after, .. }) = walk {
        match table.count_after(&context.db, after, MOST_COUNTED).await? {
            0 => {}
            MOST_COUNTED => left.push(format!("over {MOST_COUNTED} in {}", table.name())),
            count => left.push(format!("{count} in {}", table.name())),
        }
        walk = Walk::next(Some(table), &context.cipher);
    }
    let left = if left.is_empty() { "none".to_owned() } else { left.join(", ") };
    let fix = match data_keys::nodes_behind(&context.db, context.clock.lease_now()).await?.join(", ") {
        nodes if nodes.is_empty() => "let a server run until it has gone through them".to_owned(),
        nodes => format!("it waits for {nodes}; if that lasts, restart them with the present master key"),
    };
    Ok(Finding::warn("data keys", format!("rows that may be in the clear or under an old key: {left}"), &fix))
}
