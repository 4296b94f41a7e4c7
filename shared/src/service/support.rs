//! What a support desk asks: who did what, where an event went, and to have one payload erased.

use std::collections::HashMap;

use super::handle::Store;
use crate::base::json::Node;
use crate::base::page::{Page, Paging};
use crate::domain::audit::{AuditRecord, Deed};
use crate::domain::delivery::Delivery;
use crate::domain::event::Event;
use crate::domain::key::Scope;
use crate::domain::mode::Mode;
use crate::domain::routing::{Routing, SkipReason, Subscription};
use crate::domain::search::{AuditFilter, WebhookFilter};
use crate::domain::webhook::Webhook;
use crate::store::config::{subscriptions, webhooks};
use crate::store::log::{attempts, audit, events, links, removal};
use crate::store::queue::cancel;
use crate::store::sql::{Result, despite_races};

/// Far above what `--max-webhooks` is set to.
const MOST_WEBHOOKS: usize = 10_000;

impl Store {
    pub async fn audit_records(
        &self,
        scope: &Scope,
        filter: &AuditFilter,
        paging: Paging,
    ) -> Result<Page<AuditRecord>> {
        let _turn = self.reading(scope).await?;
        audit::list(&self.db, scope, self.mode, filter, paging).await
    }

    /// Must have ended before their secrets are shown.
    pub async fn note_secrets_seen(&self, webhooks: &[Webhook]) -> Result<()> {
        let mut tx = self.write().await?;
        for webhook in webhooks {
            self.audit(&mut tx, Deed::to_webhook("secret.revealed", webhook)).await?;
        }
        tx.commit().await
    }

    /// For each of the merchant's webhooks, and each deleted one that had a delivery, oldest first.
    pub async fn routing(&self, event: &Event) -> Result<Vec<Routing>> {
        let scope = Scope::Merchant(event.content.merchant_id.to_string());
        let turn = self.reading(&scope).await?;
        let mut links = links::of_events((&self.db).into(), &[event.uid]).await?;
        links.retain(|link| link.event_uid == event.uid && self.mode.sees(event.content.livemode, link.webhook_mode));
        let (all, paging) = (WebhookFilter::default(), Paging::first(MOST_WEBHOOKS));
        let mut others = webhooks::list(&self.db, &self.cipher, &scope, self.mode, &all, paging).await?.data;
        // A test route's event is for one webhook alone.
        others.retain(|webhook| !event.test && links.iter().all(|link| link.webhook_id != webhook.id));
        let earlier = subscriptions::as_of(&self.db, others.iter().map(|webhook| webhook.number), event.uid).await?;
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

    /// Erases what the receiver answered to one attempt.
    pub async fn erase_answer(&self, delivery: &Delivery, number: u32) -> Result<()> {
        let (mut tx, deed) =
            (self.write().await?, Deed::new("attempt.erased", Some(&delivery.merchant_id), Some(delivery.id)));
        attempts::erase_answer(&mut tx, delivery.id, number).await?;
        self.audit(&mut tx, deed.in_mode(Mode::of(delivery.livemode))).await?;
        tx.commit().await?;
        self.scrub_after_erasure().await;
        Ok(())
    }

    /// Erases the event's data, the requests made from it and their answers, and cancels its deliveries that wait. Doing
    /// it again takes away what an earlier format left.
    pub async fn erase_event_data(&self, event: &Event) -> Result<()> {
        despite_races(|| async {
            let (mut tx, mut effects) = self.begin().await?;
            let is_news = events::erase_data(&mut tx, event.uid, effects.now).await?;
            let links = removal::deliveries_of(&mut tx, &[event.uid]).await?;
            for link in links.iter().filter(|link| link.in_queue) {
                // Its dispatcher may have read it ahead.
                webhooks::touch(&mut tx, link.webhook_number, &mut effects).await?;
            }
            let ids = Vec::from_iter(links.iter().map(|link| link.id));
            cancel::cancel(&mut tx, ids.clone(), &mut effects).await?;
            attempts::erase_exchanges(&mut tx, ids, event.content.callback_url.as_deref()).await?;
            if is_news {
                let deed = Deed::new("event.erased", Some(&event.content.merchant_id), Some(&event.id));
                self.audit(&mut tx, deed.in_mode(Mode::of(event.content.livemode))).await?;
            }
            self.commit(tx, effects).await
        })
        .await?;
        self.scrub_after_erasure().await;
        Ok(())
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
