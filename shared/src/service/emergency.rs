//! Stopping all sending, and starting again without the master key.

use serde_json::json;

use super::handle::Store;
use crate::base::clock::Clock;
use crate::base::crypto::MasterKey;
use crate::base::time::Time;
use crate::domain::audit::{Actor, Deed};
use crate::store::config::{signing_keys, state, webhooks};
use crate::store::log::audit;
use crate::store::queue::leases;
use crate::store::sql::{Database, Result, StoreError};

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

impl Database {
    /// For a lost master key. Drops all that it sealed or hashed, and pauses every webhook until it has a new secret.
    /// Gives how many webhooks there are.
    pub async fn reset_master_key(&self, new: &MasterKey, actor: &Actor) -> Result<usize> {
        let (mut tx, now) = (self.write().await?, Clock::default().now());
        if leases::all(&mut tx).await?.iter().any(|lease| lease.until > now) {
            return Err(StoreError::Setup(
                "a dispatcher's lease is still running; stop every payhook process first".into(),
            ));
        }
        let (version, cipher) = state::start_anew(&mut tx, new).await?;
        signing_keys::delete_all(&mut tx).await?;
        let count = webhooks::lose_secrets(&mut tx, &cipher, version).await?;
        audit::insert(&mut tx, actor, Deed::new("master_key.reset", None, None::<&str>), now).await?;
        tx.commit().await.map(|()| count)
    }

    /// `change_master_key`, with a record of who did it.
    pub async fn change_master_key_as(&self, old: &MasterKey, new: &MasterKey, actor: &Actor) -> Result<()> {
        let mut tx = self.write().await?;
        if state::reseal(&mut tx, old, new).await? {
            audit::insert(&mut tx, actor, Deed::new("master_key.rotated", None, None::<&str>), Clock::default().now())
                .await?;
        }
        tx.commit().await
    }

    /// Seals the data key with `new`. Does nothing if that seals it already, so that it is safe to repeat.
    pub async fn change_master_key(&self, old: &MasterKey, new: &MasterKey) -> Result<()> {
        self.change_master_key_as(old, new, &Actor::named("payhook")).await
    }
}
