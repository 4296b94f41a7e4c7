//! API versions: the shapes in which the platform's events can be had.

use payhook_shared::input;
use payhook_shared::provider::Message;
use payhook_shared::script::{ApiVersion, ScriptKind, Shape};
use serde::Deserialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::events::event_types;
use super::webhooks::scripts;
use super::{Action, App, Caller};
use crate::problem::{Problem, Result};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"description": "Amounts in cents", "script": "function transform(event) { return event.data; }"})))]
pub struct ApiVersionInput {
    pub description: Option<String>,
    /// JavaScript that declares `function transform(event)`, which returns the data, or null to send nothing.
    pub script: String,
}

/// A script may name other merchants, so a merchant is not shown it.
fn shown_to(caller: &Caller, version: ApiVersion) -> ApiVersion {
    if caller.may(Action::Oversee) { version } else { ApiVersion { script: String::new(), ..version } }
}

pub async fn list(app: &App, caller: &Caller) -> Result<Vec<ApiVersion>> {
    caller.require(Action::Read)?;
    Ok(app.store.api_versions().await?.into_iter().map(|version| shown_to(caller, version)).collect())
}

fn check_name(name: &str) -> Result<&str> {
    Ok(input::label("name", name.trim(), 64)?)
}

pub async fn find(app: &App, caller: &Caller, name: &str) -> Result<ApiVersion> {
    caller.require(Action::Read)?;
    let found = app.store.api_version(check_name(name).unwrap_or_default(), None).await?;
    found.map(|version| shown_to(caller, version)).ok_or_else(|| Problem::not_found("API version"))
}

/// Runs it on the catalogue's examples first.
pub async fn put(
    app: &App,
    caller: &Caller,
    name: &str,
    ApiVersionInput { description, script }: ApiVersionInput,
) -> Result<ApiVersion> {
    caller.require_both_modes(Action::Administer)?;
    let (name, description) = (check_name(name)?, description.filter(|text| !text.trim().is_empty()));
    let description = description.as_deref().map_or(Ok(""), |text| input::line("description", text, 500))?;
    scripts::require_loading(app, caller, ScriptKind::ApiVersion, &script).await?;

    let draft =
        ApiVersion { name: name.to_owned(), revision: 0, description: String::new(), script, saved_at: app.now() };
    for known in event_types::current(app, caller).await? {
        let Some(data) = known.definition.sample() else { continue };
        let message = Message {
            merchant_id: "example",
            event_id: "example",
            event_type: &known.name,
            created_ms: 0,
            livemode: true,
            data: &data,
            test: false,
            webhook_id: Uuid::nil(),
            delivery_id: Uuid::nil(),
            failed_attempts: 0,
            now_ms: 0,
            api_version: Some(name),
            on_behalf_of: None,
            ordering_key: None,
        };
        if let Shape::Failed(_, error) = app.store.shape(&message, Some(&draft), None).await? {
            return Err(Problem::invalid(
                "script",
                format!("is not saved; with the example of `{}`, {error}", known.name),
            ));
        }
    }
    Ok(caller.store(app).save_api_version(name, description, &draft.script).await?)
}

pub async fn remove(app: &App, caller: &Caller, name: &str) -> Result<()> {
    caller.require_both_modes(Action::Administer)?;
    match caller.store(app).delete_api_version(check_name(name).unwrap_or_default()).await? {
        Ok(true) => Ok(()),
        Ok(false) => Err(Problem::not_found("API version")),
        Err(merchant_id) => {
            Err(Problem::conflict(format!("the merchant `{merchant_id}`, or a webhook of it, is still pinned to it")))
        }
    }
}
