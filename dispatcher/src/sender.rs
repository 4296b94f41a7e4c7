//! One attempt over HTTP.

use std::sync::Arc;
use std::time::{Duration, Instant};

use payhook_shared::delivery::ErrorKind;
use payhook_shared::store::{DueDelivery, Outcome, Store, Verdict};
use payhook_shared::traces::AttemptSpan;

use crate::config::Config;
use crate::exchange::Exchange;
use crate::http::{Client, SendError, Unsent};
use crate::preparer::{Delay, Next, Preparer};
use crate::request::Built;
use crate::target::Target;
use crate::{answer, outcome};

/// How long a delivery waits when this process, not the receiver, was unable.
const AFTER_OWN_FAULT: Duration = Duration::from_millis(250);
const AFTER_OPERATORS_FAULT: Duration = Duration::from_secs(1);

pub enum Sent {
    Attempted(Box<Outcome>),
    /// Nothing reached the receiver, through no fault of its own, so no attempt is used.
    Postponed(Box<DueDelivery>),
}

pub struct Sender {
    preparer: Preparer,
    pub client: Client,
}

impl Sender {
    pub fn new(store: Store, config: Config, client: Client) -> Sender {
        Sender { preparer: Preparer { store, config }, client }
    }

    /// Also gives the request's body, if a connection still holds it.
    pub async fn send(&self, target: &Arc<Target>, delivery: DueDelivery) -> (Sent, Option<Unsent>) {
        let mut unsent = None;
        (self.attempt(target, delivery, &mut unsent).await, unsent)
    }

    async fn attempt(&self, target: &Arc<Target>, mut delivery: DueDelivery, unsent: &mut Option<Unsent>) -> Sent {
        let (mut attempt, next) = match self.preparer.prepare(target, &mut delivery).await {
            Ok((attempt, Next::Stop(verdict))) => {
                return Sent::Attempted(outcome::of_script(target, delivery, attempt, verdict).into());
            }
            Ok(prepared) => prepared,
            Err(Delay::Passing(cause)) => return postpone(delivery, &cause).await,
            Err(Delay::Lasting(cause)) => return self.blame_operator(delivery, &cause).await,
        };
        let (mut retry_after, span) = (None, AttemptSpan::begin(&delivery, &attempt));
        if let Next::Send(mut built) = next {
            span.iter().filter_map(|span| span.header()).for_each(|parent| built.propagate(parent));
            let Built { request, kept, signed_with, answer, mut hidden } = *built;
            let started = Instant::now();
            let result;
            if target.takes_one_request() {
                (result, *unsent) = self.client.send(request).await;
            } else {
                result =
                    Box::pin(Exchange { client: &self.client, target, unsent, hidden: &mut hidden }.run(request)).await;
            }
            let result = match result {
                Err(SendError::OutOfFiles) => {
                    self.preparer.store.report_trouble("it is out of file descriptors; raise its limit (ulimit -n)");
                    span.into_iter().for_each(|span| span.postpone());
                    return postpone(delivery, &"out of file descriptors").await;
                }
                Err(SendError::Own(cause)) => {
                    span.into_iter().for_each(|span| span.postpone());
                    return self.blame_operator(delivery, &cause).await;
                }
                Err(SendError::Failed(cause)) => Err(cause),
                Ok(response) => Ok(response),
            };
            retry_after = answer::judge(target, &mut attempt, result, answer.as_ref(), &hidden);
            attempt.duration_ms = u32::try_from(started.elapsed().as_millis()).unwrap_or(u32::MAX);
            (attempt.request, attempt.signed_with) = (Some(kept), signed_with);
        }
        span.into_iter().for_each(|span| span.end(&delivery, &attempt));
        let outcome = outcome::of(target, delivery, attempt, retry_after.as_deref());
        log(&outcome);
        Sent::Attempted(outcome.into())
    }

    async fn blame_operator(&self, delivery: DueDelivery, cause: &str) -> Sent {
        if self.preparer.store.report_trouble(cause) {
            tracing::error!(cause, "postponing deliveries without using their attempts");
        }
        tokio::time::sleep(AFTER_OPERATORS_FAULT).await;
        Sent::Postponed(delivery.into())
    }
}

async fn postpone(delivery: DueDelivery, cause: &(dyn std::fmt::Display + Sync)) -> Sent {
    tracing::warn!(delivery_id = %delivery.id, %cause, "postponed a delivery without using an attempt");
    tokio::time::sleep(AFTER_OWN_FAULT).await;
    Sent::Postponed(delivery.into())
}

/// The URL and the error's text stay out, as either may hold a token.
fn log(Outcome { job: delivery, webhook_id, attempt, verdict, .. }: &Outcome) {
    let (delivery_id, status) = (delivery.id, attempt.response_status);
    let trace_id = delivery.trace.map(|trace| trace.trace_id());
    match attempt.error_kind.map(ErrorKind::as_str) {
        None => tracing::debug!(%webhook_id, %delivery_id, attempt = attempt.number, status, trace_id, "delivered"),
        Some(error_kind) => {
            let will_retry = matches!(verdict, Verdict::RetryAt(_));
            tracing::info!(%webhook_id, %delivery_id, attempt = attempt.number, status, error_kind, will_retry, trace_id, "an attempt failed");
        }
    }
}
