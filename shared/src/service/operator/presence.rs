//! A server says that it runs, so that no upgrade is finished under it. If one has been, it has to stop.

use crate::base::id;
use crate::base::time::Time;
use crate::domain::operator::node::Node;
use crate::service::context::Context;
use crate::service::handle::Store;
use crate::store::access::data_keys;
use crate::store::operator::nodes;
use crate::store::sql::{Result, own_format};
use crate::store::state;

impl Store {
    /// Has housekeeping list this process among the live nodes. Returns if its release is refused from now on.
    pub fn run_as_node(&self, name: String, version: &str) -> impl Future<Output = ()> + use<> {
        let version = version.to_owned();
        self.node.get_or_init(|| Node { id: id::new(self.clock.lease_now()), name, version, format: own_format() });
        self.outdated.clone().cancelled_owned()
    }

    pub async fn close(&self) {
        // Only a process that kept house has anything to write.
        if self.reference_paths.get().is_some() {
            let _ = self.key_uses.write(&self.db, Time(i64::MAX)).await;
            let _ = note_stopped(self).await;
        }
        self.db.close().await;
    }
}

/// Also takes in a change of keys. That is noted a round later, when what was sealed before it has been committed.
pub async fn note_alive(context: &Context) -> Result<()> {
    let revision = context.cipher.revision();
    data_keys::load((&context.db).into(), &context.cipher).await?;
    let (mut tx, now) = (context.db.write().await?, context.clock.lease_now());
    if let Some(node) = context.node.get()
        && nodes::note_alive(&mut tx, node, revision, now).await? > node.format
    {
        context.outdated.cancel();
        return Ok(());
    }
    // So that `payhook copy` can tell that a SQLite file is in use.
    if !context.db.commits_elsewhere() {
        state::note_seen(&mut tx, now).await?;
    }
    tx.commit().await
}

async fn note_stopped(context: &Context) -> Result<()> {
    if let Some(node) = context.node.get() {
        nodes::leave(&context.db, node.id).await?;
    }
    if context.db.commits_elsewhere() {
        return Ok(());
    }
    let mut tx = context.db.write().await?;
    state::note_seen(&mut tx, Time(0)).await?;
    tx.commit().await
}
