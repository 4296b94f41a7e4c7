//! Rewriting the schemas within a JSON Schema.

use serde_json::{Map, Value, json};

/// Their values are data, which may look like a schema.
const DATA: [&str; 5] = ["const", "default", "enum", "example", "examples"];

/// Their values have a schema under each name.
const NAMED: [&str; 6] =
    ["$defs", "definitions", "dependencies", "dependentSchemas", "patternProperties", "properties"];

/// Calls `change` for each schema, the inner ones first.
pub fn each(schema: &mut Value, change: &mut impl FnMut(&mut Map<String, Value>)) {
    match schema {
        Value::Array(schemas) => schemas.iter_mut().for_each(|inner| each(inner, change)),
        Value::Object(keywords) => {
            for (keyword, value) in keywords.iter_mut().filter(|(keyword, _)| !DATA.contains(&keyword.as_str())) {
                match value.as_object_mut().filter(|_| NAMED.contains(&keyword.as_str())) {
                    Some(named) => named.values_mut().for_each(|inner| each(inner, change)),
                    None => each(value, change),
                }
            }
            change(keywords);
        }
        _ => {}
    }
}

/// Spells out OpenAPI 3.0's `nullable: true`, leaving its properties where a `$ref` may point at them.
pub fn allow_null(keywords: &mut Map<String, Value>) {
    if keywords.get("nullable") != Some(&Value::Bool(true)) {
        return;
    }
    for (keyword, null) in [("type", json!("null")), ("enum", Value::Null)] {
        if let Some(allowed) = keywords.get_mut(keyword) {
            let mut all = allowed.as_array().cloned().unwrap_or_else(|| vec![allowed.clone()]);
            all.extend((!all.contains(&null)).then_some(null));
            *allowed = all.into();
        }
    }
    let demands = ["$ref", "allOf", "anyOf", "oneOf", "not", "const"].into_iter();
    let demands = Map::from_iter(demands.filter_map(|keyword| keywords.shift_remove_entry(keyword)));
    if !demands.is_empty() {
        keywords.insert("anyOf".to_owned(), json!([demands, {"type": "null"}]));
    }
}
