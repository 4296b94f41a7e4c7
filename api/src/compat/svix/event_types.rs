//! The event catalogue. Svix keeps a type's schemas by version, and ours is the newest of them.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use payhook_shared::catalogue::{Definition, EventType};
use payhook_shared::input;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::conventions::{Call, answer, check_name, no_content, ok};
use super::paging::Walk;
use crate::ops::Action;
use crate::ops::events::{event_types, import};
use crate::problem::{Problem, Result};
use crate::request::body::{self, Body};
use crate::request::idempotency;
use crate::request::typed::{Change, present};

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct EventTypeIn {
    pub name: Option<String>,
    description: Option<String>,
    archived: Option<bool>,
    deprecated: Option<bool>,
    #[serde(deserialize_with = "present")]
    feature_flag: Change<String>,
    #[serde(deserialize_with = "present")]
    feature_flags: Change<Vec<String>>,
    #[serde(deserialize_with = "present")]
    schemas: Change<Map<String, Value>>,
    #[serde(deserialize_with = "present")]
    group_name: Change<String>,
}

impl EventTypeIn {
    fn over(self, mut definition: Definition) -> Result<Definition> {
        definition.description = self.description.unwrap_or(definition.description);
        definition.archived = self.archived.unwrap_or(definition.archived);
        definition.deprecated = self.deprecated.unwrap_or(definition.deprecated);
        if let Some(group) = self.group_name {
            definition.group =
                group.map(|group| input::line("groupName", &group, 256).map(str::to_owned)).transpose()?;
        }
        if self.feature_flags.iter().flatten().any(|flags| flags.len() > 1) {
            return Err(Problem::invalid("featureFlags", "may hold only one flag"));
        } else if self.feature_flag.is_some() || self.feature_flags.is_some() {
            definition.feature = self.feature_flags.flatten().unwrap_or_default().pop().or(self.feature_flag.flatten());
        }
        if let Some(versions) = self.schemas {
            let newest = versions.iter().flatten().max_by_key(|(version, _)| (version.len(), *version));
            let schema = newest.map(|(_, schema)| schema.clone());
            // It was checked against the schema that goes.
            definition.example = definition.example.filter(|_| schema == definition.schema);
            (definition.schema, definition.versions) = (schema, versions.map(Value::Object));
        }
        Ok(definition)
    }

    pub fn whole(self) -> Result<Definition> {
        self.description.as_ref().ok_or_else(|| Problem::invalid("description", "is required"))?;
        self.over(Definition::default())
    }
}

fn shown(known: &EventType, with_content: bool) -> Value {
    let mut shown = described(&known.name, &known.definition, with_content);
    (shown["createdAt"], shown["updatedAt"]) = (json!(known.created_at()), json!(known.updated_at));
    shown
}

fn described(name: &str, definition: &Definition, with_content: bool) -> Value {
    let Definition { description, example, schema, archived, deprecated, feature, group, versions } = definition;
    let only = || {
        let mut schema = schema.clone().or(example.as_ref().map(|_| json!({})))?;
        if let (Some(schema), Some(Ok(example))) =
            (schema.as_object_mut(), example.as_deref().map(serde_json::from_str::<Value>))
        {
            schema.insert("examples".to_owned(), json!([example]));
        }
        Some(json!({"1": schema}))
    };
    json!({
        "name": name, "description": description, "archived": archived, "deprecated": deprecated,
        "featureFlag": feature, "featureFlags": feature.as_ref().map(|flag| [flag]),
        "schemas": versions.clone().or_else(only).filter(|_| with_content), "groupName": group,
    })
}

pub async fn list(call: Call) -> Result<HttpResponse> {
    let query = call.query();
    let (walk, with_archived, with_content) =
        (Walk::of(&query)?, query.flag("include_archived", false)?, query.flag("with_content", false)?);
    let all = event_types::all(&call.app, &call.caller)
        .await?
        .into_iter()
        .filter(|known| with_archived || !known.definition.archived);
    // A name may start with the sign of the way back.
    let all = all.map(|known| (format!("_{}", known.name), shown(&known, with_content)));
    Ok(ok(walk.among(all.collect(), walk.ascends(&query, true)?)))
}

pub async fn create(call: Call, body: Body) -> Result<HttpResponse> {
    call.caller.require(Action::Administer)?;
    let work = async |call: &Call, input: EventTypeIn| {
        let name = check_name("name", input.name.as_deref().unwrap_or_default())?.to_owned();
        let define = |earlier: Option<&Definition>| match earlier {
            Some(earlier) if !earlier.archived => Err(Problem::conflict("an event type has this name")),
            _ => input.whole(),
        };
        let (saved, _) = event_types::put(&call.app, &call.caller, &name, define).await?;
        Ok(idempotency::answer(StatusCode::CREATED, &shown(&saved, true), None))
    };
    call.once(body, work).await
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct OpenApiIn<'a> {
    #[serde(borrow)]
    spec: Option<&'a RawValue>,
    spec_raw: Option<String>,
    dry_run: Option<bool>,
    replace_all: Option<bool>,
}

pub async fn import_openapi(Call { app, caller, .. }: Call, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Administer)?;
    let body = body.document(&app, &caller).await?;
    let OpenApiIn { spec, spec_raw, dry_run, replace_all } = body::parse(&body.text)?;
    let text = spec.map(|spec| spec.get().to_owned()).or(spec_raw);
    let all =
        import::read(&app, &caller, text.ok_or_else(|| Problem::invalid("spec", "or `specRaw` is required"))?).await?;
    let names = Vec::from_iter(all.iter().map(|new| new.name.clone()));
    if dry_run == Some(true) {
        let planned = Vec::from_iter(all.iter().map(|new| described(&new.name, &new.definition, true)));
        return Ok(ok(json!({"data": {"modified": [], "to_modify": planned}})));
    }
    import::save(&app, &caller, all).await?;
    let others = event_types::current(&app, &caller).await?.into_iter().filter(|known| !names.contains(&known.name));
    for known in others.filter(|_| replace_all == Some(true)) {
        event_types::put(&app, &caller, &known.name, |_| Ok(Definition { archived: true, ..known.definition.clone() }))
            .await?;
    }
    Ok(ok(json!({"data": {"modified": names}})))
}

pub async fn get(call: Call) -> Result<HttpResponse> {
    Ok(ok(shown(&*event_types::find(&call.app, &call.caller, &call.path("name")).await?, true)))
}

pub async fn put(call: Call, body: Body) -> Result<HttpResponse> {
    call.caller.require(Action::Administer)?;
    let (input, name) = (call.json::<EventTypeIn>(body).await?, call.path("name"));
    let (saved, is_new) =
        event_types::put(&call.app, &call.caller, check_name("name", &name)?, |_| input.whole()).await?;
    Ok(answer(if is_new { StatusCode::CREATED } else { StatusCode::OK }, &shown(&saved, true)))
}

async fn change(call: &Call, input: EventTypeIn) -> Result<Value> {
    let define =
        |earlier: Option<&Definition>| input.over(earlier.cloned().ok_or_else(|| Problem::not_found("event type"))?);
    Ok(shown(&event_types::put(&call.app, &call.caller, &call.path("name"), define).await?.0, true))
}

pub async fn patch(call: Call, body: Body) -> Result<HttpResponse> {
    call.caller.require(Action::Administer)?;
    change(&call, call.json(body).await?).await.map(ok)
}

pub async fn delete(call: Call) -> Result<HttpResponse> {
    match call.query().flag("expunge", false)? {
        true => event_types::remove(&call.app, &call.caller, &call.path("name")).await.map(no_content),
        false => change(&call, EventTypeIn { archived: Some(true), ..EventTypeIn::default() }).await.map(no_content),
    }
}
