//! The event types that a platform has described.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::event::Content;
use super::schema::Schema;
use crate::base::id;
use crate::base::time::Time;
use crate::domain::input::Invalid;
use crate::domain::webhooks::webhook::subscribes;

pub const MOST_TYPES: usize = 2000;

/// A hint compares a name with every type, so of events that are checked together only the first few names get one.
const MOST_HINTS: usize = 3;

/// The pairs of letters that one hint may compare.
const MOST_COMPARISONS: usize = 2_000_000;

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
    /// Svix's `groupName`.
    pub group: Option<String>,
    /// Schemas by version, as Svix's API has them. `schema` is the newest.
    pub versions: Option<Value>,
}

#[derive(Debug)]
pub struct EventType {
    pub name: String,
    pub id: Uuid,
    pub updated_at: Time,
    pub definition: Definition,
    validator: OnceLock<Result<Schema, String>>,
}

/// By name.
#[derive(Debug, Default)]
pub struct Catalogue(pub BTreeMap<String, Arc<EventType>>);

impl Definition {
    /// Its schema must be valid, with no reference to elsewhere, and its example must meet that.
    pub fn check(&self) -> Result<(), Invalid> {
        let Some(schema) = &self.schema else { return Ok(()) };
        let validator = Schema::compile(schema).map_err(|cause| Invalid::new("schema", cause))?;
        self.example.as_ref().map_or(Ok(()), |example| validator.check("example", example, "the schema"))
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

    /// The rule of `--strict-event-types`: for each event, why it is refused, if so.
    pub(crate) fn faults(&self, events: &[Content]) -> Vec<Option<Invalid>> {
        let mut hints = HashMap::new();
        events.iter().map(|content| self.admit(content, &mut hints).err()).collect()
    }

    fn admit<'a>(&self, content: &'a Content, hints: &mut HashMap<&'a str, String>) -> Result<(), Invalid> {
        let name = &*content.event_type;
        let Some(known) = self.0.get(name) else {
            if hints.len() < MOST_HINTS {
                hints.entry(name).or_insert_with(|| suggestion(name, self.current().map(|known| known.name.as_str())));
            }
            let hint = hints.get(name).map_or("", String::as_str);
            return Err(Invalid::new("type", format!("is not in the event catalogue (--strict-event-types){hint}")));
        };
        if known.definition.archived {
            return Err(Invalid::new("type", "is archived in the event catalogue (--strict-event-types)"));
        }
        let Some(schema) = &known.definition.schema else { return Ok(()) };
        match known.validator.get_or_init(|| Schema::compile(schema)) {
            Ok(validator) => validator.check("data", &content.data, &format!("the schema of `{name}`")),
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
    // Those of a like length come first, as the budget may end before the names do.
    let mut candidates = Vec::from_iter(candidates.take(10 * MOST_TYPES));
    candidates.sort_by_key(|name| name.len().abs_diff(typed.len()));
    let mut left = MOST_COMPARISONS;
    let affordable = candidates
        .into_iter()
        .take_while(|name| left.checked_sub(name.len() * typed.len()).inspect(|rest| left = *rest).is_some());
    let nearest = affordable.min_by_key(|name| strsim::osa_distance(&typed, &name.to_lowercase()));
    nearest.map(|name| format!("; the nearest is `{name}`")).unwrap_or_default()
}
