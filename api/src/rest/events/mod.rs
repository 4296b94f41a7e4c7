//! The routes of stored events.

pub mod event_types;

use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get};
use payhook_shared::event::Event;
use payhook_shared::page::Page;
use payhook_shared::routing::Routing;
use payhook_shared::time::Time;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use crate::ops::events::{self, EventParams};
use crate::ops::{App, Caller};
use crate::problem::Result;
use crate::request::params;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Event)]
struct EventView<'a> {
    id: &'a str,
    merchant_id: &'a str,
    /// The child whose event it is, where its parent is shown it.
    on_behalf_of: Option<&'a str>,
    #[serde(rename = "type")]
    event_type: &'a str,
    #[schema(value_type = HashMap<String, serde_json::Value>)]
    data: &'a RawValue,
    livemode: bool,
    /// Made by a test route.
    test: bool,
    ordering_key: Option<&'a str>,
    deliver_at: Option<Time>,
    occurred_at: Option<Time>,
    callback_url: Option<&'a str>,
    /// Those that its publisher gave.
    references: Vec<String>,
    channels: &'a [String],
    /// Its `data` has been erased, and is empty.
    data_erased: bool,
    created_at: Time,
}

impl EventView<'_> {
    fn of(event: &Event) -> EventView<'_> {
        let content = &event.content;
        EventView {
            id: &event.id,
            merchant_id: &content.merchant_id,
            on_behalf_of: content.on_behalf_of.as_deref(),
            event_type: &content.event_type,
            data: serde_json::from_str(&content.data).unwrap_or(RawValue::NULL),
            livemode: content.livemode,
            test: event.test,
            ordering_key: content.ordering_key.as_deref(),
            deliver_at: content.deliver_at,
            occurred_at: content.occurred_at,
            callback_url: content.callback_url.as_deref(),
            references: content.own_references().map(Into::into).collect(),
            channels: &content.channels,
            data_erased: content.erased,
            created_at: event.created_at(),
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct OwnerParams {
    /// Needed if several merchants have an event with this id.
    merchant_id: Option<String>,
}

/// List events
#[utoipa::path(tag = "Events", params(EventParams), responses((status = 200, description = "Events.", body = Page<EventView>)))]
#[get("/api/v1/events")]
pub async fn list_events(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<HttpResponse> {
    let page = events::list(&app, &caller, params::query(&request)?).await?;
    Ok(HttpResponse::Ok()
        .json(Page { data: page.data.iter().map(EventView::of).collect(), next_cursor: page.next_cursor }))
}

/// Get an event
#[utoipa::path(tag = "Events", params(OwnerParams), responses((status = 200, description = "The event.", body = EventView)))]
#[get("/api/v1/events/{id}")]
pub async fn get_event(app: Data<App>, caller: Caller, id: Path<String>, request: HttpRequest) -> Result<HttpResponse> {
    let OwnerParams { merchant_id } = params::query(&request)?;
    Ok(HttpResponse::Ok().json(EventView::of(&events::find(&app, &caller, merchant_id.as_deref(), &id).await?)))
}

#[derive(Serialize, ToSchema)]
struct EventRouting {
    data: Vec<Routing>,
}

/// Tell which webhooks got an event, and why the others did not
#[utoipa::path(tag = "Events", params(OwnerParams), responses((status = 200, description = "One entry for each of the merchant's webhooks.", body = EventRouting)))]
#[get("/api/v1/events/{id}/routing")]
pub async fn get_routing(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
) -> Result<Json<EventRouting>> {
    let OwnerParams { merchant_id } = params::query(&request)?;
    Ok(Json(EventRouting { data: events::routing(&app, &caller, merchant_id.as_deref(), &id).await? }))
}

/// Erase an event's data
#[utoipa::path(tag = "Events", params(OwnerParams), responses(
    (status = 204, description = "The data and the answers to it are gone, and what waited is cancelled. The log keeps the rest."),
))]
#[delete("/api/v1/events/{id}/data")]
pub async fn erase_event_data(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
) -> Result<HttpResponse> {
    let OwnerParams { merchant_id } = params::query(&request)?;
    events::erase_data(&app, &caller, merchant_id.as_deref(), &id).await.map(|()| HttpResponse::NoContent().finish())
}
