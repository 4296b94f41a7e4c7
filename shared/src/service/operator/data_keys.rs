//! Switching sealing on, and rotating the data key.

use crate::domain::access::audit::Deed;
use crate::service::handle::Store;
use crate::service::jobs::reseal;
use crate::store::access::data_keys;
use crate::store::sql::{Result, StoreError};

impl Store {
    /// Holds for every node from now on, and for good. What is stored already is sealed in the background.
    pub async fn seal_payloads(&self) -> Result<()> {
        if self.cipher.sealer().is_some() {
            return Ok(());
        }
        let mut tx = self.write().await?;
        if data_keys::seal_payloads(&mut tx).await? {
            reseal::start(self, &mut tx).await?;
        }
        tx.commit().await?;
        data_keys::load((&self.db).into(), &self.cipher).await
    }

    /// Makes a new data key, under which the servers bring all that is sealed.
    pub async fn rotate_data_key(&self) -> Result<()> {
        let mut tx = self.write().await?;
        reseal::start(self, &mut tx).await?;
        if data_keys::all((&mut tx).into())
            .await?
            .last()
            .is_some_and(|(_, sealed, _)| !self.cipher.master_opens(sealed))
        {
            return Err(StoreError::Setup("the master key has been changed meanwhile; give the new one".into()));
        }
        data_keys::add(&mut tx, &self.cipher, false, self.clock.now()).await?;
        self.audit(&mut tx, Deed::new("data_key.rotated", None, None::<&str>)).await?;
        tx.commit().await
    }
}
