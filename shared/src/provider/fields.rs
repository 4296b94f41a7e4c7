//! Signed texts that are made from a body's fields, not its bytes.

use std::borrow::Cow;

use serde::Deserialize;

use super::error::{MAX_LISTED_FIELDS, RenderError};
use crate::base::json;

/// Appends `k=v&…` for the top-level fields in order of name, without nulls, empty strings and `leave_out`.
pub(super) fn push_sorted(out: &mut String, document: &str, leave_out: Option<&str>) {
    let mut fields: Vec<(Cow<'_, str>, &str)> =
        json::members(document).map(|(key, value)| (json::plain_text(key), value)).collect();
    // Of repeated keys the last counts.
    fields.reverse();
    fields.sort_by(|a, b| a.0.cmp(&b.0));
    fields.dedup_by(|a, b| a.0 == b.0);
    fields.retain(|(name, value)| !matches!(*value, "null" | "\"\"") && Some(name.as_ref()) != leave_out);
    for (index, (name, value)) in fields.iter().enumerate() {
        out.extend([if index == 0 { "" } else { "&" }, name, "=", &json::plain_text(value)]);
    }
}

/// The `[signature.listed_fields]` table.
#[derive(Debug, Deserialize)]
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
