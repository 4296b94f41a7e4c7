//! One attempt: build the request, send it, and judge the answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_LENGTH, HeaderMap, HeaderName, HeaderValue, USER_AGENT};
use payhook_shared::delivery::{Attempt, ErrorKind, SentRequest, SignedWith};
use payhook_shared::id;
use payhook_shared::provider::{Message, Provider, Rejection};
use payhook_shared::store::{Job, Outcome, Store, Verdict};
use payhook_shared::time::Time;
use payhook_shared::webhook::MASK;

use crate::http::{Client, Endpoint, Failure, Request, Response, SendError, Unsent};
use crate::outcome;
use crate::target::Target;

const LIVEMODE: HeaderName = HeaderName::from_static("webhook-livemode");

/// How long a job waits when this process, not the receiver, was unable.
const AFTER_OWN_FAULT: Duration = Duration::from_millis(250);
const AFTER_OPERATORS_FAULT: Duration = Duration::from_secs(1);

pub enum Sent {
    Attempted(Box<Outcome>),
    /// Nothing reached the receiver, through no fault of its own, so no attempt is used.
    Postponed(Box<Job>),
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
    pub async fn send(&self, target: &Target, job: Job) -> (Sent, Option<Unsent>) {
        let mut unsent = None;
        (self.attempt(target, job, &mut unsent).await, unsent)
    }

    async fn attempt(&self, target: &Target, mut job: Job, unsent: &mut Option<Unsent>) -> Sent {
        let data = match job.data.take() {
            Some(data) => data,
            // Rare steps are boxed, because this future is copied several times as it is spawned.
            None => match Box::pin(self.store.event_data(job.event_uid)).await {
                Ok(Some(data)) => data,
                // The lane's next read cancels it.
                Ok(None) => return postpone(job, &"its event is gone").await,
                Err(error) => return postpone(job, &error).await,
            },
        };
        let callback_url = job.callback_url.as_deref();
        let url = callback_url.unwrap_or(&target.settings().url).to_owned();
        let mut attempt = Attempt {
            number: job.attempts + 1,
            attempted_at: self.store.clock().now(),
            duration_ms: 0,
            url,
            response_status: None,
            response_body: None,
            error_kind: None,
            error: None,
            signed_with: None,
            provider: target.provider.name().to_owned(),
            request: None,
        };
        let built = build(target, &job, &data, callback_url, attempt.attempted_at);
        drop(data);
        let (mut failure, mut retry_after) = (None, None);
        match built {
            Err(message) => failure = Some(Failure { kind: ErrorKind::Render, message }),
            Ok((request, kept, signed_with)) => {
                let started = Instant::now();
                let result;
                (result, *unsent) = self.client.send(request).await;
                match result {
                    Err(SendError::OutOfFiles) => {
                        self.store.report_trouble("it is out of file descriptors; raise its limit (ulimit -n)");
                        return postpone(job, &"out of file descriptors").await;
                    }
                    Err(SendError::Own(cause)) => {
                        if self.store.report_trouble(&cause) {
                            tracing::error!(cause, "postponing deliveries without using their attempts");
                        }
                        tokio::time::sleep(AFTER_OPERATORS_FAULT).await;
                        return Sent::Postponed(job.into());
                    }
                    Err(SendError::Failed(cause)) => failure = Some(cause),
                    Ok(response) => {
                        attempt.response_status = Some(response.status);
                        attempt.response_body = Some(response.text());
                        retry_after.clone_from(&response.retry_after);
                        failure = judge(&target.provider, response).err().or(failure);
                    }
                }
                attempt.duration_ms = u32::try_from(started.elapsed().as_millis()).unwrap_or(u32::MAX);
                (attempt.request, attempt.signed_with) = (Some(kept), signed_with);
            }
        }
        (attempt.error_kind, attempt.error) = failure.map(|failure| (failure.kind, failure.message)).unzip();
        let outcome = outcome::of(target, job, attempt, retry_after.as_deref());
        log(&outcome);
        Sent::Attempted(outcome.into())
    }
}

async fn postpone(job: Job, cause: &(dyn std::fmt::Display + Sync)) -> Sent {
    tracing::warn!(delivery_id = %job.id, %cause, "postponed a delivery without using an attempt");
    tokio::time::sleep(AFTER_OWN_FAULT).await;
    Sent::Postponed(job.into())
}

fn build(
    target: &Target,
    job: &Job,
    data: &str,
    callback_url: Option<&str>,
    now: Time,
) -> Result<(Request, SentRequest, Option<SignedWith>), String> {
    let prepared = target.prepared.as_ref().map_err(Clone::clone)?;
    let message = Message {
        event_id: &job.event_id,
        event_type: &job.event_type,
        created_ms: id::time_of(job.event_uid).0,
        livemode: job.livemode,
        data,
        test: job.test,
        webhook_id: target.webhook.id,
        delivery_id: job.id,
        failed_attempts: job.attempts,
        now_ms: now.0,
    };
    let old_keys = prepared.old_keys(now);
    let rendered =
        target.provider.render_rotating(&message, &prepared.key, &old_keys).map_err(|error| error.to_string())?;
    let signed_with = rendered.signed.then_some(match old_keys.is_empty() {
        true => SignedWith::Current,
        false if target.provider.has_room_for_signatures() => SignedWith::Both,
        false => SignedWith::Previous,
    });
    let endpoint = callback_url
        .map_or_else(|| Ok(prepared.endpoint.clone()), |url| Endpoint::parse(url).map(Arc::new))
        .map_err(|error| format!("`callbackUrl`: {error}"))?;
    let mut headers = HeaderMap::with_capacity(rendered.headers.len() + prepared.headers.len() + 4);
    // The webhook's own headers and credentials never go to another origin.
    if endpoint.origin == prepared.endpoint.origin {
        headers.extend(prepared.headers.iter().cloned());
    }
    for (name, value) in rendered.headers {
        if name != USER_AGENT || !headers.contains_key(USER_AGENT) {
            headers.insert(name, value);
        }
    }
    if !job.livemode {
        headers.insert(LIVEMODE, HeaderValue::from_static("false"));
    }
    headers.entry(ACCEPT).or_insert(HeaderValue::from_static("*/*"));
    // With no word on it, a server may compress the answer that says whether it took the event.
    headers.entry(ACCEPT_ENCODING).or_insert(HeaderValue::from_static("identity"));
    headers.insert(CONTENT_LENGTH, rendered.body.len().into());
    let kept =
        SentRequest { headers: describe(&headers), signature: rendered.signature, fingerprint: rendered.fingerprint };
    Ok((
        Request {
            endpoint,
            merchant_id: job.merchant_id.clone(),
            headers,
            body: rendered.body.into(),
            timeout: target.timeout(),
        },
        kept,
        signed_with,
    ))
}

/// The headers as they go over HTTP/1.1, with secret values masked.
fn describe(headers: &HeaderMap) -> String {
    let mut lines = String::with_capacity(320);
    for (name, value) in headers {
        let mut word_starts = true;
        for letter in name.as_str().chars() {
            lines.push(if word_starts { letter.to_ascii_uppercase() } else { letter });
            word_starts = letter == '-';
        }
        let value = if value.is_sensitive() { MASK.into() } else { String::from_utf8_lossy(value.as_bytes()) };
        lines.extend([": ", &value, "\n"]);
    }
    lines
}

fn judge(provider: &Provider, response: Response) -> Result<(), Failure> {
    let status = response.status;
    match (provider.judge(status, &response.body), response.cut_short) {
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
fn log(Outcome { job, webhook_id, attempt, verdict, .. }: &Outcome) {
    let (delivery_id, status) = (job.id, attempt.response_status);
    match attempt.error_kind.map(ErrorKind::as_str) {
        None => tracing::debug!(%webhook_id, %delivery_id, attempt = attempt.number, status, "delivered"),
        Some(error_kind) => {
            let will_retry = matches!(verdict, Verdict::RetryAt(_));
            tracing::info!(%webhook_id, %delivery_id, attempt = attempt.number, status, error_kind, will_retry, "an attempt failed");
        }
    }
}
