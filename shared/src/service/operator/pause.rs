//! Holding all sending.

use serde_json::json;

use crate::base::time::Time;
use crate::domain::access::audit::Deed;
use crate::service::handle::Store;
use crate::store::sql::Result;
use crate::store::state;

impl Store {
    /// Since when all sending is held, if it is.
    pub async fn paused_since(&self) -> Result<Option<Time>> {
        state::paused_since(&self.db).await
    }

    /// Holds all sending, or lets it go on, within a second on every dispatcher. False if it was so already.
    pub async fn pause_sending(&self, paused: bool) -> Result<bool> {
        let mut tx = self.write().await?;
        if !state::pause(&mut tx, paused.then(|| self.clock.now())).await? {
            return Ok(false);
        }
        let deed = Deed::new(if paused { "sending.paused" } else { "sending.resumed" }, None, None::<&str>);
        self.audit(&mut tx, deed.changing(&json!({"paused": !paused}), &json!({"paused": paused}))).await?;
        tx.commit().await.map(|()| true)
    }
}
