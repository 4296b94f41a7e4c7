//! The event types that a platform has described.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use jsonschema::Validator;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::event::Content;
use super::input::Invalid;
use super::webhook::subscribes;
use crate::base::id;
use crate::base::time::Time;

pub const MOST_TYPES: usize = 2000;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Definition {
    pub description: String,
    /// An event's data, as JSON text, so that its digits stay as written.
    pub example: Option<String>,
    pub schema: Option<Value>,
    pub archived: bool,
    pub deprecated: bool,
    /// A merchant sees it only through a link that has this feature.
    pub feature: Option<String>,
    /// Schemas by version, as Svix's API has them. `schema` is the newest.
    pub versions: Option<Value>,
}

#[derive(Debug)]
pub struct EventType {
    pub name: String,
    pub id: Uuid,
    pub updated_at: Time,
    pub definition: Definition,
    validator: OnceLock<Result<Validator, String>>,
}

/// By name.
#[derive(Debug, Default)]
pub struct Catalogue(pub BTreeMap<String, Arc<EventType>>);

fn compile(schema: &Value) -> Result<Validator, String> {
    jsonschema::options().offline().build(schema).map_err(|error| error.to_string().chars().take(300).collect())
}

/// Names the first place in `data` that breaks the schema, without quoting what stands there.
fn check_data(validator: &Validator, field: &str, data: &str, schema_name: &str) -> Result<(), Invalid> {
    let data: Value = serde_json::from_str(data)
        .map_err(|error| Invalid::new(field, format!("cannot be checked against {schema_name}: {error}")))?;
    validator.validate(&data).map_err(|error| {
        let place: String = error.instance_path().as_str().replace('/', ".").chars().take(200).collect();
        let cause: String = error.masked_with("it").to_string().chars().take(300).collect();
        Invalid::new(format!("{field}{place}"), format!("breaks {schema_name}: {cause}"))
    })
}

impl Definition {
    /// Its schema must be valid, with no reference to elsewhere, and its example must meet that.
    pub fn check(&self) -> Result<(), Invalid> {
        let Some(schema) = &self.schema else { return Ok(()) };
        let validator = compile(schema).map_err(|cause| {
            Invalid::new("schema", format!("must be a JSON Schema with no `$ref` to another document: {cause}"))
        })?;
        self.example.as_ref().map_or(Ok(()), |example| check_data(&validator, "example", example, "the schema"))
    }

    /// Its example, or else the first of its schema's.
    pub fn sample(&self) -> Option<String> {
        let of_schema =
            || self.schema.as_ref()?["examples"].get(0).filter(|first| first.is_object()).map(Value::to_string);
        self.example.clone().or_else(of_schema)
    }
}

impl EventType {
    pub(crate) fn new(name: String, id: Uuid, updated_at: Time, definition: Definition) -> EventType {
        EventType { name, id, updated_at, definition, validator: OnceLock::new() }
    }

    pub fn created_at(&self) -> Time {
        id::time_of(self.id)
    }
}

impl Catalogue {
    /// Those that are not archived.
    pub fn current(&self) -> impl Iterator<Item = &Arc<EventType>> {
        self.0.values().filter(|known| !known.definition.archived)
    }

    /// The rule of `--strict-event-types`.
    pub(crate) fn admit(&self, content: &Content) -> Result<(), Invalid> {
        let name = &*content.event_type;
        let Some(known) = self.0.get(name) else {
            let hint = suggestion(name, self.current().map(|known| known.name.as_str()));
            return Err(Invalid::new("type", format!("is not in the event catalogue (--strict-event-types){hint}")));
        };
        if known.definition.archived {
            return Err(Invalid::new("type", "is archived in the event catalogue (--strict-event-types)"));
        }
        let Some(schema) = &known.definition.schema else { return Ok(()) };
        match known.validator.get_or_init(|| compile(schema)) {
            Ok(validator) => check_data(validator, "data", &content.data, &format!("the schema of `{name}`")),
            // It compiled when it was stored, so the fault is not the publisher's.
            Err(_) => Ok(()),
        }
    }
}

/// The type or prefix among `names` that is spelt most like `pattern`, as the end of a sentence.
pub fn suggestion<'a>(pattern: &str, names: impl Iterator<Item = &'a str>) -> String {
    let (typed, is_prefix) = (pattern.to_lowercase(), pattern.ends_with('*'));
    let candidates = names.flat_map(|name| {
        let prefixes = name.match_indices('.').map(move |(at, _)| format!("{}.*", &name[..at]));
        // `payment` is likelier to mean `payment.*` than any one type.
        let prefixes = prefixes
            .filter(|prefix| is_prefix || subscribes(prefix, &format!("{typed}.")) && prefix.len() == typed.len() + 2);
        prefixes.chain([name.to_owned()]).collect::<Vec<_>>()
    });
    let nearest = candidates.min_by_key(|name| strsim::damerau_levenshtein(&typed, &name.to_lowercase()));
    nearest.map(|name| format!("; the nearest is `{name}`")).unwrap_or_default()
}
