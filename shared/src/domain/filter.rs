//! A webhook's `filter`: conditions on an event's data, all of which must hold.

use std::cmp::Ordering;

use serde_json::value::RawValue;

use crate::base::json::{self, Decimal};

// Every publish pays for these, so one merchant's filter must stay cheap.
const MAX_PATHS: usize = 50;
const MAX_VALUES: usize = 1000;

/// Why a filter was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FilterError {
    #[error(r#"a filter is a JSON object of paths and conditions, such as {{"sum.amount": {{"gte": 100}}}}"#)]
    NotAnObject,
    #[error("a filter may have at most {MAX_PATHS} paths and {MAX_VALUES} values")]
    TooLarge,
    #[error("the filter's condition on `{path}` {fault}")]
    Condition { path: String, fault: String },
}

#[derive(Debug, Clone)]
pub struct Filter {
    paths: Vec<(String, Vec<Condition>)>,
}

/// Values are kept as JSON text.
#[derive(Debug, Clone)]
enum Condition {
    AnyOf(Vec<String>),
    NoneOf(Vec<String>),
    Exists(bool),
    Bound { limit: String, accepts: fn(Ordering) -> bool },
}

impl Filter {
    pub fn parse(json: &str) -> Result<Filter, FilterError> {
        let object = serde_json::from_str::<&RawValue>(json).map_err(|_| FilterError::NotAnObject)?.get();
        if !object.starts_with('{') {
            return Err(FilterError::NotAnObject);
        }
        let mut paths = Vec::new();
        let mut values = 0;
        for (key, value) in json::members(object) {
            let path = json::plain_text(key).into_owned();
            let conditions =
                conditions(&path, value).map_err(|fault| FilterError::Condition { path: path.clone(), fault })?;
            values += conditions.iter().map(Condition::value_count).sum::<usize>();
            paths.push((path, conditions));
            if paths.len() > MAX_PATHS || values > MAX_VALUES {
                return Err(FilterError::TooLarge);
            }
        }
        Ok(Filter { paths })
    }

    pub fn matches(&self, data: &str) -> bool {
        self.paths.iter().all(|(path, conditions)| {
            let found = json::lookup(data, path);
            conditions.iter().all(|condition| condition.holds(found))
        })
    }
}

fn conditions(path: &str, value: &str) -> Result<Vec<Condition>, String> {
    if path.split('.').any(str::is_empty) {
        return Err("has an empty step in its path; write a path as `sum.amount`".into());
    }
    if !value.starts_with('{') {
        return Ok(vec![Condition::AnyOf(choices(value)?)]);
    }
    let conditions = json::members(value)
        .map(|(name, operand)| operator(path, &json::plain_text(name), operand))
        .collect::<Result<Vec<_>, _>>()?;
    if conditions.is_empty() {
        return Err("is empty; give a value, a list of values, or one of gt, gte, lt, lte, ne and exists".into());
    }
    Ok(conditions)
}

fn operator(path: &str, name: &str, operand: &str) -> Result<Condition, String> {
    let accepts = match name {
        "gt" => Ordering::is_gt,
        "gte" => Ordering::is_ge,
        "lt" => Ordering::is_lt,
        "lte" => Ordering::is_le,
        "ne" => return choices(operand).map(Condition::NoneOf),
        "exists" => {
            return operand.parse().map(Condition::Exists).map_err(|_| "needs true or false for `exists`".into());
        }
        _ => {
            return Err(format!(
                "has the unknown operator `{name}`; use gt, gte, lt, lte, ne or exists, or the path `{path}.{name}` \
                 for a nested field"
            ));
        }
    };
    let limit = json::plain_text(operand);
    match Decimal::parse(&limit) {
        Some(_) => Ok(Condition::Bound { limit: limit.into_owned(), accepts }),
        None => Err(format!("needs a number for `{name}`")),
    }
}

fn choices(value: &str) -> Result<Vec<String>, String> {
    let choices: Vec<&str> = if value.starts_with('[') { json::elements(value).collect() } else { vec![value] };
    if choices.is_empty() {
        return Err("has an empty list; list at least one value".into());
    }
    if choices.iter().any(|choice| choice.starts_with(['{', '['])) {
        return Err("compares with an object or a nested list; use texts, numbers, true, false or null".into());
    }
    Ok(choices.into_iter().map(str::to_owned).collect())
}

impl Condition {
    fn value_count(&self) -> usize {
        match self {
            Self::AnyOf(choices) | Self::NoneOf(choices) => choices.len(),
            Self::Exists(_) | Self::Bound { .. } => 1,
        }
    }

    fn holds(&self, found: Option<&str>) -> bool {
        match (self, found) {
            (Self::Exists(wanted), _) => found.is_some() == *wanted,
            (_, None) => matches!(self, Self::NoneOf(_)),
            (Self::AnyOf(choices), Some(value)) => is_among(value, choices),
            (Self::NoneOf(choices), Some(value)) => !is_among(value, choices),
            // Payment systems often send amounts as text, so a bound reads "22.33" as a number.
            (Self::Bound { limit, accepts }, Some(value)) => Decimal::parse(&json::plain_text(value))
                .zip(Decimal::parse(limit))
                .is_some_and(|(number, limit)| accepts(number.compare(&limit))),
        }
    }
}

fn is_among(value: &str, choices: &[String]) -> bool {
    if value.starts_with('"') {
        let text = json::plain_text(value);
        choices.iter().any(|choice| choice.starts_with('"') && json::plain_text(choice) == text)
    } else if let Some(number) = Decimal::parse(value) {
        choices.iter().filter_map(|choice| Decimal::parse(choice)).any(|choice| choice.compare(&number).is_eq())
    } else {
        choices.iter().any(|choice| choice == value)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::json::tests::{object, seeded};

    const DATA: &str = r#"{"status":14,"type":"IN","sum":{"amount":100.10},"fee":"22.33","wei":12345678901234567891,
        "items":[{"sku":"\u0041"}],"note":null,"paid":true,"loss":-0.5}"#;

    fn matches(filter: &str) -> bool {
        Filter::parse(filter).unwrap().matches(DATA)
    }

    #[test]
    fn conditions_that_hold() {
        for filter in [
            "{}",
            r#"{"status": [14, 15], "type": "IN", "paid": true, "note": null}"#,
            r#"{"sum.amount": 1.001e2, "items.0.sku": "A"}"#,
            r#"{"sum.amount": {"gte": 100.1, "lte": "100.1", "gt": 100, "lt": 101}}"#,
            r#"{"wei": {"gt": 12345678901234567890}, "loss": {"lt": -0.05, "gt": -5}}"#,
            r#"{"fee": {"gt": 3}}"#,
            r#"{"type": {"ne": ["OUT", 1]}, "absent": {"ne": 1, "exists": false}, "note": {"exists": true}}"#,
        ] {
            assert!(matches(filter), "{filter}");
        }
    }

    #[test]
    fn conditions_that_fail() {
        for filter in [
            r#"{"status": 14, "type": "OUT"}"#,
            r#"{"status": "14"}"#,
            r#"{"paid": "true"}"#,
            r#"{"wei": 12345678901234567890}"#,
            r#"{"sum.amount": {"gt": 100.1}}"#,
            r#"{"type": {"gte": 0}}"#,
            r#"{"absent": {"lt": 1}}"#,
            r#"{"absent": null}"#,
            r#"{"amount": 100.10}"#,
            r#"{"status": {"ne": 14.0}}"#,
            r#"{"items.1": {"exists": true}}"#,
        ] {
            assert!(!matches(filter), "{filter}");
        }
    }

    #[test]
    fn a_wrong_filter_says_how_to_fix_it() {
        let many = format!(r#"{{"a": [{}1]}}"#, "1,".repeat(MAX_VALUES));
        for (filter, hint) in [
            ("[1]", "a JSON object"),
            ("{", "a JSON object"),
            (r#"{"sum": {"amount": 1}}"#, "`sum.amount`"),
            (r#"{"a": {"gte": "many"}}"#, "a number for `gte`"),
            (r#"{"a": {"exists": 1}}"#, "true or false"),
            (r#"{"a": {}}"#, "is empty"),
            (r#"{"a": []}"#, "empty list"),
            (r#"{"a": [[1]]}"#, "nested list"),
            (r#"{"a..b": 1}"#, "empty step"),
            (&many, "1000 values"),
        ] {
            let error = Filter::parse(filter).unwrap_err().to_string();
            assert!(error.contains(hint), "{filter}: {error}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn how_data_is_spelled_never_changes_a_match(data in object()) {
            for (key, value) in json::members(&data) {
                if let Ok(filter) = Filter::parse(&format!("{{{key}:{value}}}")) {
                    prop_assert_eq!(filter.matches(&data), filter.matches(&json::javascript_form(&data)));
                }
            }
        }
    }
}
