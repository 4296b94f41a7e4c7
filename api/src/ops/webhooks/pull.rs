//! Fetching a pull webhook's deliveries, and answering them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indexmap::IndexMap;
use payhook_dispatcher::{Acknowledgement, Fetched};
use payhook_shared::share::Share;
use payhook_shared::webhook::Webhook;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, sleep_until};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::params::within;
use crate::request::typed::Whole;

const MOST_RESULTS: usize = 1000;
/// A temporary webhook outlasts a poll and its timeout by this.
const GRACE: Duration = Duration::from_secs(15);
/// What is due may still not be fetched, as when it waits for its turn. A poll then looks less and less often.
const PAUSES: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(500));

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"max": 10, "waitSeconds": 0})))]
pub struct ReceiveInput {
    /// 10 unless set. No more than the webhook's `maxConcurrency` are ever unanswered.
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 100)]
    max: Option<Whole>,
    /// How long to wait if there is none; 0 unless set.
    #[schema(value_type = Option<u32>, minimum = 0, maximum = 60)]
    wait_seconds: Option<Whole>,
}

#[derive(Serialize, ToSchema)]
pub struct PulledRequest {
    receipt: Uuid,
    method: String,
    /// Of a provider that puts something in the URL.
    query: Option<String>,
    /// By names in lower case.
    headers: IndexMap<String, String>,
    body: String,
}

#[derive(Default, Serialize, ToSchema)]
#[schema(examples(json!({"data": [{
    "receipt": "6f1c1f0e-5c1d-4b55-9d0a-0d6f3f0a8b11", "method": "POST", "headers": {"webhook-id": "evt_1"}, "body": "{}",
}]})))]
pub struct Pulled {
    pub data: Vec<PulledRequest>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AckResult {
    receipt: Uuid,
    /// As a receiver would have answered.
    #[schema(value_type = u32, minimum = 200, maximum = 599)]
    status: Whole,
    body: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"results": [{"receipt": "6f1c1f0e-5c1d-4b55-9d0a-0d6f3f0a8b11", "status": 200}]})))]
pub struct AckInput {
    #[schema(max_items = 1000)]
    results: Vec<AckResult>,
}

#[derive(Serialize, ToSchema)]
#[schema(examples(json!({"recorded": 1, "ignored": []})))]
pub struct Acknowledged {
    recorded: usize,
    /// Receipts that are unknown, were answered before, or came after the webhook's `timeoutMs`.
    ignored: Vec<Uuid>,
}

async fn find(app: &App, caller: &Caller, id: &str) -> Result<Webhook> {
    let webhook = super::find(app, caller, Action::Manage, id).await?;
    let is_sent =
        || Problem::conflict("this webhook's deliveries are sent to its `url`; only those of `pull:` are fetched");
    Some(webhook).filter(|webhook| webhook.settings.is_pulled()).ok_or_else(is_sent)
}

pub struct Poll {
    webhook: Webhook,
    most: usize,
    deadline: Instant,
    /// Among those that wait. `None` if it is not to.
    place: Option<Share>,
}

impl Poll {
    pub async fn begin(app: &App, caller: &Caller, id: &str, input: ReceiveInput) -> Result<Poll> {
        let webhook = find(app, caller, id).await?;
        let most = within("max", input.max.map_or(10, u32::from), 1, 100)? as usize;
        let wait = Duration::from_secs(within("waitSeconds", input.wait_seconds.map_or(0, u32::from), 0, 60)?.into());
        let place = (!wait.is_zero())
            .then(|| app.polls.try_take(&webhook.merchant_id.as_str().into(), 1).ok_or_else(Problem::overloaded));
        if webhook.settings.temporary {
            let timeout =
                webhook.settings.timeout_ms.unwrap_or(super::input::provider_of(app, &webhook.settings)?.timeout_ms());
            app.store
                .keep_temporary(&webhook, app.now() + wait + Duration::from_millis(timeout.into()) + GRACE)
                .await?;
        }
        Ok(Poll { webhook, most, deadline: Instant::now() + wait, place: place.transpose()? })
    }

    pub fn waits(&self) -> bool {
        self.place.is_some()
    }

    pub async fn fetch(&self, app: &App) -> Result<Pulled> {
        let fetched = Box::pin(app.pulling.fetch(&self.webhook, self.most)).await?.into_iter();
        let shown =
            |Fetched { receipt, method, query, headers, body }| PulledRequest { receipt, method, query, headers, body };
        Ok(Pulled { data: fetched.map(shown).collect() })
    }

    /// Waits for something to fetch. It calls `check_client` just before, which is to end it if nobody listens.
    pub async fn wait(mut self, app: &App, caller: &Caller, check_client: impl AsyncFn()) -> Result<Pulled> {
        let mut pause = PAUSES.0;
        loop {
            let stopping = async {
                while !app.config.draining.load(Relaxed) {
                    sleep(Duration::from_secs(1)).await;
                }
            };
            tokio::select! {
                () = app.pulling.wait(&self.webhook) => {}
                () = sleep_until(self.deadline) => return Ok(Pulled::default()),
                () = stopping => return Ok(Pulled::default()),
            }
            check_client().await;
            // The key may have been revoked meanwhile.
            let look =
                async { find(app, &Caller::identify(app, caller.key_hash).await?, &self.webhook.id.to_string()).await };
            self.webhook = Box::pin(look).await?;
            let pulled = self.fetch(app).await?;
            if !pulled.data.is_empty() || Instant::now() >= self.deadline {
                return Ok(pulled);
            }
            sleep(pause).await;
            pause = (2 * pause).min(PAUSES.1);
        }
    }
}

pub async fn acknowledge(app: &App, caller: &Caller, id: &str, AckInput { results }: AckInput) -> Result<Acknowledged> {
    let webhook = find(app, caller, id).await?;
    if results.len() > MOST_RESULTS {
        return Err(Problem::invalid("results", format!("may hold at most {MOST_RESULTS}")));
    }
    let (mut answers, mut ignored) = (Vec::new(), Vec::new());
    for (index, AckResult { receipt, status, body }) in results.into_iter().enumerate() {
        let status = within(&format!("results[{index}].status"), status.0, 200, 599)? as u16;
        if ignored.contains(&receipt) {
            return Err(Problem::invalid(&format!("results[{index}].receipt"), "is given twice"));
        }
        ignored.push(receipt);
        answers.push(Acknowledgement { receipt, status, body: body.unwrap_or_default() });
    }
    let recorded = app.pulling.acknowledge(&webhook, answers).await?;
    ignored.retain(|receipt| !recorded.contains(receipt));
    Ok(Acknowledged { recorded: recorded.len(), ignored })
}
