//! One attempt: build the request, send it, and judge the answer.

use payhook_shared::traces::AttemptSpan;
use std::sync::Arc;
use std::time::{Duration, Instant};

use payhook_shared::delivery::{Attempt, ErrorKind, Notes};
use payhook_shared::provider::{KeyAlgorithm, Provider, Rejection};
use payhook_shared::signing_key;
use payhook_shared::store::{DueDelivery, Outcome, Store, StoreError, Verdict};
use payhook_shared::time::Time;

use crate::answer::{Hidden, kept_headers};
use crate::exchange::Exchange;
use crate::http::{Client, Failure, Response, SendError, Unsent};
use crate::outcome;
use crate::request::{Built, build};
use crate::target::Target;

/// How long a delivery waits when this process, not the receiver, was unable.
const AFTER_OWN_FAULT: Duration = Duration::from_millis(250);
const AFTER_OPERATORS_FAULT: Duration = Duration::from_secs(1);

pub enum Sent {
    Attempted(Box<Outcome>),
    /// Nothing reached the receiver, through no fault of its own, so no attempt is used.
    Postponed(Box<DueDelivery>),
}

pub struct Sender {
    store: Store,
    pub client: Client,
}

impl Sender {
    pub fn new(store: Store, client: Client) -> Sender {
        Sender { store, client }
    }

    /// Also gives the request's body, if a connection still holds it.
    pub async fn send(&self, target: &Arc<Target>, delivery: DueDelivery) -> (Sent, Option<Unsent>) {
        let mut unsent = None;
        (self.attempt(target, delivery, &mut unsent).await, unsent)
    }

    async fn attempt(&self, target: &Arc<Target>, mut delivery: DueDelivery, unsent: &mut Option<Unsent>) -> Sent {
        if let Some(fault) = delivery.fault.clone() {
            return self.blame_operator(delivery, &fault).await;
        }
        let data = match delivery.data.take() {
            Some(data) => data,
            // Rare steps are boxed, because this future is copied several times as it is spawned.
            None => match Box::pin(self.store.event_data(delivery.event_uid)).await {
                Ok(Some(data)) => data,
                // The lane's next read cancels it.
                Ok(None) => return postpone(delivery, &"its event is gone").await,
                Err(error @ StoreError::MissingKey(_)) => {
                    return self.blame_operator(delivery, &error.to_string()).await;
                }
                Err(error) => return postpone(delivery, &error).await,
            },
        };
        let url = delivery.callback_url.as_deref().unwrap_or(&target.settings().url).to_owned();
        let mut attempt = Attempt {
            number: delivery.attempts + 1,
            attempted_at: self.store.clock().now(),
            duration_ms: 0,
            url,
            response_status: None,
            response_body: None,
            error_kind: None,
            error: None,
            signed_with: None,
            notes: Notes {
                manual: delivery.resumes_at.is_some()
                    || (delivery.step == 0 && (delivery.attempts > 0 || delivery.replayed)),
                ..Notes::default()
            },
            provider: target.provider.name().to_owned(),
            request: None,
        };
        let built = match target.provider.signing_keys().next().is_none() {
            true => build(target, &delivery, &data, &[], attempt.attempted_at),
            false => match Box::pin(self.build_with_keys(target, &delivery, &data, attempt.attempted_at)).await {
                Ok(Ok(built)) => built,
                Ok(Err(lack)) => return self.blame_operator(delivery, &lack).await,
                Err(error) => return postpone(delivery, &error).await,
            },
        };
        let is_sample = match delivery.test {
            true => match Box::pin(self.store.is_sample(&target.provider, &delivery.event_type, &data)).await {
                Ok(is_sample) => is_sample,
                Err(error) => return postpone(delivery, &error).await,
            },
            false => false,
        };
        drop(data);
        let (mut retry_after, span) = (None, AttemptSpan::begin(&delivery, &attempt));
        let mut failure;
        match built {
            Err(message) => failure = Some(Failure { kind: ErrorKind::Render, message }),
            Ok(mut built) => {
                span.iter().filter_map(|span| span.header()).for_each(|parent| built.propagate(parent));
                let Built { mut request, kept, signed_with, answer, mut hidden } = built;
                // So that a receiver which wants the operator's certificate can be tried.
                request.speaks_for_operator |= is_sample;
                let started = Instant::now();
                let result;
                if target.takes_one_request() {
                    (result, *unsent) = self.client.send(request).await;
                } else {
                    result =
                        Box::pin(Exchange { client: &self.client, target, unsent, hidden: &mut hidden }.run(request))
                            .await;
                }
                let of_webhook = target.prepared.as_ref().map_or(&[][..], |prepared| &prepared.credentials);
                let hidden = Hidden { of_webhook, of_request: &hidden };
                match result {
                    Err(SendError::OutOfFiles) => {
                        self.store.report_trouble("it is out of file descriptors; raise its limit (ulimit -n)");
                        span.into_iter().for_each(|span| span.postpone());
                        return postpone(delivery, &"out of file descriptors").await;
                    }
                    Err(SendError::Own(cause)) => {
                        span.into_iter().for_each(|span| span.postpone());
                        return self.blame_operator(delivery, &cause).await;
                    }
                    Err(SendError::Failed(cause)) => failure = Some(cause),
                    Ok(mut response) => {
                        attempt.response_status = Some(response.status);
                        attempt.response_body = Some(hidden.mask(response.text(), response.is_truncated));
                        response.location = response.location.map(|location| hidden.mask(location, true));
                        retry_after.clone_from(&response.retry_after);
                        attempt.notes.response_truncated = response.is_truncated;
                        let headers = std::mem::take(&mut response.headers);
                        failure = judge(&target.provider, response, answer.as_ref()).err();
                        attempt.notes.response_headers = failure.is_some().then(|| kept_headers(&headers, hidden));
                    }
                }
                failure = failure.map(|failure| Failure { message: hidden.mask(failure.message, false), ..failure });
                attempt.duration_ms = u32::try_from(started.elapsed().as_millis()).unwrap_or(u32::MAX);
                (attempt.request, attempt.signed_with) = (Some(kept), signed_with);
            }
        }
        (attempt.error_kind, attempt.error) = failure.map(|failure| (failure.kind, failure.message)).unzip();
        span.into_iter().for_each(|span| span.end(&delivery, &attempt));
        let outcome = outcome::of(target, delivery, attempt, retry_after.as_deref());
        log(&outcome);
        Sent::Attempted(outcome.into())
    }

    /// The inner error is what the operator has to do about a missing key.
    async fn build_with_keys(
        &self,
        target: &Arc<Target>,
        delivery: &DueDelivery,
        data: &Arc<str>,
        now: Time,
    ) -> Result<Result<Result<Built, String>, String>, StoreError> {
        let read = async |fresh| match delivery.livemode {
            true => self.store.signing_keys(fresh).await,
            false => self.store.twinned_signing_keys(fresh).await,
        };
        let mut keys = read(false).await?;
        if signing_key::lack(&target.provider, &keys).is_some() {
            keys = read(true).await?;
        }
        if let Some(lack) = signing_key::lack(&target.provider, &keys) {
            return Ok(Err(lack));
        }
        let pairs = Vec::from_iter(keys.iter().filter_map(|key| key.pair.for_mode(delivery.livemode)).cloned());
        if target.provider.signing_keys().all(|(_, algorithm)| algorithm != KeyAlgorithm::Rsa) {
            return Ok(Ok(build(target, delivery, data, &pairs, now)));
        }
        // RSA takes milliseconds, which on this thread every other webhook would wait for.
        let (target, delivery, data) = (target.clone(), delivery.clone(), data.clone());
        let store = self.store.clone().on_behalf_of(Some(&delivery.merchant_id));
        store.compute(move || build(&target, &delivery, &data, &pairs, now)).await.map(Ok)
    }

    async fn blame_operator(&self, delivery: DueDelivery, cause: &str) -> Sent {
        if self.store.report_trouble(cause) {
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

fn judge(provider: &Provider, response: Response, answer: Option<&(String, String)>) -> Result<(), Failure> {
    let status = response.status;
    match (provider.judge_answer(status, &response.body, answer), response.cut_short) {
        // A receiver that has said yes has the event, however slowly the rest of its answer comes.
        (Ok(()), _) => Ok(()),
        (Err(Rejection::Body(_)), Some(cause)) => Err(cause),
        (Err(Rejection::Body(message)), None) => Err(Failure { kind: ErrorKind::Body, message }),
        (Err(Rejection::Status(message)), _) => {
            let redirect = response.location.filter(|_| (300..400).contains(&status));
            let redirect = redirect.map(|to| {
                format!("answered {status}, a redirect to {to}; redirects are not followed, so register the final URL")
            });
            Err(Failure { kind: ErrorKind::Status, message: redirect.unwrap_or(message) })
        }
    }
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
