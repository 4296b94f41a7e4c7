//! Texts that are made from an object's fields, not its bytes.

use std::borrow::Cow;

use indexmap::IndexMap;
use serde::Deserialize;

use super::error::{MAX_LISTED_FIELDS, RenderError};
use super::value::Value;
use crate::base::json;

/// How a form names what is inside an array. But for `Json`, a member of an inner object is named `a[b]`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum FormArrays {
    #[default]
    Json,
    Repeat,
    Brackets,
    Indexed,
}

impl FormArrays {
    pub fn step(self, name: &str, is_index: bool) -> String {
        match self {
            FormArrays::Repeat if is_index => String::new(),
            FormArrays::Brackets if is_index => "[]".to_owned(),
            _ => format!("[{name}]"),
        }
    }

    /// Whether a name that stands twice is two fields. Otherwise the last counts.
    pub fn repeats_names(self) -> bool {
        matches!(self, FormArrays::Repeat | FormArrays::Brackets)
    }
}

/// Appends `k=v&…` for the top-level fields in order of name, without nulls, empty strings and `leave_out`.
pub(super) fn push_sorted(out: &mut String, document: &str, leave_out: Option<&str>, arrays: FormArrays) {
    let mut fields: Vec<(Cow<'_, str>, &str)> =
        json::members(document).map(|(key, value)| (json::plain_text(key), value)).collect();
    fields.sort_by(|a, b| a.0.cmp(&b.0));
    if !arrays.repeats_names() {
        fields.reverse();
        fields.dedup_by(|a, b| a.0 == b.0);
        fields.reverse();
    }
    fields.retain(|(name, value)| !matches!(*value, "null" | "\"\"") && Some(name.as_ref()) != leave_out);
    for (index, (name, value)) in fields.iter().enumerate() {
        out.extend([if index == 0 { "" } else { "&" }, name, "=", &json::plain_text(value)]);
    }
}

/// The `[signature.listed_fields]` table.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ListedFields {
    pub paths: Vec<String>,
    separator: String,
    /// The object in the body that the paths start from.
    #[serde(default)]
    pub within: String,
    /// The member of that object that tells the receiver the paths. The publisher may set it.
    named_by: Option<String>,
}

impl ListedFields {
    fn own_list<'a>(&self, object: &'a str) -> Option<(&str, &'a str)> {
        let name = self.named_by.as_deref()?;
        json::member(object, name).filter(|list| *list != "null").map(|list| (name, list))
    }

    /// Writes the default list into a body that should name its signed fields and does not.
    pub fn announce(&self, document: &mut String) {
        if let Some(name) = &self.named_by
            && json::lookup(document, &self.within).is_some_and(|object| self.own_list(object).is_none())
        {
            json::set_member(document, &self.within, name, &json::quote(&self.paths.join(",")));
        }
    }

    pub fn push_values(&self, out: &mut String, document: &str, provider: &str) -> Result<(), RenderError> {
        let object = json::lookup(document, &self.within).unwrap_or_default();
        let own_list;
        let paths: Vec<&str> = match self.own_list(object) {
            None => self.paths.iter().map(String::as_str).collect(),
            Some((name, list)) => {
                own_list = json::plain_text(list);
                let paths: Vec<&str> = own_list.split(',').map(str::trim).take(MAX_LISTED_FIELDS + 1).collect();
                if !list.starts_with('"') || paths.len() > MAX_LISTED_FIELDS || paths.contains(&"") {
                    return Err(RenderError::FieldList { field: name.to_owned() });
                }
                paths
            }
        };
        for (index, path) in paths.into_iter().enumerate() {
            let value = json::lookup(object, path).filter(|value| *value != "null").ok_or_else(|| {
                RenderError::MissingField { provider: provider.to_owned(), field: path.chars().take(200).collect() }
            })?;
            out.extend([if index == 0 { "" } else { self.separator.as_str() }, &json::plain_text(value)]);
        }
        Ok(())
    }
}

/// A `[fields.NAME]` table.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct FieldList {
    pub from: Option<String>,
    /// Dotted paths.
    pub names: Vec<String>,
    pub prefix: Option<String>,
    except: Vec<String>,
    pub order: Option<Order>,
    absent: Absent,
    empty: Keeping,
    nested: Keeping,
    /// Further fields, each a template.
    pub add: IndexMap<String, String>,
    pub each: Option<String>,
    pub join: Option<String>,
    #[serde(skip)]
    pub arrays: FormArrays,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Order {
    Sorted,
    SortedIgnoringCase,
    /// By what `each` makes of them.
    SortedText,
    Listed,
    Sent,
}

/// What becomes of a field that is null, or is named and missing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Absent {
    /// A field that is not named is skipped.
    #[default]
    Fail,
    Empty,
    Skip,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Keeping {
    #[default]
    Keep,
    Skip,
}

pub(super) type Field<'a> = (Cow<'a, str>, Value<'a>);

impl FieldList {
    /// `added` are the values of `add`. The error is the name of a field that is missing.
    pub fn pick<'a>(&'a self, object: &'a str, added: Vec<Value<'a>>) -> Result<Vec<Field<'a>>, &'a str> {
        let mut all: IndexMap<Cow<'a, str>, Value<'a>> =
            json::members(object).map(|(key, value)| (json::plain_text(key), Value::json_of(value))).collect();
        all.extend(self.add.keys().map(|name| Cow::from(name.as_str())).zip(added));
        let mut fields: Vec<Field<'a>> = Vec::new();
        for name in &self.names {
            let found = all.get(name.as_str()).cloned().or_else(|| json::lookup(object, name).map(Value::json_of));
            match found.filter(|value| !value.is_null()) {
                None if self.absent == Absent::Fail => return Err(name),
                found => fields.push((name.into(), found.unwrap_or(Value::json_of("null")))),
            }
        }
        let is_chosen = |name: &str| match &self.prefix {
            _ if self.names.iter().chain(&self.except).any(|other| other == name) => false,
            _ if self.add.contains_key(name) => true,
            Some(prefix) => name.starts_with(prefix),
            None => self.names.is_empty(),
        };
        fields
            .extend(all.iter().filter(|(name, _)| is_chosen(name)).map(|(name, value)| (name.clone(), value.clone())));
        if self.arrays.repeats_names() {
            fields = with_repeats(fields, object);
        }
        for (_, value) in fields.iter_mut().filter(|(_, value)| value.is_null() && self.absent == Absent::Empty) {
            *value = Value::text_of("");
        }
        fields.retain(|(_, value)| self.keeps(value));
        match self.order.unwrap_or(if self.names.is_empty() { Order::Sorted } else { Order::Listed }) {
            Order::Sorted => fields.sort_by(|a, b| a.0.cmp(&b.0)),
            Order::SortedIgnoringCase => fields.sort_by_cached_key(|(name, _)| name.to_lowercase()),
            Order::Sent => fields.sort_by_cached_key(|(name, _)| all.get_index_of(name).unwrap_or(usize::MAX)),
            Order::Listed | Order::SortedText => {}
        }
        Ok(fields)
    }

    fn keeps(&self, value: &Value<'_>) -> bool {
        let is_nested = matches!(value, Value::Json(json) if json.starts_with(['{', '[']));
        !(value.is_null()
            || (self.nested == Keeping::Skip && is_nested)
            || (self.empty == Keeping::Skip && value.text().is_empty()))
    }
}

/// Gives a field as often as the object has its name.
fn with_repeats<'a>(fields: Vec<Field<'a>>, object: &'a str) -> Vec<Field<'a>> {
    let mut values: IndexMap<Cow<'a, str>, Vec<Value<'a>>> = IndexMap::new();
    for (key, value) in json::members(object) {
        values.entry(json::plain_text(key)).or_default().push(Value::json_of(value));
    }
    let all = fields.into_iter().flat_map(|(name, last)| {
        let repeats = values.get(&name).filter(|repeats| repeats.len() > 1).cloned().unwrap_or_else(|| vec![last]);
        repeats.into_iter().map(move |value| (name.clone(), value))
    });
    all.collect()
}
