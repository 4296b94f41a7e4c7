//! The event types that an OpenAPI document describes.

use indexmap::IndexSet;
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use super::event_types::{Definition, MOST_TYPES};
use super::subschemas;
use crate::domain::input::Invalid;

/// For one type's schema with all that it refers to, and for those of all types together.
const SCHEMA_BYTES: usize = 256 << 10;
const CATALOGUE_BYTES: usize = 16 << 20;

const MOST_HOPS: usize = 16;

pub struct Described {
    pub name: String,
    pub definition: Definition,
    /// What of it was left out, and why.
    pub warnings: Vec<String>,
}

/// One for each of the document's `webhooks` or `x-webhooks`.
pub fn from_openapi(document: &Value) -> Result<Vec<Described>, Invalid> {
    let items = Vec::from_iter(["webhooks", "x-webhooks"].iter().filter_map(|key| document[key].as_object()).flatten());
    if !(1..=MOST_TYPES).contains(&items.len()) {
        return Err(Invalid::new("webhooks", format!("or `x-webhooks` must describe 1 to {MOST_TYPES} event types")));
    }
    let most_bytes = SCHEMA_BYTES.min(CATALOGUE_BYTES / items.len());
    Ok(items.into_iter().map(|(name, item)| describe(document, name, item, most_bytes)).collect())
}

fn target<'a>(document: &'a Value, reference: &str) -> Option<&'a Value> {
    document.pointer(&percent_decode_str(reference.strip_prefix('#')?).decode_utf8_lossy())
}

/// What it stands for, if it is a `$ref`.
fn resolved<'a>(document: &'a Value, value: &'a Value) -> &'a Value {
    let hops = std::iter::successors(Some(value), |value| target(document, value["$ref"].as_str()?));
    hops.take(MOST_HOPS).last().unwrap_or(value)
}

fn describe(document: &Value, name: &str, item: &Value, most_bytes: usize) -> Described {
    let item = resolved(document, item);
    let operation =
        ["post", "put", "patch", "get", "delete"].iter().find_map(|method| item.get(method)).unwrap_or(item);
    let mut media = resolved(document, &operation["requestBody"])["content"].as_object().into_iter().flatten();
    let media = media.clone().find(|(kind, _)| kind.contains("json")).or(media.next());
    let media = media.map_or(&Value::Null, |(_, media)| media);
    let text = |value: &Value| value.as_str().map(str::to_owned);
    let mut definition = Definition {
        description: text(&operation["description"]).or(text(&operation["summary"])).unwrap_or_default(),
        deprecated: operation["deprecated"] == true,
        feature: text(&operation["x-svix-feature-flag"]).or(text(&operation["x-svix-feature-flags"][0])),
        group: text(&operation["x-svix-group-name"]),
        ..Definition::default()
    };
    let mut warnings = Vec::new();
    if let Some(schema) = media.get("schema") {
        let with_schema = standalone(document, schema, most_bytes).and_then(|schema| {
            let whole = Definition { schema: Some(schema), ..definition.clone() };
            whole.check().map(|()| whole).map_err(|invalid| invalid.reason)
        });
        match with_schema {
            Ok(whole) => definition = whole,
            Err(cause) => warnings.push(format!("The schema of `{name}` is left out: it {cause}.")),
        }
    }
    let named = media["examples"].as_object().and_then(|all| all.values().next());
    let example = media.get("example").or(named.map(|example| &resolved(document, example)["value"]));
    definition.example = example.filter(|example| example.is_object()).map(Value::to_string);
    if let Some(Err(invalid)) = definition.example.as_ref().map(|_| definition.check()) {
        warnings.push(format!("The example of `{name}` is left out: {invalid}."));
        definition.example = None;
    }
    Described { name: name.to_owned(), definition, warnings }
}

/// The schema with all that it refers to in its `$defs`. The error follows "it".
fn standalone(document: &Value, schema: &Value, most_bytes: usize) -> Result<Value, String> {
    let is_bare = schema.as_object().is_some_and(|keywords| keywords.len() == 1);
    let (mut references, mut bytes, mut definitions) = (IndexSet::<String>::new(), 0, Map::new());
    let mut localize = |schema: &Value, references: &mut IndexSet<String>| {
        bytes += schema.to_string().len();
        if bytes > most_bytes {
            return Err(format!("has over {most_bytes} bytes with all that it refers to"));
        }
        let mut schema = schema.clone();
        subschemas::each(&mut schema, &mut |keywords| {
            // They would change what a `$ref` means, or name OpenAPI's own dialect.
            keywords.retain(|keyword, _| keyword != "$id" && keyword != "$schema");
            if let Some(Value::String(reference)) = keywords.get_mut("$ref") {
                let (index, _) = references.insert_full(reference.clone());
                *reference = format!("#/$defs/{}", local_name(reference, index));
            }
        });
        Ok(schema)
    };
    let mut root = localize(if is_bare { resolved(document, schema) } else { schema }, &mut references)?;
    while let Some(reference) = references.get_index(definitions.len()).cloned() {
        let found = target(document, &reference)
            .ok_or_else(|| format!("refers to `{reference:.200}`, which is not in the document"))?;
        definitions.insert(local_name(&reference, definitions.len()), localize(found, &mut references)?);
    }
    if root.is_object() && !definitions.is_empty() {
        root["$defs"] = json!(definitions);
    }
    Ok(root)
}

/// A component keeps its name. Anything else gets one that no component can have.
fn local_name(reference: &str, index: usize) -> String {
    let is_plain = |name: &&str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    reference
        .strip_prefix("#/components/schemas/")
        .filter(is_plain)
        .map_or_else(|| format!("part:{index}"), str::to_owned)
}
