//! Keeping the event catalogue, and holding events to it.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use crate::base::{id, json};
use crate::domain::access::audit::Deed;
use crate::domain::access::key::Scope;
use crate::domain::events::event::{Content, OPERATOR};
use crate::domain::events::event_types::{Catalogue, Definition, EventType, MOST_TYPES};
use crate::domain::health::alerts;
use crate::domain::input::Invalid;
use crate::provider::Provider;
use crate::service::handle::Store;
use crate::store::events::{event_types, seen_types};
use crate::store::sql::{Result, StoreError, Tx};

/// Another node's change holds within a second.
const KEPT_FOR: Duration = Duration::from_millis(500);

/// Checking this much data takes less time than handing it to another thread.
const LIGHT_BYTES: usize = 16 << 10;

const MOST_SEEN: usize = 200;

impl Store {
    /// Unless `fresh`, as it was a moment ago.
    pub async fn catalogue(&self, fresh: bool) -> Result<Arc<Catalogue>> {
        let (asked, (read_at, known, catalogue)) = (Instant::now(), &mut *self.catalogue_cache.lock().await);
        if read_at.is_none_or(|read_at| if fresh { read_at < asked } else { read_at.elapsed() > KEPT_FOR }) {
            let (began, version) = (Instant::now(), event_types::version(&self.db).await?);
            if version != *known {
                (*catalogue, *known) = (event_types::read((&self.db).into(), None).await?.into(), version);
            }
            *read_at = Some(began);
        }
        Ok(catalogue.clone())
    }

    /// Whether a test's data is the operator's own: the provider's sample, or the catalogue's example for its type.
    pub async fn is_sample(&self, provider: &Provider, event_type: &str, data: &str) -> Result<bool> {
        // Escapes make a text six times as long at most, so a large one need not be compared.
        let is_same = |sample: &str| data.len() <= 6 * sample.len() && json::same_value(sample, data);
        if is_same(provider.test_event().1) {
            return Ok(true);
        }
        let example = self.catalogue(true).await?.0.get(event_type).and_then(|known| known.definition.sample());
        Ok(example.is_some_and(|example| is_same(&example)))
    }

    /// For each event, why `--strict-event-types` refuses it, if so. Only the present catalogue refuses.
    pub async fn check_types(&self, events: Vec<Content>) -> Result<Vec<Option<Invalid>>> {
        let events: Arc<[Content]> = events.into();
        let bytes: usize = events.iter().map(|content| content.data.len()).sum();
        let faults_by = async |catalogue: Arc<Catalogue>| {
            let own = events.clone();
            match events.first() {
                Some(first) if bytes > LIGHT_BYTES || events.len() > 16 => {
                    self.budgets.compute(&first.merchant_id, move || catalogue.faults(&own)).await
                }
                _ => Ok(catalogue.faults(&own)),
            }
        };
        let recent = self.catalogue(false).await?;
        let faults = faults_by(recent.clone()).await?;
        if faults.iter().any(Option::is_some) {
            let present = self.catalogue(true).await?;
            if !Arc::ptr_eq(&recent, &present) {
                return faults_by(present).await;
            }
        }
        Ok(faults)
    }

    /// Stores what `define` makes of the type's present definition, if it has one. Also gives whether it is new.
    pub async fn put_event_type<E: From<StoreError> + From<Invalid>>(
        &self,
        name: &str,
        define: impl FnOnce(Option<&Definition>) -> Result<Definition, E>,
    ) -> Result<(Arc<EventType>, bool), E> {
        let (mut tx, now) = (self.write().await?, self.clock.now());
        let count = event_types::begin_change(&mut tx).await?;
        let earlier = event_types::read((&mut tx).into(), Some(name)).await?.0.remove(name);
        let definition = define(earlier.as_ref().map(|earlier| &earlier.definition))?;
        definition.check()?;
        match &earlier {
            Some(earlier) if earlier.definition == definition => return Ok((earlier.clone(), false)),
            None if count >= MOST_TYPES => {
                return Err(Invalid::new(
                    "name",
                    format!("would be one more than the {MOST_TYPES} that a catalogue holds"),
                )
                .into());
            }
            _ => {}
        }
        let (action, before, id) = match &earlier {
            Some(earlier) => ("event_type.updated", json!(earlier.definition), earlier.id),
            None => ("event_type.created", Value::Null, id::new(now)),
        };
        self.audit(&mut tx, Deed::new(action, None, Some(name)).changing(&before, &json!(definition))).await?;
        let saved = EventType::new(name.to_owned(), id, now.max(id::time_of(id)), definition);
        event_types::save(&mut tx, &saved).await?;
        self.finish_catalogue_change(tx).await?;
        Ok((saved.into(), earlier.is_none()))
    }

    /// False if there is no such type.
    pub async fn delete_event_type(&self, name: &str) -> Result<bool> {
        let mut tx = self.write().await?;
        event_types::begin_change(&mut tx).await?;
        if !event_types::delete(&mut tx, name).await? {
            return Ok(false);
        }
        self.audit(&mut tx, Deed::new("event_type.deleted", None, Some(name))).await?;
        self.finish_catalogue_change(tx).await.map(|()| true)
    }

    async fn finish_catalogue_change(&self, tx: Tx) -> Result<()> {
        tx.commit().await?;
        self.catalogue_cache.lock().await.0 = None;
        Ok(())
    }

    /// The types of a merchant's recent events, or of all events, by name.
    pub async fn seen_types(&self, scope: &Scope) -> Result<Vec<String>> {
        let _turn = self.reading(scope).await?;
        match scope.merchant_id() {
            Some(OPERATOR) => Ok(alerts::TYPES.map(str::to_owned).into()),
            Some(merchant_id) => seen_types::recent_of_merchant(&self.db, merchant_id, self.mode, MOST_SEEN).await,
            None if self.mode.livemode().is_some() => Ok(Vec::new()),
            None => {
                let all = seen_types::starting_with(&self.db, "", MOST_SEEN).await?.into_iter();
                Ok(all.filter(|name| !alerts::TYPES.contains(&name.as_str())).collect())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::testing::{Installation, skip};

    #[tokio::test]
    async fn another_nodes_type_is_seen_once_the_cache_is_old_or_when_asked_for_afresh()
    -> Result<(), Box<dyn std::error::Error>> {
        let installation = Installation::new();
        let (reader, other) = (installation.node().await, installation.node().await);
        let add =
            async |name| other.put_event_type::<Box<dyn std::error::Error>>(name, |_| Ok(Definition::default())).await;
        assert_eq!(reader.catalogue(false).await?.0.len(), 0);
        add("paid").await?;
        assert_eq!(reader.catalogue(true).await?.0.len(), 1);
        add("refunded").await?;
        skip(2 * KEPT_FOR).await;
        assert_eq!(reader.catalogue(false).await?.0.len(), 2);
        Ok(())
    }
}
