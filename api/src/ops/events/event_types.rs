//! The event catalogue, and holding a webhook's patterns to it.

use std::collections::HashSet;
use std::sync::Arc;

use payhook_shared::catalogue::{self, Definition, EventType};
use payhook_shared::event::OPERATOR;
use payhook_shared::input;
use payhook_shared::key::Scope;
use payhook_shared::webhook::subscribes;

use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};

pub(super) const DESCRIPTION_LENGTH: usize = 10_000;

/// Each costs a comparison with every type.
const MOST_WARNINGS: usize = 10;

fn not_found() -> Problem {
    Problem::not_found("event type").saying("the event catalogue has no type with this name")
}

/// Those that the caller may see, by name. A publisher may read them too.
pub async fn all(app: &App, caller: &Caller) -> Result<Vec<Arc<EventType>>> {
    if !caller.may(Action::Publish) {
        caller.require(Action::Read)?;
    }
    let is_shown = |feature: &String| caller.merchant_id.is_none() || caller.features.contains(feature);
    let catalogue = app.store.catalogue(true).await?;
    Ok(catalogue.0.values().filter(|known| known.definition.feature.as_ref().is_none_or(is_shown)).cloned().collect())
}

/// As `all`, less the archived ones.
pub async fn current(app: &App, caller: &Caller) -> Result<Vec<Arc<EventType>>> {
    Ok(all(app, caller).await?.into_iter().filter(|known| !known.definition.archived).collect())
}

pub async fn find(app: &App, caller: &Caller, name: &str) -> Result<Arc<EventType>> {
    all(app, caller).await?.into_iter().find(|known| known.name == name.trim()).ok_or_else(not_found)
}

pub(super) fn check_name<'a>(field: &str, name: &'a str) -> Result<&'a str> {
    let name = input::event_type(field, name)?;
    if name.contains('*') { Err(Problem::invalid(field, "cannot hold `*`: it names one type")) } else { Ok(name) }
}

/// Stores what `define` makes of the present definition, if there is one. Also gives whether the type is new.
pub async fn put(
    app: &App,
    caller: &Caller,
    name: &str,
    define: impl FnOnce(Option<&Definition>) -> Result<Definition>,
) -> Result<(Arc<EventType>, bool)> {
    caller.require_both_modes(Action::Administer)?;
    let name = check_name("name", name)?;
    let checked = |earlier: Option<&Definition>| match define(earlier)? {
        Definition { description, .. } if description.chars().count() > DESCRIPTION_LENGTH => {
            Err(Problem::invalid("description", format!("may be at most {DESCRIPTION_LENGTH} characters")))
        }
        definition => Ok(definition),
    };
    caller.store(app).put_event_type(name, checked).await
}

pub async fn remove(app: &App, caller: &Caller, name: &str) -> Result<()> {
    caller.require_both_modes(Action::Administer)?;
    let name = input::event_type("name", name).map_err(|_| not_found())?;
    if caller.store(app).delete_event_type(name).await? { Ok(()) } else { Err(not_found()) }
}

/// The names that a merchant's webhook can choose from.
pub struct Known {
    /// With their descriptions.
    pub types: Vec<(String, String)>,
    /// If not, they are those of the events so far.
    pub is_catalogue: bool,
}

pub async fn known(app: &App, caller: &Caller, merchant_id: Option<&str>) -> Result<Known> {
    let (scope, store) = (caller.require_for(Action::Read, merchant_id)?, caller.store(app));
    let described = current(app, caller).await?;
    if (!described.is_empty() || app.rules().strict_event_types) && scope.merchant_id() != Some(OPERATOR) {
        let types = described.iter().map(|known| (known.name.clone(), known.definition.description.clone()));
        return Ok(Known { types: types.collect(), is_catalogue: true });
    }
    let mut seen = store.seen_types(&scope).await?;
    if seen.is_empty() && scope != Scope::All && caller.may(Action::Oversee) {
        seen = store.seen_types(&Scope::All).await?;
    }
    Ok(Known { types: seen.into_iter().map(|name| (name, String::new())).collect(), is_catalogue: false })
}

/// Warns of patterns that match no known type, or with `--strict-event-types` refuses them. Those `kept` pass.
pub(in crate::ops) async fn review(
    app: &App,
    caller: &Caller,
    merchant_id: Option<&str>,
    patterns: &[String],
    kept: &[String],
) -> Result<Vec<String>> {
    let kept = HashSet::<&String>::from_iter(kept);
    let new = patterns.iter().enumerate().filter(|(_, pattern)| *pattern != "*" && !kept.contains(pattern));
    let new = Vec::from_iter(new.map(|(index, pattern)| (index, pattern.clone())));
    if new.is_empty() {
        return Ok(Vec::new());
    }
    let (known, is_strict) = (known(app, caller, merchant_id).await?, app.rules().strict_event_types);
    // Each pair of a pattern and a type counts as a few bytes of input.
    caller.compute(app, 4 * new.len() * known.types.len(), move || judge(&new, known, is_strict)).await?
}

fn judge(patterns: &[(usize, String)], Known { types, is_catalogue }: Known, is_strict: bool) -> Result<Vec<String>> {
    let names = || types.iter().map(|(name, _)| name.as_str());
    let unknown = patterns
        .iter()
        .filter(|(_, pattern)| (is_catalogue || !types.is_empty()) && !names().any(|name| subscribes(pattern, name)));
    let warnings = unknown.take(MOST_WARNINGS).map(|(index, pattern)| {
        let hint = catalogue::suggestion(pattern, names());
        match (is_catalogue, is_strict) {
            (true, true) => Err(Problem::invalid(
                &format!("events[{index}]"),
                format!("matches no type of the event catalogue (--strict-event-types){hint}"),
            )),
            (true, false) => Ok(format!("In `events`, `{pattern}` matches no type of the event catalogue{hint}.")),
            (false, _) => Ok(format!("In `events`, `{pattern}` matches none of the recent events{hint}.")),
        }
    });
    warnings.collect()
}
