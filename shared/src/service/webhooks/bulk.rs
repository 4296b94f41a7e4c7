//! Reading and making many merchants' webhooks at once, for an import.

use std::collections::HashMap;

use crate::base::id;
use crate::domain::access::audit::Deed;
use crate::domain::merchants::merchant::Merchant;
use crate::domain::webhooks::webhook::{Settings, Webhook};
use crate::service::handle::Store;
use crate::store::access::audit;
use crate::store::sql::{On, Result};
use crate::store::{merchants, state, webhooks};

impl Store {
    /// Those of the merchants that exist, and their webhooks of any mode, oldest first.
    pub async fn merchants_with_webhooks(&self, ids: &[String]) -> Result<(Vec<Merchant>, Vec<Webhook>)> {
        let ids = Vec::from_iter(ids.iter().map(String::as_str));
        let found = merchants::by_ids(On::Pool(&self.db), &ids).await?;
        Ok((found, webhooks::of_merchants(On::Pool(&self.db), &self.cipher, &ids).await?))
    }

    /// Makes each for its merchant, all or none. False if `create_webhook` would refuse one, or a merchant would have
    /// over `most`.
    pub async fn create_webhooks(&self, new: &[(String, Settings)], most: usize) -> Result<bool> {
        if new.is_empty() {
            return Ok(true);
        }
        let (mut tx, now, mut counts) = (self.write().await?, self.clock.now(), HashMap::<&str, usize>::new());
        let last = state::next_config_versions(&mut tx, new.len()).await?;
        new.iter().for_each(|(merchant_id, _)| *counts.entry(merchant_id).or_default() += 1);
        let ids = Vec::from_iter(indexmap::IndexSet::<&str>::from_iter(new.iter().map(|(id, _)| id.as_str())));
        for other in webhooks::of_merchants(On::Tx(&mut tx), &self.cipher, &ids).await? {
            counts.get_mut(other.merchant_id.as_str()).into_iter().for_each(|count| *count += 1);
        }
        if counts.values().any(|count| *count > most)
            || !merchants::aliases_among(On::Tx(&mut tx), ids.clone()).await?.is_empty()
        {
            return Ok(false);
        }
        let numbered = new.iter().zip(last + 1 - new.len() as i64..);
        let made = Vec::from_iter(
            numbered.map(|((owner, settings), number)| Webhook::new(id::new(now), number, owner, settings.clone())),
        );
        merchants::first_use(ids, now).insert(&mut tx).await?;
        match webhooks::save_all(&mut tx, &self.cipher, &made).await {
            Err(error) if error.is_about_data() => return Ok(false),
            saved => saved?,
        }
        let deed =
            |webhook| Deed::to_webhook("webhook.created", webhook).changing_settings(None, Some(&webhook.settings));
        audit::insert_all(&mut tx, &self.actor(), made.iter().map(deed).collect(), now).await?;
        tx.commit().await.map(|()| true)
    }
}
