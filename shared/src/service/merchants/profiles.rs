//! Reading and setting merchants' profiles.

use std::sync::Arc;

use serde_json::json;
use uuid::Uuid;

use crate::domain::access::audit::Deed;
use crate::domain::access::key::Scope;
use crate::domain::merchants::merchant::{Merchant, Profile};
use crate::service::handle::Store;
use crate::store::health::mail;
use crate::store::sql::{Result, StoreError};
use crate::store::{merchants, state, webhooks};

impl Store {
    pub async fn merchant(&self, id: &str) -> Result<Option<Merchant>> {
        merchants::find((&self.db).into(), id).await
    }

    /// By its alias, or else its id.
    pub async fn merchant_named(&self, name: &str) -> Result<Option<Merchant>> {
        merchants::find_named((&self.db).into(), name).await
    }

    /// The id of `merchant_named`, for publishing. Another node's change holds within a second.
    pub async fn merchant_id_named(&self, name: &str) -> Result<Option<Arc<str>>> {
        let stamp = match self.alias_cache.get(name) {
            Ok(id) => return Ok(Some(id)),
            Err(stamp) => stamp,
        };
        let id = self.merchant_named(name).await?.map(|merchant| Arc::from(merchant.id));
        Ok(id.inspect(|id| self.alias_cache.keep(name, id, stamp)))
    }

    /// Oldest first.
    pub async fn merchants_after(&self, scope: &Scope, after: Uuid, limit: usize) -> Result<Vec<Merchant>> {
        let _turn = self.reading(scope).await?;
        merchants::oldest(&self.db, scope, after, limit).await
    }

    /// `change` sees the profile, and whether the merchant is new, while nothing else can change it. `None` if another
    /// merchant has its alias as an alias or an id.
    pub async fn put_merchant<E: From<StoreError>>(
        &self,
        id: &str,
        change: impl FnOnce(&mut Profile, bool) -> Result<(), E>,
    ) -> Result<Option<Merchant>, E> {
        let (mut tx, now) = (self.write().await?, self.clock.now());
        state::next_config_version(&mut tx).await?;
        let found = merchants::find((&mut tx).into(), id).await?;
        let (is_new, mut merchant) = (found.is_none(), found.unwrap_or_else(|| Merchant::new(id, now)));
        if is_new && !merchants::aliases_among((&mut tx).into(), vec![id]).await?.is_empty() {
            return Err(StoreError::NameTaken.into());
        }
        let before = merchant.profile.clone();
        change(&mut merchant.profile, is_new)?;
        if let Some(alias) = merchant.profile.alias.as_ref().filter(|alias| before.alias.as_ref() != Some(alias))
            && merchants::find_named((&mut tx).into(), alias).await?.is_some_and(|other| other.id != id)
        {
            return Ok(None);
        }
        if is_new || merchant.profile != before {
            merchant.updated_at = now.max(merchant.created_at);
            merchants::save(&mut tx, &merchant).await?;
            if !is_new && merchant.profile.alert_emails != before.alert_emails {
                let numbers = webhooks::numbers_of_merchant(&mut tx, id).await?;
                mail::readdress(&mut tx, numbers, &before.alert_emails, &merchant.profile.alert_emails, now).await?;
            }
            let deed = Deed::new("merchant.updated", Some(id), Some(id));
            self.audit(&mut tx, deed.changing(&json!(before), &json!(merchant.profile))).await?;
            tx.commit().await?;
            self.alias_cache.clear();
        }
        Ok(Some(merchant))
    }
}
