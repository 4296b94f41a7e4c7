//! Reading and setting merchants' profiles.

use std::sync::Arc;

use serde_json::json;
use uuid::Uuid;

use crate::domain::access::audit::Deed;
use crate::domain::access::key::Scope;
use crate::domain::events::event::OPERATOR;
use crate::domain::merchants::merchant::{Merchant, Profile};
use crate::service::handle::Store;
use crate::store::health::mail;
use crate::store::sql::{Result, StoreError, Tx};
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
        if merchant.profile.parent_id != before.parent_id {
            check_parent(&mut tx, &merchant).await?;
            // Not among the merchant's own records, as a child is not told of its parent.
            let [old, new] = [&before, &merchant.profile].map(|profile| json!({"parentId": profile.parent_id}));
            self.audit(&mut tx, Deed::new("merchant.moved", None, Some(id)).changing(&old, &new)).await?;
        }
        if is_new || merchant.profile != before {
            merchant.updated_at = now.max(merchant.created_at);
            merchants::save(&mut tx, &merchant).await?;
            if !is_new && merchant.profile.alert_emails != before.alert_emails {
                let numbers = webhooks::numbers_of_merchant(&mut tx, id).await?;
                mail::readdress(&mut tx, numbers, &before.alert_emails, &merchant.profile.alert_emails, now).await?;
            }
            let [old, new] = [&before, &merchant.profile].map(|it| json!(Profile { parent_id: None, ..it.clone() }));
            if is_new || old != new {
                self.audit(&mut tx, Deed::new("merchant.updated", Some(id), Some(id)).changing(&old, &new)).await?;
            }
            tx.commit().await?;
            self.alias_cache.clear();
        }
        Ok(Some(merchant))
    }
}

async fn check_parent(tx: &mut Tx, merchant: &Merchant) -> Result<()> {
    let Some(parent_id) = &merchant.profile.parent_id else { return Ok(()) };
    let reason = match merchants::find(tx.into(), parent_id).await? {
        _ if *parent_id == merchant.id => "cannot be the merchant itself",
        _ if [parent_id, &merchant.id].iter().any(|id| *id == OPERATOR) => "cannot join `_operator` to a merchant",
        None => "names no merchant",
        Some(parent) if parent.profile.parent_id.is_some() => "names a merchant that has a parent; there is one level",
        Some(_) if merchants::has_children(tx, merchant.uid).await? => "cannot be set for a parent; there is one level",
        Some(_) => return Ok(()),
    };
    Err(StoreError::Field("parentId", reason.to_owned()))
}
