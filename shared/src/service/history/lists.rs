//! Reading the log.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use uuid::Uuid;

use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::domain::access::key::Scope;
use crate::domain::events::event::{Content, Event};
use crate::domain::events::event_types::MOST_TYPES;
use crate::domain::history::delivery::{Attempt, Delivery};
use crate::domain::history::search::{DeliveryFilter, EventFilter};
use crate::domain::merchants::merchant::Merchant;
use crate::domain::publish::outbox::RejectedRow;
use crate::domain::webhooks::webhook::{Webhook, subscribes};
use crate::provider::Provider;
use crate::service::handle::Store;
use crate::store::events::{self, seen_types};
use crate::store::history::deliveries::{self, Reader};
use crate::store::history::{attempts, links, provider_files};
use crate::store::jobs::recovery;
use crate::store::merchants::{self, erasure};
use crate::store::publish::outbox;
use crate::store::sql::{On, Result};

impl Store {
    /// `search` finds those whose id or name contains it, in either case.
    pub async fn merchants(&self, scope: &Scope, search: Option<&str>, paging: Paging) -> Result<Page<Merchant>> {
        let _turn = self.reading(scope).await?;
        merchants::list(&self.db, scope, search, paging).await
    }

    pub async fn events(&self, scope: &Scope, filter: &EventFilter, paging: Paging) -> Result<Page<Event>> {
        let Some(mode) = self.mode.narrowed(filter.livemode) else {
            return Ok(paging.page(Vec::new(), |event: &Event| event.uid));
        };
        let mut page = Page { data: Vec::new(), next_cursor: None };
        for event_type in self.types_wanted(scope, filter).await? {
            let (_turn, filter) =
                (self.reading(scope).await?, EventFilter { event_type, livemode: mode.livemode(), ..filter.clone() });
            page = page.merged(events::list(&self.db, scope, &filter, paging).await?, paging.limit, |event| event.uid);
        }
        let is_by_id_alone = filter.reference.is_none()
            && filter.event_type.is_none()
            && filter.other_types.is_empty()
            && filter.period.since.or(filter.period.until).is_none();
        if let Some(id) = filter.id.as_deref().filter(|_| is_by_id_alone && page.data.is_empty()) {
            page.data.extend(self.event_of_child(scope, id).await?.filter(|event| mode.admits(event.content.livemode)));
        }
        Ok(page)
    }

    /// A child's event, as a parent in the scope was sent it under this id.
    async fn event_of_child(&self, scope: &Scope, event_id: &str) -> Result<Option<Event>> {
        let Some(uid) = id::uid_behind(event_id) else { return Ok(None) };
        let _turn = self.reading(scope).await?;
        let Some(event) = events::by_uids(On::Pool(&self.db), vec![uid]).await?.pop() else { return Ok(None) };
        let (child, livemode) = (&*event.content.merchant_id, event.content.livemode);
        let is_erased = erasure::ends(On::Pool(&self.db)).await?.get(child).is_some_and(|end| *end >= uid);
        let to_parent = links::of_events(On::Pool(&self.db), &[uid]).await?.into_iter().find(|link| {
            link.event_uid == uid
                && !["", child].contains(&&*link.merchant_id)
                && scope.merchant_id().is_none_or(|own| own == link.merchant_id)
                && self.mode.sees(livemode, link.webhook_mode)
        });
        Ok(to_parent.filter(|_| !is_erased).map(|link| event.for_parent(&link.merchant_id)))
    }

    /// Each type that the filter takes, as the indexes serve one at a time; `None` for all.
    async fn types_wanted(&self, scope: &Scope, filter: &EventFilter) -> Result<BTreeSet<Option<String>>> {
        let (patterns, mut wanted) = (filter.event_type.iter().chain(&filter.other_types), BTreeSet::new());
        if patterns.clone().next().is_none() || patterns.clone().any(|pattern| pattern == "*") {
            return Ok([None].into());
        }
        for pattern in patterns {
            match pattern.split_once('*') {
                Some((prefix, _)) => {
                    let _turn = self.reading(scope).await?;
                    let seen = seen_types::starting_with(&self.db, prefix, MOST_TYPES).await?.into_iter();
                    wanted.extend(seen.filter(|name| subscribes(pattern, name)).map(Some));
                }
                None => wanted.extend([Some(pattern.clone())]),
            }
        }
        Ok(wanted)
    }

    /// For each delivery, its event's own references and the values at `paths`.
    pub async fn references(
        &self,
        scope: &Scope,
        deliveries: &[Delivery],
        paths: &[String],
    ) -> Result<Vec<Vec<String>>> {
        let paths = paths.to_vec();
        self.of_each_event(scope, deliveries, move |content| content.references_with(&paths)).await
    }

    /// For each delivery, what `read` makes of its event. That of an event which is gone is the default.
    pub async fn of_each_event<T: Clone + Default + Send + 'static>(
        &self,
        scope: &Scope,
        deliveries: &[Delivery],
        read: impl Fn(Content) -> T + Clone + Send + 'static,
    ) -> Result<Vec<T>> {
        let mut found: HashMap<Uuid, T> = HashMap::new();
        let mut unread = Vec::from_iter(BTreeSet::from_iter(deliveries.iter().map(|delivery| delivery.event_uid)));
        // Large events come a few at a time, newest first.
        while !unread.is_empty() {
            let (_turn, read) = (self.reading(scope).await?, read.clone());
            let page = events::read_page(&self.db, Page { data: unread.clone(), next_cursor: None }).await?;
            unread.retain(|uid| page.next_cursor.is_some_and(|cursor| *uid < cursor.0));
            let page = page.map(|event| match scope.merchant_id() {
                Some(own) if own != &*event.content.merchant_id => event.for_parent(own),
                _ => event,
            });
            found.extend(
                self.compute(move || {
                    Vec::from_iter(page.data.into_iter().map(|event| (event.uid, read(event.content))))
                })
                .await?,
            );
        }
        Ok(deliveries.iter().map(|delivery| found.get(&delivery.event_uid).cloned().unwrap_or_default()).collect())
    }

    /// `None` if the event has been erased.
    pub async fn event_data(&self, uid: Uuid) -> Result<Option<Arc<str>>> {
        events::data(On::Pool(&self.db), uid).await
    }

    pub async fn deliveries(&self, scope: &Scope, filter: &DeliveryFilter, paging: Paging) -> Result<Page<Delivery>> {
        let Some(mode) = self.mode.narrowed(filter.event.livemode) else {
            return Ok(paging.page(Vec::new(), |delivery: &Delivery| delivery.id));
        };
        let mut page = Page { data: Vec::new(), next_cursor: None };
        for event_type in self.types_wanted(scope, &filter.event).await? {
            let (_turn, event) = (
                self.reading(scope).await?,
                EventFilter { event_type, livemode: mode.livemode(), ..filter.event.clone() },
            );
            let of_type =
                deliveries::list(&self.db, &self.reader(scope), &DeliveryFilter { event, ..*filter }, paging).await?;
            page = page.merged(of_type, paging.limit, |delivery| delivery.id);
        }
        Ok(page)
    }

    pub async fn delivery(&self, scope: &Scope, id: Uuid) -> Result<Option<Delivery>> {
        let _turn = self.reading(scope).await?;
        Ok(deliveries::by_ids(On::Pool(&self.db), &self.reader(scope), &[id]).await?.pop())
    }

    fn reader<'a>(&'a self, scope: &'a Scope) -> Reader<'a> {
        Reader {
            scope,
            mode: self.mode,
            providers: &self.providers,
            reference_paths: self.reference_paths(),
            now: self.clock.now(),
            lease_now: self.clock.lease_now(),
        }
    }

    pub async fn attempts(&self, delivery: &Delivery, paging: Paging) -> Result<Page<Attempt>> {
        let _turn = self.budgets.read(&delivery.merchant_id).await?;
        attempts::list(&self.db, delivery.id, paging).await
    }

    /// What the attempt's provider has been at other times.
    pub async fn earlier_providers(&self, attempt: &Attempt) -> Result<Vec<Provider>> {
        let name = attempt.provider.clone();
        let forms = provider_files::around(&self.db, &name, attempt.attempted_at).await?;
        self.compute(move || forms.into_iter().filter_map(|sources| Provider::from_sources(&name, sources)).collect())
            .await
    }

    pub async fn rejected_outbox_rows(&self, scope: &Scope, paging: Paging) -> Result<Page<RejectedRow>> {
        let _turn = self.reading(scope).await?;
        outbox::list_rejected(&self.db, scope, paging).await
    }

    /// How many of its deliveries wait for a further attempt.
    pub async fn retrying(&self, webhook: &Webhook) -> Result<i64> {
        let _turn = self.budgets.read(&webhook.merchant_id).await?;
        recovery::count_retrying(&self.db, webhook.number).await
    }
}
