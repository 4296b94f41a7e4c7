//! Reading and setting merchants' profiles.

use serde_json::json;

use super::handle::Store;
use crate::domain::audit::Deed;
use crate::domain::merchant::{Merchant, Profile};
use crate::store::config::{merchants, state};
use crate::store::sql::{Result, StoreError};

impl Store {
    pub async fn merchant(&self, id: &str) -> Result<Option<Merchant>> {
        merchants::find((&self.db).into(), id).await
    }

    /// `change` sees the profile, and whether the merchant is new, while nothing else can change it.
    pub async fn put_merchant<E: From<StoreError>>(
        &self,
        id: &str,
        change: impl FnOnce(&mut Profile, bool) -> Result<(), E>,
    ) -> Result<Merchant, E> {
        let (mut tx, now) = (self.write().await?, self.clock.now());
        state::next_config_version(&mut tx).await?;
        let found = merchants::find((&mut tx).into(), id).await?;
        let (is_new, mut merchant) = (found.is_none(), found.unwrap_or_else(|| Merchant::new(id, now)));
        let before = merchant.profile.clone();
        change(&mut merchant.profile, is_new)?;
        if is_new || merchant.profile != before {
            merchant.updated_at = now.max(merchant.created_at);
            merchants::save(&mut tx, &merchant).await?;
            let deed = Deed::new("merchant.updated", Some(id), Some(id));
            self.audit(&mut tx, deed.changing(&json!(before), &json!(merchant.profile))).await?;
            tx.commit().await?;
        }
        Ok(merchant)
    }
}
