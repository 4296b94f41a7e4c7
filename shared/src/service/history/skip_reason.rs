//! Where an event went, and why not to the other webhooks.

use std::collections::HashMap;

use crate::base::json::Node;
use crate::base::page::Paging;
use crate::domain::access::key::Scope;
use crate::domain::events::event::Event;
use crate::domain::history::search::WebhookFilter;
use crate::domain::history::skip_reason::{Routing, SkipReason, Subscription};
use crate::domain::webhooks::webhook::Webhook;
use crate::service::handle::Store;
use crate::store::history::links;
use crate::store::sql::Result;
use crate::store::webhooks::{self, past_subscriptions};

/// Far above what `--max-webhooks` is set to.
const MOST_WEBHOOKS: usize = 10_000;

impl Store {
    /// For each of the merchant's webhooks, and each deleted one that had a delivery, oldest first.
    pub async fn routing(&self, event: &Event) -> Result<Vec<Routing>> {
        let scope = Scope::Merchant(event.content.merchant_id.to_string());
        let turn = self.reading(&scope).await?;
        let mut links = links::of_events((&self.db).into(), &[event.uid]).await?;
        links.retain(|link| link.event_uid == event.uid && self.mode.sees(event.content.livemode, link.webhook_mode));
        // Parent and child are not shown each other's webhooks.
        let is_for_parent = event.content.on_behalf_of.is_some();
        let sees_all = self.owner.is_none() && !is_for_parent;
        links.retain(|link| {
            link.merchant_id == *event.content.merchant_id || (sees_all && !link.merchant_id.is_empty())
        });
        let (all, paging) = (WebhookFilter::default(), Paging::first(MOST_WEBHOOKS));
        let mut others = webhooks::list(&self.db, &self.cipher, &scope, self.mode, &all, paging).await?.data;
        // A test route's event is for one webhook alone.
        others
            .retain(|webhook| !event.test && !is_for_parent && links.iter().all(|link| link.webhook_id != webhook.id));
        let earlier =
            past_subscriptions::as_of(&self.db, others.iter().map(|webhook| webhook.number), event.uid).await?;
        drop(turn);
        let event = event.clone();
        let mut routing = self.compute(move || reasons(&event, &others, earlier)).await?;
        routing.extend(links.iter().map(|link| Routing {
            webhook_id: link.webhook_id,
            delivery_id: Some(link.id),
            reason: None,
        }));
        routing.sort_by_key(|routing| routing.webhook_id);
        Ok(routing)
    }
}

fn reasons(event: &Event, webhooks: &[Webhook], mut earlier: HashMap<i64, Subscription>) -> Vec<Routing> {
    let data = Node::new(&event.content.data);
    let routing = webhooks.iter().map(|webhook| {
        let held = earlier.remove(&webhook.number).unwrap_or_else(|| Subscription::of(&webhook.settings));
        let reason = if webhook.id > event.uid { SkipReason::CreatedLater } else { held.reason(&event.content, &data) };
        Routing { webhook_id: webhook.id, delivery_id: None, reason: Some(reason) }
    });
    routing.collect()
}
