//! The OpenAPI document, made from the routes themselves.

mod examples;

use actix_web::dev::ResourceDef;
use actix_web::http::header::ContentType;
use actix_web::web::{Bytes, Data};
use actix_web::{HttpResponse, get};
use serde_json::{Map, Value, json};
use utoipa::OpenApi;
use utoipa_actix_web::AppExt;
use utoipa_actix_web::service_config::ServiceConfig;

use crate::problem::Problem;
use crate::request::idempotency;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "payhook",
        description = "Stores a payment platform's events, signs them and delivers them to its merchants."
    ),
    components(schemas(Problem, payhook_shared::delivery::DeliveryStatus, crate::ops::webhooks::WebhookInput))
)]
struct Outline;

pub struct Description {
    pub document: Value,
    json: Bytes,
    paths: Vec<(ResourceDef, Vec<String>)>,
}

impl Description {
    pub fn of(routes: fn(&mut ServiceConfig)) -> Description {
        let (_, document) =
            actix_web::App::new().into_utoipa_app().openapi(Outline::openapi()).configure(routes).split_for_parts();
        let mut document = json!(document);
        if let Some(info) = document["info"].as_object_mut() {
            info.retain(|field, _| field != "license");
        }
        document["components"]["securitySchemes"] = json!({
            "bearer": {"type": "http", "scheme": "bearer"},
            "basic": {"type": "http", "scheme": "basic", "description": "The key is the user name."},
        });
        for (name, schema) in document["components"]["schemas"].as_object_mut().into_iter().flatten() {
            complete_schema(name, schema);
        }
        let mut paths = Vec::new();
        for (path, operations) in document["paths"].as_object_mut().into_iter().flatten() {
            let mut methods = Vec::new();
            for (method, operation) in operations.as_object_mut().into_iter().flatten() {
                let has_no_answer_to_keep = path.ends_with("/receive") || path.ends_with("/preview");
                if method == "post" && !path.starts_with("/api/v1/events") && !has_no_answer_to_keep {
                    add_idempotency_key(operation);
                }
                add_common_answers(path, operation);
                refuse_null_body(operation);
                allow_empty_parameters(operation);
                methods.push(method.to_uppercase());
            }
            paths.push((ResourceDef::new(path.as_str()), methods));
        }
        Description { json: document.to_string().into(), document, paths }
    }

    pub fn methods(&self, path: &str) -> &[String] {
        self.paths.iter().find(|(pattern, _)| pattern.is_match(path)).map_or(&[], |(_, methods)| methods)
    }
}

fn complete_schema(name: &str, schema: &mut Value) {
    if let Some(example) = examples::of(name) {
        schema["examples"] = json!([example]);
    }
    // A field that is left out is not null, and client generators take a default to mean that it is always sent.
    let fields = schema.get_mut("properties").and_then(Value::as_object_mut).into_iter().flat_map(Map::values_mut);
    for field in fields.filter_map(Value::as_object_mut) {
        field.retain(|keyword, value| keyword != "default" || !value.is_null());
    }
}

/// Publishing describes its own, which lasts longer.
fn add_idempotency_key(operation: &mut Value) {
    let description = "For 24 hours, the same key and request give the first answer again.";
    let header =
        json!({"name": idempotency::HEADER, "in": "header", "description": description, "schema": {"type": "string"}});
    match operation["parameters"].as_array_mut() {
        Some(parameters) => parameters.push(header),
        None => operation["parameters"] = json!([header]),
    }
    let conflict = &mut operation["responses"]["409"]["description"];
    let own = conflict.as_str().unwrap_or_default();
    *conflict = format!("{own} The Idempotency-Key came with another request.").trim().into();
}

/// As `params::query` does.
fn allow_empty_parameters(operation: &mut Value) {
    for parameter in operation.get_mut("parameters").and_then(Value::as_array_mut).into_iter().flatten() {
        let is_scope = parameter["name"].as_str().is_some_and(crate::request::params::is_scope);
        if parameter["in"] == "query" && parameter["required"] != true && !is_scope {
            parameter["allowEmptyValue"] = true.into();
        }
    }
}

/// An optional body may be left out, but not be `null`, which is how utoipa describes it.
fn refuse_null_body(operation: &mut Value) {
    if let Some(schema) = operation.pointer_mut("/requestBody/content/application~1json/schema")
        && let Some(choices) = schema.get("oneOf").and_then(Value::as_array)
        && let Some(object) = choices.iter().find(|choice| choice["type"] != "null")
    {
        *schema = object.clone();
    }
}

/// Adds what any route behind a key can answer, and makes every error a problem document.
fn add_common_answers(path: &str, operation: &mut Value) {
    let (needs_key, takes_body) = (operation.get("security").is_none(), operation.get("requestBody").is_some());
    let answers = [
        (takes_body, "400", "The body is not JSON."),
        (needs_key, "401", "The key is missing, unknown or revoked."),
        (needs_key, "403", "The key's role does not allow this, or the request names another merchant."),
        (path.contains('{'), "404", "There is no such resource, or it is another merchant's."),
        (takes_body, "408", "The body came too slowly."),
        (takes_body, "413", "The body is too large."),
        (needs_key, "422", "A field or parameter is wrong; `detail` names it."),
        (needs_key, "429", "The key is over its rate limit; see Retry-After."),
        (needs_key, "503", "The database is away or the server is overloaded; see Retry-After."),
    ];
    for (_, status, description) in answers.into_iter().filter(|(applies, ..)| *applies) {
        if operation["responses"].get(status).is_none() {
            operation["responses"][status] = json!({"description": description});
        }
    }
    let errors = operation["responses"]
        .as_object_mut()
        .into_iter()
        .flatten()
        .filter(|(status, _)| status.starts_with(['4', '5']));
    for (_, answer) in errors {
        answer["content"] = json!({"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}});
    }
    operation["security"] = if needs_key { json!([{"bearer": []}, {"basic": []}]) } else { json!([]) };
}

/// This document
#[utoipa::path(tag = "Service", security(()), responses((status = 200, description = "OpenAPI 3.1.", body = Object, example = json!({"openapi": "3.1.0", "paths": {}}))))]
#[get("/openapi.json")]
pub async fn get_openapi(description: Data<Description>) -> HttpResponse {
    HttpResponse::Ok().content_type(ContentType::json()).body(description.json.clone())
}
