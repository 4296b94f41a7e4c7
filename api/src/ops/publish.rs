//! Publishing events.

use std::sync::Arc;

use actix_web::http::StatusCode;
use payhook_shared::event::{EventInput, NewEvent};
use payhook_shared::store::{Accepted, PublishError};

use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};

/// The caller, who may publish, as last seen. That spares most requests a look-up: the commit checks the key again.
pub async fn publisher(app: &App, key: &str) -> Result<Caller> {
    let hash = app.hash(key);
    let remembered = app.store.recent_publisher(hash).map(|key| Caller::of(app, key, hash));
    let caller = match remembered {
        Some(caller) => caller,
        None => Caller::identify(app, hash).await?,
    };
    caller.throttle(app)?;
    caller.require(Action::Publish).map(|_| caller)
}

/// Runs `work` for a `publisher`. If that is refused because the key's text has passed to another key, it runs again.
pub async fn as_publisher<T>(app: &App, caller: &Caller, work: impl AsyncFn(&Caller) -> Result<T>) -> Result<T> {
    let refusal = match work(caller).await {
        Err(problem) if problem.status < 500 => problem,
        result => return result,
    };
    // A revoked key must learn nothing but that.
    let present = Caller::identify(app, caller.key_hash).await?;
    present.require(Action::Publish)?;
    if present.key_id == caller.key_id { Err(refusal) } else { Box::pin(work(&present)).await }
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
    input.livemode = input.livemode.or(caller.mode.livemode());
    if !input.livemode.is_none_or(|livemode| caller.mode.admits(livemode)) {
        let detail = format!("`livemode` is of another mode than the key's, which is {}", caller.mode);
        return Err(Problem::forbidden(detail).about("livemode"));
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
    if app.rules().strict_event_types {
        let faults =
            Box::pin(app.store.check_types(events.iter().map(|event| event.content.clone()).collect())).await?;
        if let Some((index, fault)) = faults.into_iter().enumerate().find_map(|(index, fault)| Some((index, fault?))) {
            return Err(if is_batch { in_batch(fault.into(), index) } else { fault.into() });
        }
    }
    let stored = match caller.key_id {
        Some(key_id) => app.store.publish_as(events, caller.key_hash, key_id).await,
        None => app.store.publish(events, None).await,
    };
    let mut accepted = stored.map_err(|error| {
        let wrong = |field: &str| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "invalid_field", &error).about(field);
        let (problem, index) = match error {
            PublishError::Conflict { index, .. } => (Problem::conflict(&error), index),
            PublishError::NameTaken { index } => (Problem::conflict(&error).about("merchantId"), index),
            PublishError::NoCallbackWebhook { index } | PublishError::NoTestCallbackWebhook { index } => {
                (wrong("callbackUrl"), index)
            }
            PublishError::Refused(_) => return wrong("data"),
            PublishError::Revoked => return super::access::caller::unknown_key(),
            PublishError::Overloaded => return Problem::overloaded(),
            PublishError::Unavailable(_) => return Problem::unavailable(),
        };
        if is_batch { in_batch(problem, index) } else { problem }
    })?;
    if caller.merchant_id.is_some() {
        accepted.iter_mut().for_each(|event| event.deliveries.retain(|delivery| !delivery.to_parent));
    }
    for event in &accepted {
        let delivery_ids = || event.deliveries.iter().map(|delivery| delivery.id).collect::<Vec<_>>();
        let trace_id = || event.trace.map(|trace| trace.trace_id());
        tracing::debug!(event_id = &*event.id, delivery_ids = ?delivery_ids(), trace_id = trace_id(), "accepted an event");
    }
    Ok(accepted)
}

/// Whether an event that the caller has repeated first came with this idempotency key.
pub async fn came_with(app: &App, event: &Accepted, key: &str) -> Result<bool> {
    Ok(app.store.came_with(event, key).await?)
}
