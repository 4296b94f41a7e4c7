//! Publishing events.

use std::sync::Arc;

use actix_web::http::StatusCode;
use payhook_shared::event::{EventInput, NewEvent};
use payhook_shared::store::{Accepted, PublishError};

use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};

/// Runs `work` for a caller who may publish. Most requests skip the look-up, as the commit checks the key again.
pub async fn as_publisher<T>(app: &App, key: &str, work: impl AsyncFnOnce(&Caller) -> Result<T>) -> Result<T> {
    let hash = app.hash(key);
    let remembered = app.store.recent_publisher(hash).map(|key| Caller::of(key, hash));
    let was_remembered = remembered.is_some();
    let caller = match remembered {
        Some(caller) => caller,
        None => Caller::identify(app, hash).await?,
    };
    caller.throttle(app)?;
    caller.require(Action::Publish)?;
    let result = work(&caller).await;
    if was_remembered && result.as_ref().is_err_and(|problem| problem.status < 500) {
        // A revoked key must learn nothing but that.
        Caller::identify(app, hash).await?.require(Action::Publish)?;
    }
    result
}

pub fn check(
    app: &App,
    caller: &Caller,
    mut input: EventInput<'_>,
    idempotency_key: Option<Arc<str>>,
) -> Result<NewEvent> {
    if caller.merchant_id.is_some() {
        input.merchant_id = Some(caller.require_merchant(Action::Publish, input.merchant_id.as_deref())?);
    }
    Ok(NewEvent { idempotency_key, ..input.check(app.rules())? })
}

pub fn in_batch(mut problem: Problem, index: usize) -> Problem {
    let place = format!("events[{index}]");
    problem.detail = match &problem.field {
        Some(_) if problem.detail.starts_with('`') => format!("`{place}.{}", &problem.detail[1..]),
        _ => format!("`{place}`: {}", problem.detail),
    };
    problem.field = Some(problem.field.map_or(place.clone(), |field| format!("{place}.{field}")));
    problem
}

/// Stores all the events, or none.
pub async fn store(app: &App, caller: &Caller, events: Vec<NewEvent>, is_batch: bool) -> Result<Vec<Accepted>> {
    caller.require(Action::Publish)?;
    let stored_key = Some(caller.key_hash).filter(|hash| app.admin_hash != Some(*hash));
    let accepted = app.store.publish(events, stored_key).await.map_err(|error| {
        let wrong = |field: &str| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "invalid_field", &error).about(field);
        let (problem, index) = match error {
            PublishError::Conflict { index, .. } => (Problem::conflict(&error), index),
            PublishError::NoCallbackWebhook { index } => (wrong("callbackUrl"), index),
            PublishError::Refused(_) => return wrong("data"),
            PublishError::Revoked => return super::caller::unknown_key(),
            PublishError::Overloaded => return Problem::overloaded(),
            PublishError::Unavailable(_) => return Problem::unavailable(),
        };
        if is_batch { in_batch(problem, index) } else { problem }
    })?;
    for event in &accepted {
        let delivery_ids = || event.deliveries.iter().map(|delivery| delivery.id).collect::<Vec<_>>();
        tracing::debug!(event_id = &*event.id, delivery_ids = ?delivery_ids(), "accepted an event");
    }
    Ok(accepted)
}
