//! A webhook's `filter`: conditions on an event's data, all of which must hold.

mod path;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;

use serde_json::value::RawValue;

use self::path::Path;
use crate::base::json::{self, Decimal, Node};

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
    paths: Vec<(Path, Vec<Condition>)>,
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
    /// Takes all that was ever stored. A new filter should pass `review` too.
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
            paths.push((Path::new(path), conditions));
            if paths.len() > MAX_PATHS || values > MAX_VALUES {
                return Err(FilterError::TooLarge);
            }
        }
        Ok(Filter { paths })
    }

    /// Refuses what cannot mean what it seems to. Gives warnings about what can, but probably does not.
    pub fn review(&self) -> Result<Vec<String>, FilterError> {
        let mut warnings = Vec::new();
        for (index, (path, conditions)) in self.paths.iter().enumerate() {
            let is_repeat = self.paths[..index].iter().any(|(other, _)| other.text == path.text);
            let repeat = is_repeat.then_some("is given twice; give one list of values, or one set of comparisons");
            if let Some(fault) = path.fault().or(repeat) {
                return Err(FilterError::Condition { path: path.text.clone(), fault: fault.to_owned() });
            }
            let causes =
                path.warning().into_iter().chain(conditions.iter().find_map(|condition| condition.warning(path)));
            warnings.extend(causes.map(|warning| format!("The filter's condition on `{}` {warning}.", path.text)));
        }
        Ok(warnings)
    }

    pub fn matches(&self, data: &str) -> bool {
        self.matches_node(&Node::new(data.trim_start()))
    }

    pub(crate) fn matches_node(&self, data: &Node<'_>) -> bool {
        let all_hold = |conditions: &[Condition], found: Option<&str>| conditions.iter().all(|one| one.holds(found));
        self.paths.iter().all(|(path, conditions)| path.any(data, &|found| all_hold(conditions, found)))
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

    fn warning(&self, path: &Path) -> Option<&'static str> {
        let (Self::AnyOf(choices) | Self::NoneOf(choices)) = self else { return None };
        let mut texts = choices.iter().filter(|choice| choice.starts_with('"')).map(|choice| json::plain_text(choice));
        texts.find_map(|text| match &*text {
            text if text.contains('*') => Some("compares with the text as it stands: `*` in a value is no wildcard"),
            text if text.starts_with(['<', '>']) => {
                Some("compares with the text as it stands; a bound is written as {\"gte\": 100}")
            }
            "true" | "false" => Some("compares with a text, which true and false without quotes do not equal"),
            text if path.text == "type" && text.contains('.') => {
                Some("looks inside `data`; `events` chooses the types of event")
            }
            _ => None,
        })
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
