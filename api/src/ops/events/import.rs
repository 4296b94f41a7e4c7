//! Filling the event catalogue from an OpenAPI document.

use std::collections::HashSet;

use payhook_shared::catalogue::{Definition, MOST_TYPES};
use payhook_shared::openapi::{self, Described};
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::event_types::{self, DESCRIPTION_LENGTH};
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};

#[derive(Default, Serialize, ToSchema)]
#[schema(as = EventTypeImport, examples(json!({"created": ["payment.succeeded"], "updated": [], "warnings": []})))]
pub struct Changes {
    pub created: Vec<String>,
    pub updated: Vec<String>,
    /// Schemas and examples that were left out, each with its cause.
    pub warnings: Vec<String>,
}

/// The types of a document in JSON or YAML. Stores nothing.
pub async fn read(app: &App, caller: &Caller, text: String) -> Result<Vec<Described>> {
    caller.require_both_modes(Action::Administer)?;
    let read = move || {
        let document: Result<Value, String> = match text.trim_start().starts_with('{') {
            true => serde_json::from_str(&text).map_err(|error| error.to_string()),
            false => serde_saphyr::from_str(&text).map_err(|error| error.to_string()),
        };
        let unreadable = |cause| Problem::unreadable(format!("the document is neither JSON nor YAML: {cause:.300}"));
        let mut all = openapi::from_openapi(&document.map_err(unreadable)?)?;
        for Described { name, definition, .. } in &mut all {
            *name =
                event_types::check_name(&format!("webhooks.{:.64}", name.escape_debug().to_string()), name)?.to_owned();
            definition.description = definition.description.chars().take(DESCRIPTION_LENGTH).collect();
        }
        Ok(all)
    };
    caller.store(app).compute(read).await?
}

/// Types that the document does not have stay as they are.
pub async fn save(app: &App, caller: &Caller, all: Vec<Described>) -> Result<Changes> {
    let (present, mut changes) = (event_types::all(app, caller).await?, Changes::default());
    let names = present.iter().map(|known| &known.name).chain(all.iter().map(|new| &new.name));
    if HashSet::<&String>::from_iter(names).len() > MOST_TYPES {
        return Err(Problem::invalid(
            "webhooks",
            format!("would make more than the {MOST_TYPES} types that a catalogue holds"),
        ));
    }
    for Described { name, definition, warnings } in all {
        let mut is_changed = false;
        let define = |earlier: Option<&Definition>| {
            // A type that only some merchants see stays so.
            let feature = definition.feature.clone().or(earlier.and_then(|earlier| earlier.feature.clone()));
            let definition = Definition { feature, ..definition };
            is_changed = earlier != Some(&definition);
            Ok(definition)
        };
        match event_types::put(app, caller, &name, define).await? {
            (_, true) => changes.created.push(name),
            _ => changes.updated.extend(is_changed.then_some(name)),
        }
        changes.warnings.extend(warnings);
    }
    Ok(changes)
}
