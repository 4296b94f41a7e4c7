//! Finding the ids on a page of the delivery log.

use uuid::Uuid;

use super::links::{self, FINISHED};
use crate::base::id;
use crate::base::page::{Cursor, Page, Paging};
use crate::domain::access::key::Scope;
use crate::domain::access::mode::Mode;
use crate::domain::history::delivery::DeliveryStatus;
use crate::domain::history::search::DeliveryFilter;
use crate::store::sql::{Newest, On, QUEUE, Query, Result, Tx};
use crate::store::{events, merchants, webhooks};

/// How many events of a type to look behind before searching the deliveries themselves.
const EVENTS_TO_TRY: usize = 500;
const EVENTS_A_READ: usize = 64;
const MOST_READS: usize = 80;

/// With more, deleted ones included, a walk for each takes longer than going by the merchant's events.
const MANY_WEBHOOKS: usize = 256;

pub struct Search<'a> {
    pub scope: &'a Scope,
    /// The caller's.
    pub mode: Mode,
    pub filter: &'a DeliveryFilter,
    pub reference_paths: &'a [String],
    pub paging: Paging,
}

impl Search<'_> {
    pub async fn page(&self, tx: &mut Tx) -> Result<Page<Uuid>> {
        let (wanted, status) = (&self.filter.event, self.filter.status);
        let is_narrowed = wanted.id.is_some()
            || wanted.reference.is_some()
            || wanted.livemode == Some(false)
            || self.filter.webhook_number.is_some()
            || self.scope.merchant_id().is_some()
            || status.is_some_and(|status| status != DeliveryStatus::Succeeded)
            || self.by_outcome(tx).is_some();
        if wanted.event_type.is_some() && !is_narrowed {
            return self.by_type(tx).await;
        }
        Ok(self.paging.page(self.ids(tx).await?, |id| *id))
    }

    /// What has succeeded is not indexed by type, so this goes by the type's events. After many of those with too few
    /// deliveries, the page ends early.
    async fn by_type(&self, tx: &mut Tx) -> Result<Page<Uuid>> {
        let (mut before, mut ids) = (self.events_before(), Vec::new());
        for _ in 0..MOST_READS {
            let uids = events::find(On::Tx(tx), self.scope, &self.filter.event, before, EVENTS_A_READ).await?;
            ids.extend(self.of_events(tx, &uids).await?);
            if uids.len() < EVENTS_A_READ || ids.len() >= self.paging.rows() {
                ids.truncate(self.paging.rows());
                return Ok(self.paging.page(ids, |id| *id));
            }
            before = uids.last().copied();
        }
        Ok(Page { data: ids, next_cursor: before.map(|uid| Cursor(id::delivery_range(uid).0)) })
    }

    async fn ids(&self, tx: &mut Tx) -> Result<Vec<Uuid>> {
        let wanted = &self.filter.event;
        let is_named = wanted.id.is_some() || wanted.reference.is_some();
        if let Some(query) = self.by_outcome(tx).filter(|_| !is_named) {
            return query.map(tx, |row| row.get("id")).await;
        }
        let goes_by_events = is_named || wanted.event_type.is_some() || self.has_many_webhooks(tx).await?;
        // A parent's deliveries are not all of its own events.
        let is_parent = match self.scope.merchant_id().filter(|_| goes_by_events) {
            Some(merchant_id) => merchants::has_events_of_children(tx, merchant_id).await?,
            None => false,
        };
        if wanted.reference.is_some() {
            return self.by_reference(tx, if is_parent { &Scope::All } else { self.scope }).await;
        } else if is_named || (goes_by_events && !is_parent) {
            // Events can be found by these for one merchant too, and a delivery's id starts with its event's.
            let mut uids = events::find(On::Tx(tx), self.scope, wanted, self.events_before(), EVENTS_TO_TRY).await?;
            if uids.is_empty() && (is_parent || *self.scope == Scope::All) {
                let as_sent_to_parent = wanted.id.as_deref().and_then(id::uid_behind).into_iter().collect();
                let (start, end) = events::bounds(wanted.period, None);
                let found = events::by_uids(On::Tx(tx), as_sent_to_parent).await?.into_iter().filter(|it| {
                    (start..end).contains(&it.uid)
                        && wanted.event_type.as_deref().is_none_or(|name| *name == *it.content.event_type)
                        && wanted.livemode.is_none_or(|livemode| livemode == it.content.livemode)
                });
                uids.extend(found.map(|event| event.uid));
            }
            let mut ids = Vec::new();
            // An event may have a hundred deliveries.
            for uids in uids.chunks(EVENTS_A_READ) {
                if ids.len() < self.paging.rows() {
                    ids.extend(self.of_events(tx, uids).await?);
                }
            }
            ids.truncate(self.paging.rows());
            if uids.len() < EVENTS_TO_TRY || ids.len() == self.paging.rows() || wanted.id.is_some() {
                return Ok(ids);
            }
        }
        self.by_status(tx.query("")).map(tx, |row| row.get("id")).await
    }

    fn events_before(&self) -> Option<Uuid> {
        self.paging.before().map(id::past_deliveries)
    }

    async fn by_reference(&self, tx: &mut Tx, scope: &Scope) -> Result<Vec<Uuid>> {
        let (mut before, mut ids) = (self.events_before(), Vec::new());
        loop {
            let uids = events::find(On::Tx(tx), scope, &self.filter.event, before, EVENTS_A_READ).await?;
            let known = if scope == self.scope { uids.clone() } else { self.known_to_parent(tx, &uids).await? };
            ids.extend(self.of_events(tx, &known).await?);
            if uids.len() < EVENTS_A_READ || ids.len() >= self.paging.rows() {
                return Ok(ids.into_iter().take(self.paging.rows()).collect());
            }
            before = uids.last().copied();
        }
    }

    /// Of events that have the wanted reference. A child's own references are not its parent's to test for.
    async fn known_to_parent(&self, tx: &mut Tx, uids: &[Uuid]) -> Result<Vec<Uuid>> {
        let (wanted, parent_id) = (&self.filter.event, self.scope.merchant_id().unwrap_or_default());
        let (links, mut known) = (links::of_events(On::Tx(tx), uids).await?, Vec::new());
        for uid in uids.iter().filter(|uid| links.iter().any(|it| it.event_uid == **uid && it.merchant_id == parent_id))
        {
            let Some(event) = events::by_uids(On::Tx(tx), vec![*uid]).await?.pop() else { continue };
            let is_own = *event.content.merchant_id == *parent_id;
            let content = event.for_parent(parent_id).content;
            let shown = match &wanted.redaction {
                Some(redaction) => redaction.references(content),
                None => content.references_with(self.reference_paths),
            };
            let is_shown = shown.iter().any(|text| Some(text.trim()) == wanted.reference.as_deref().map(str::trim));
            known.extend((is_own || is_shown).then_some(*uid));
        }
        Ok(known)
    }

    /// The deliveries that have had an attempt with this outcome, whether or not it was their last. Only failures
    /// are indexed.
    fn by_outcome(&self, tx: &Tx) -> Option<Query> {
        let (start, end) = events::bounds(self.filter.event.period, self.paging.before());
        let mut query = tx.query("").bind(start).bind(end);
        let (column, indexed, value) =
            match (self.filter.response_status.filter(|status| *status >= 300), self.filter.error_kind) {
                (Some(status), _) => ("response_status", ">= 300", query.param(status)),
                (None, kind) => ("error_kind", "IS NOT NULL", query.param(kind?.as_str())),
            };
        let leading = tx.dialect().leading(column, &value);
        let query = query.push(&format!(
            "SELECT DISTINCT delivery_id AS id, {column} FROM delivery_attempts WHERE {leading} AND {column} {indexed}"
        ));
        let query = query.push("AND delivery_id > $1 AND delivery_id < $2").within(self.scope, "merchant_id");
        Some(query.push(&format!("ORDER BY {column} DESC, delivery_id DESC LIMIT {}", self.paging.rows())))
    }

    async fn has_many_webhooks(&self, tx: &mut Tx) -> Result<bool> {
        match self.scope.merchant_id().filter(|_| self.filter.webhook_number.is_none()) {
            Some(merchant_id) => webhooks::has_more_than(tx, merchant_id, MANY_WEBHOOKS).await,
            None => Ok(false),
        }
    }

    async fn of_events(&self, tx: &mut Tx, uids: &[Uuid]) -> Result<Vec<Uuid>> {
        let mut links = links::of_events(On::Tx(tx), uids).await?;
        links.retain(|link| {
            self.paging.before().is_none_or(|before| link.id < before)
                && self.scope.merchant_id().is_none_or(|own| own == link.merchant_id)
                && !(self.mode == Mode::Test && link.webhook_mode == Mode::Live)
                && self.filter.webhook_number.is_none_or(|number| link.webhook_number == number)
                && self.filter.status.is_none_or(|status| link.status == status)
        });
        Ok(links.iter().rev().take(self.paging.rows()).map(|link| link.id).collect())
    }

    /// Merges the newest of each status, and of each webhook in scope: all of them short walks of an index.
    fn by_status(&self, mut query: Query) -> Query {
        let (start, end) = events::bounds(self.filter.event.period, self.paging.before());
        let ids = format!("id > {} AND id < {}", query.param(start), query.param(end));
        let event_type = self.filter.event.event_type.as_deref().map(|event_type| query.param(event_type));
        let (mut range, livemode) = (ids.clone(), self.filter.event.livemode);
        range.extend(event_type.iter().map(|event_type| format!(" AND event_type = {event_type}")));
        range.extend(livemode.map(|livemode| format!(" AND livemode = {}", query.param(livemode))));
        let merchant = self.scope.merchant_id().map(|merchant_id| query.param(merchant_id));
        let mut owners = Vec::new();
        owners.extend(self.filter.webhook_number.map(|number| format!("w.number = {}", query.param(number))));
        owners.extend(merchant.iter().map(|merchant| format!("w.merchant_id = {merchant}")));
        // An erased merchant's webhooks belong to nobody.
        let seen =
            if self.mode == Mode::Test { "w.merchant_id <> '' AND w.mode <> 'live'" } else { "w.merchant_id <> ''" };
        let (dialect, limit) = (query.dialect(), self.paging.rows());
        let branches = sources(self.filter.status, !owners.is_empty()).into_iter().map(|(status, shown)| {
            let (table, usual) = if status.is_waiting() { (QUEUE, "pending") } else { (FINISHED, "succeeded") };
            let mut rows = format!("status = '{status}' AND {range}");
            if owners.is_empty() && status.as_str() != usual {
                // A partial index may be used only if the query repeats its condition.
                rows += &format!(" AND status <> '{usual}'");
            }
            let webhooks = owners.iter().map(String::as_str).chain([seen, shown]).collect::<Vec<_>>().join(" AND ");
            let event_type = event_type.as_deref();
            let newest = Newest { table, status: status.as_str(), rows: &rows, event_type, webhooks: &webhooks, limit };
            let select = if livemode == Some(false) && status.as_str() == usual {
                dialect.newest_tests(&newest, &ids, merchant.as_deref())
            } else if owners.is_empty() {
                dialect.newest_of_all(&Newest { event_type: event_type.filter(|_| status.as_str() != usual), ..newest })
            } else {
                dialect.newest_of_some(&newest)
            };
            format!("SELECT id FROM ({select}) AS {status}")
        });
        let branches = branches.collect::<Vec<_>>().join(" UNION ALL ");
        query.push(&format!("{branches} ORDER BY id DESC LIMIT {limit}"))
    }
}

/// The stored statuses that show as `wanted`, each with a condition on the webhook `w`.
/// What still waits for a deleted webhook shows as cancelled before its dispatcher has made it so.
fn sources(wanted: Option<DeliveryStatus>, by_webhook: bool) -> Vec<(DeliveryStatus, &'static str)> {
    use DeliveryStatus::{Cancelled, Pending, Retrying};
    match wanted {
        None => DeliveryStatus::ALL.iter().map(|status| (*status, "TRUE")).collect(),
        Some(Cancelled) if by_webhook => {
            vec![(Cancelled, "TRUE"), (Pending, "w.status = 'deleted'"), (Retrying, "w.status = 'deleted'")]
        }
        Some(status) if status.is_waiting() => vec![(status, "w.status <> 'deleted'")],
        Some(status) => vec![(status, "TRUE")],
    }
}
