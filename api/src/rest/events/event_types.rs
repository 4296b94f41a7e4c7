//! The routes of the event catalogue.

use actix_web::http::StatusCode;
use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get, post, put};
use payhook_shared::catalogue::{Definition, EventType};
use payhook_shared::event;
use payhook_shared::input::Invalid;
use payhook_shared::page::Page;
use payhook_shared::time::Time;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use crate::ops::events::event_types;
use crate::ops::events::import::{self, Changes};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::Body;
use crate::request::idempotency;
use crate::request::params::PageParams;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({
    "description": "A payment has been captured.", "example": {"id": "pi_1", "amount": 0.01},
    "schema": {"type": "object", "required": ["id", "amount"]},
})))]
struct EventTypeInput {
    #[schema(max_length = 10_000)]
    description: String,
    /// An event's `data`, which must meet the schema. Test events start from it.
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    example: Option<Box<RawValue>>,
    /// A JSON Schema of `data`. A `$ref` may point only within it.
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    schema: Option<Value>,
    /// An archived type is not offered to merchants.
    archived: Option<bool>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = EventType)]
struct EventTypeView {
    name: String,
    description: String,
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    example: Option<Box<RawValue>>,
    schema: Option<Value>,
    archived: bool,
    created_at: Time,
    updated_at: Time,
}

impl EventTypeView {
    fn of(known: &EventType) -> EventTypeView {
        let Definition { description, example, schema, archived, .. } = known.definition.clone();
        let example = example.and_then(|example| RawValue::from_string(example).ok());
        let (name, created_at, updated_at) = (known.name.clone(), known.created_at(), known.updated_at);
        EventTypeView { name, description, example, schema, archived, created_at, updated_at }
    }
}

/// List the event catalogue
#[utoipa::path(tag = "Event types", params(PageParams), responses((status = 200, description = "Types, archived ones too.", body = Page<EventTypeView>)))]
#[get("/api/v1/event-types")]
pub async fn list_event_types(
    app: Data<App>,
    caller: Caller,
    request: HttpRequest,
) -> Result<Json<Page<EventTypeView>>> {
    let page = PageParams::of(&request)?.among(event_types::all(&app, &caller).await?, |known| known.id);
    Ok(Json(page.map(|known| EventTypeView::of(&known))))
}

/// Get an event type
#[utoipa::path(tag = "Event types", responses((status = 200, description = "The type.", body = EventTypeView)))]
#[get("/api/v1/event-types/{name}")]
pub async fn get_event_type(app: Data<App>, caller: Caller, name: Path<String>) -> Result<Json<EventTypeView>> {
    Ok(Json(EventTypeView::of(&*event_types::find(&app, &caller, &name).await?)))
}

/// Add an event type to the catalogue, or replace it
#[utoipa::path(tag = "Event types", request_body = EventTypeInput, responses((status = 200, description = "The type.", body = EventTypeView)))]
#[put("/api/v1/event-types/{name}")]
pub async fn put_event_type(
    app: Data<App>,
    caller: Caller,
    name: Path<String>,
    body: Body,
) -> Result<Json<EventTypeView>> {
    caller.require(Action::Administer)?;
    let EventTypeInput { description, example, schema, archived } = body.json(&app, &caller).await?;
    let example = example.map(|example| event::data(&example, app.rules())).transpose();
    let example =
        example.map_err(|invalid| Invalid { field: "example".to_owned(), ..invalid })?.map(|data| data.to_string());
    let define = |earlier: Option<&Definition>| {
        let earlier = earlier.cloned().unwrap_or_default();
        let versions = earlier.versions.filter(|_| earlier.schema == schema);
        Ok(Definition { description, example, schema, archived: archived == Some(true), versions, ..earlier })
    };
    Ok(Json(EventTypeView::of(&event_types::put(&app, &caller, &name, define).await?.0)))
}

/// Add the `webhooks` of an OpenAPI document to the catalogue
#[utoipa::path(
    tag = "Event types",
    request_body(content = HashMap<String, serde_json::Value>, description = "OpenAPI 3.0 or 3.1, as JSON or YAML.", example = json!({
        "openapi": "3.1.0", "webhooks": {"payment.succeeded": {"post": {"description": "A payment has been captured."}}},
    })),
    responses((status = 200, description = "What has changed.", body = Changes)),
)]
#[post("/api/v1/event-types/import")]
pub async fn import_event_types(
    app: Data<App>,
    caller: Caller,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Administer)?;
    let body = body.document(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let changes = import::save(&app, caller, import::read(&app, caller, body.text.clone()).await?).await?;
        Ok(idempotency::answer(StatusCode::OK, &changes, None))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}

/// Delete an event type
#[utoipa::path(tag = "Event types", responses((status = 204, description = "Its events, and the webhooks that take it, stay as they are.")))]
#[delete("/api/v1/event-types/{name}")]
pub async fn delete_event_type(app: Data<App>, caller: Caller, name: Path<String>) -> Result<HttpResponse> {
    event_types::remove(&app, &caller, &name).await.map(|()| HttpResponse::NoContent().finish())
}
