//! The other transport: deliveries that their merchant fetches and acknowledges. It runs in the API's process.

mod waiting;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use indexmap::IndexMap;
use payhook_shared::delivery::{Attempt, ErrorKind, Notes, SentRequest, SignedWith};
use payhook_shared::store::{Outcome, Receipt, Result, Store, StoreError};
use payhook_shared::time::Time;
use payhook_shared::traces::AttemptSpan;
use payhook_shared::webhook::Webhook;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use self::waiting::Waiting;
use crate::config::Config;
use crate::http::{Failure, Request, Response};
use crate::preparer::{Delay, Next, Preparer, blank_attempt};
use crate::request::Built;
use crate::target::Target;
use crate::{answer, outcome};

/// A poll's answer ends with the request that passes this.
const BYTES_A_POLL: usize = 1 << 20;
/// And with the one that is made after this, so that slow scripts do not use up the first one's time.
const LONGEST_PREPARING: Duration = Duration::from_millis(200);
const EXPIRY_INTERVAL: Duration = Duration::from_millis(500);

pub struct Pulling {
    preparer: Preparer,
    waiting: Waiting,
}

/// A request, as it would have been sent.
pub struct Fetched {
    pub receipt: Uuid,
    pub method: String,
    pub query: Option<String>,
    pub headers: IndexMap<String, String>,
    pub body: String,
}

pub struct Acknowledgement {
    pub receipt: Uuid,
    pub status: u16,
    pub body: String,
}

/// What a receipt keeps of its attempt.
#[derive(Serialize, Deserialize)]
struct Begun {
    at: Time,
    notes: Notes,
    signed_with: Option<SignedWith>,
    headers: String,
    signature: String,
    fingerprint: i64,
    answer: Option<(String, String)>,
    hidden: Vec<String>,
}

impl Fetched {
    fn of(receipt: Uuid, Request { method, endpoint, headers, body, .. }: Request) -> Fetched {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let headers = headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect();
        Fetched {
            receipt,
            method: method.to_string(),
            query: endpoint.url.query().map(Into::into),
            headers,
            body: text(&body),
        }
    }
}

impl Pulling {
    pub fn new(store: Store, config: Config) -> Pulling {
        Pulling { preparer: Preparer { store, config }, waiting: Waiting::default() }
    }

    /// Wakes polls, and fails the attempts that are not answered in time. Never returns.
    pub async fn run(&self) {
        let expire = async {
            loop {
                tokio::time::sleep(EXPIRY_INTERVAL).await;
                if let Err(error) = self.expire().await {
                    tracing::debug!(%error, "could not look for receipts whose time is up");
                }
            }
        };
        tokio::join!(self.waiting.watch(&self.preparer.store), expire);
    }

    /// Returns once the webhook has changed, or may have something to fetch. It holds no connection meanwhile.
    pub async fn wait(&self, webhook: &Webhook) {
        self.waiting.wait(webhook).await;
    }

    fn target(&self, webhook: &Webhook) -> Result<Arc<Target>> {
        let provider =
            self.preparer.store.providers().get(&webhook.settings.provider).filter(|_| !webhook.needs_newer_release);
        let lacks =
            || StoreError::Setup(format!("this node cannot speak the provider `{}`", webhook.settings.provider));
        Ok(Target::new(webhook.clone(), provider.ok_or_else(lacks)?.clone()).into())
    }

    fn store_for(&self, webhook: &Webhook) -> Store {
        self.preparer.store.clone().on_behalf_of(Some(&webhook.merchant_id))
    }

    /// Begins an attempt at each of up to `most` deliveries that are due.
    pub async fn fetch(&self, webhook: &Webhook, most: usize) -> Result<Vec<Fetched>> {
        let store = self.store_for(webhook);
        let due = store.due_for_poll(webhook, most).await?;
        if due.is_empty() {
            return Ok(Vec::new());
        }
        let (target, began) = (self.target(webhook)?, std::time::Instant::now());
        let (mut fetched, mut receipts, mut ended, mut bytes) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for mut delivery in due {
            match self.preparer.prepare(&target, &mut delivery).await {
                Ok((attempt, Next::Send(built))) => {
                    let Built {
                        request,
                        kept: SentRequest { headers, signature, fingerprint },
                        signed_with,
                        answer,
                        hidden,
                    } = *built;
                    let (id, at) = (Uuid::new_v4(), attempt.attempted_at);
                    let begun = Begun {
                        at,
                        notes: attempt.notes,
                        signed_with,
                        headers,
                        signature,
                        fingerprint,
                        answer,
                        hidden,
                    };
                    bytes += request.body.len();
                    fetched.push(Fetched::of(id, request));
                    receipts.push(Receipt {
                        id,
                        delivery,
                        deadline: at + target.timeout(),
                        attempt: serde_json::json!(begun),
                    });
                }
                Ok((attempt, Next::Fail)) => ended.push((None, outcome::of(&target, delivery, attempt, None))),
                Ok((attempt, Next::Stop(verdict))) => {
                    ended.push((None, outcome::of_script(&target, delivery, attempt, verdict)))
                }
                Err(Delay::Passing(cause) | Delay::Lasting(cause)) => return Err(StoreError::Setup(cause)),
            }
            if bytes > BYTES_A_POLL || began.elapsed() > LONGEST_PREPARING {
                break;
            }
        }
        if !ended.is_empty() {
            store.record_pulled(webhook.number, &[], &ended, self.preparer.config.health).await?;
        }
        if !receipts.is_empty() {
            let stored = store.hand_out(webhook, receipts).await?;
            fetched.retain(|request| stored.contains(&request.receipt));
        }
        Ok(fetched)
    }

    /// Records the answers. Gives the receipts that it took: any other is unknown, answered already, or too late.
    pub async fn acknowledge(&self, webhook: &Webhook, answers: Vec<Acknowledgement>) -> Result<Vec<Uuid>> {
        let (store, target) = (self.store_for(webhook), self.target(webhook)?);
        let (now, most) = (store.clock().now(), self.preparer.config.max_response_bytes);
        let mut answers = HashMap::<_, _>::from_iter(answers.into_iter().map(|answer| (answer.receipt, answer)));
        let receipts = store.receipts(webhook, &Vec::from_iter(answers.keys().copied())).await?;
        let outcomes = receipts.into_iter().filter(|receipt| now <= receipt.deadline).filter_map(|receipt| {
            let Acknowledgement { status, body, .. } = answers.remove(&receipt.id)?;
            let (is_truncated, body) = (body.len() > most, body.bytes().take(most).collect());
            let (headers, location, retry_after, cut_short) = (HeaderMap::new(), None, None, None);
            end(
                &target,
                receipt,
                Ok(Response { status, body, cut_short, is_truncated, headers, location, retry_after }),
                now,
            )
        });
        let outcomes = Vec::from_iter(outcomes);
        let ids = Vec::from_iter(outcomes.iter().filter_map(|(id, _)| *id));
        if ids.is_empty() {
            return Ok(ids);
        }
        store.record_pulled(webhook.number, &ids, &outcomes, self.preparer.config.health).await
    }

    async fn expire(&self) -> Result<()> {
        let store = &self.preparer.store;
        for (number, (webhook, ids)) in store.expired_receipts().await? {
            let mut outcomes = Vec::new();
            if let Some(target) = webhook.filter(|it| !it.deleted).and_then(|it| self.target(&it).ok()) {
                for receipt in store.receipts(&target.webhook, &ids).await? {
                    let message =
                        format!("it was fetched, and not acknowledged within {} ms", target.timeout().as_millis());
                    let deadline = receipt.deadline;
                    outcomes.extend(end(
                        &target,
                        receipt,
                        Err(Failure { kind: ErrorKind::Timeout, message }),
                        deadline,
                    ));
                }
            }
            store.record_pulled(number, &ids, &outcomes, self.preparer.config.health).await?;
        }
        Ok(())
    }
}

fn end(
    target: &Target,
    receipt: Receipt,
    result: Result<Response, Failure>,
    now: Time,
) -> Option<(Option<Uuid>, Outcome)> {
    let Begun { at, notes, signed_with, headers, signature, fingerprint, answer, hidden } =
        serde_json::from_value(receipt.attempt).ok()?;
    let (request, duration_ms) =
        (Some(SentRequest { headers, signature, fingerprint }), u32::try_from(now.since(at).as_millis()).ok()?);
    let mut attempt =
        Attempt { notes, signed_with, request, duration_ms, ..blank_attempt(target, &receipt.delivery, at) };
    let span = AttemptSpan::begin(&receipt.delivery, &attempt);
    answer::judge(target, &mut attempt, result, answer.as_ref(), &hidden);
    span.into_iter().for_each(|span| span.end(&receipt.delivery, &attempt));
    Some((Some(receipt.id), outcome::of(target, receipt.delivery, attempt, None)))
}
