//! Changing the master key, and starting again without it.

use crate::base::clock::Clock;
use crate::base::crypto::MasterKey;
use crate::domain::access::audit::{Actor, Deed};
use crate::store::access::audit;
use crate::store::queue::leases;
use crate::store::sql::{Database, Result, StoreError};
use crate::store::webhooks::{self, signing_keys};
use crate::store::{events, state};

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
        let (version, cipher) = state::start_anew(&mut tx, new, now).await?;
        events::erase_sealed(&mut tx, now).await?;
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
