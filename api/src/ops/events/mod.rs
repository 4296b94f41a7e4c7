//! Reading events back, and erasing their data.

pub mod event_types;
pub mod import;

use payhook_shared::delivery::Delivery;
use payhook_shared::event::Event;
use payhook_shared::input;
use payhook_shared::key::Scope;
use payhook_shared::mask;
use payhook_shared::mode::Mode;
use payhook_shared::page::{Page, Paging};
use payhook_shared::routing::Routing;
use payhook_shared::store::EventFilter;
use payhook_shared::time::Time;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result, if_found};
use crate::request::params;

#[derive(Debug, Clone, Default, Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct EventParams {
    pub merchant_id: Option<String>,
    pub id: Option<String>,
    /// One of its `references`, or a value at one of `--reference-paths`, exactly.
    pub reference: Option<String>,
    /// A type, or a prefix such as `payment.*`.
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    #[serde(skip)]
    pub other_types: Vec<String>,
    /// `true` for live data alone, `false` for test data.
    pub livemode: Option<bool>,
    /// Accepted at this time or later.
    #[param(inline)]
    pub since: Option<Time>,
    /// Accepted before this time.
    #[param(inline)]
    pub until: Option<Time>,
    /// A page of large events may hold fewer.
    #[param(minimum = 1, maximum = 200, default = 50)]
    pub limit: Option<u32>,
    pub cursor: Option<String>,
}

pub async fn list(app: &App, caller: &Caller, wanted: EventParams) -> Result<Page<Event>> {
    let scope = caller.require_for(Action::Read, wanted.merchant_id.as_deref())?;
    let filter = EventFilter {
        id: stored_id(app, caller, &scope, wanted.id).await?,
        event_type: wanted.event_type,
        other_types: wanted.other_types,
        reference: wanted.reference,
        redaction: caller.redaction(app),
        livemode: wanted.livemode,
        period: params::period(wanted.since, wanted.until)?,
    };
    let page =
        caller.store(app).events(&scope, &filter, params::paging(wanted.limit, wanted.cursor.as_deref())?).await?;
    Ok(page.map(|event| shown_to(app, caller, event)))
}

fn shown_to(app: &App, caller: &Caller, mut event: Event) -> Event {
    if !caller.sees_secrets() {
        event.content.callback_url = event.content.callback_url.map(|url| mask::url(&url).into());
    }
    if let Some(redaction) = caller.redaction(app) {
        redaction.apply(&mut event.content);
    }
    event
}

pub async fn find(app: &App, caller: &Caller, merchant_id: Option<&str>, id: &str) -> Result<Event> {
    find_whole(app, caller, merchant_id, id).await.map(|event| shown_to(app, caller, event))
}

/// With nothing masked, so it is for acting on and not for showing.
pub(in crate::ops) async fn find_whole(
    app: &App,
    caller: &Caller,
    merchant_id: Option<&str>,
    id: &str,
) -> Result<Event> {
    let scope = caller.require_for(Action::Read, merchant_id)?;
    let id = input::line("id", id, 255).map_err(|_| Problem::not_found("event"))?;
    let filter =
        EventFilter { id: stored_id(app, caller, &scope, Some(id.to_owned())).await?, ..EventFilter::default() };
    let mut found = caller.store(app).events(&scope, &filter, Paging::first(1)).await?;
    if found.data.is_empty() && caller.mode == Mode::Live {
        // A live key may send its webhook a test event, and look at that.
        found = app.store.events(&scope, &filter, Paging::first(1)).await?;
        found.data.retain(|event| event.test);
    }
    if found.next_cursor.is_some() {
        return Err(Problem::invalid("merchantId", "is required: several merchants have an event with this id"));
    }
    found.data.pop().ok_or_else(|| Problem::not_found("event"))
}

pub async fn routing(app: &App, caller: &Caller, merchant_id: Option<&str>, id: &str) -> Result<Vec<Routing>> {
    Ok(caller.store(app).routing(&find_whole(app, caller, merchant_id, id).await?).await?)
}

pub async fn erase_data(app: &App, caller: &Caller, merchant_id: Option<&str>, id: &str) -> Result<()> {
    caller.require(Action::Administer)?;
    let event = find(app, caller, merchant_id, id).await?;
    if let Some(child) = &event.content.on_behalf_of {
        return Err(Problem::conflict(format!("this is an event of the merchant `{child}`; erase it there")));
    }
    Ok(caller.store(app).erase_event_data(&event).await?)
}

/// A publisher's own id keeps its case; one that payhook made is a UUID in lower case, however it is asked for.
pub async fn stored_id(app: &App, caller: &Caller, scope: &Scope, id: Option<String>) -> Result<Option<String>> {
    let canonical = id.as_ref().and_then(|id| id.parse::<uuid::Uuid>().ok()).map(|id| id.to_string());
    if canonical.is_none() || canonical == id {
        return Ok(id);
    }
    let as_given = EventFilter { id, ..EventFilter::default() };
    let is_own = !caller.store(app).events(scope, &as_given, Paging::first(1)).await?.data.is_empty();
    Ok(if is_own { as_given.id } else { canonical })
}

/// `None` if it has been erased with its merchant, or pruned.
pub async fn of_delivery(app: &App, caller: &Caller, delivery: &Delivery) -> Result<Option<Event>> {
    if_found(find(app, caller, Some(&delivery.merchant_id), &delivery.event_id).await)
}
