//! Making a webhook send: retry, replay and test.

use std::time::Duration;

use payhook_shared::delivery::Delivery;
use payhook_shared::event::{self, Content};
use payhook_shared::input;
use payhook_shared::key::Scope;
use payhook_shared::provider::Recipient;
use payhook_shared::routing::SkipReason;
use payhook_shared::store::Recovered;
use payhook_shared::time::Time;
use payhook_shared::webhook::{Settings, Webhook, WebhookStatus, subscribes};
use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use super::input::provider_of;
use crate::ops::events::{self, event_types};
use crate::ops::history::deliveries;
use crate::ops::{Action, App, Caller, jobs};
use crate::problem::{Problem, Result};
use crate::request::params;

/// Beyond the webhook's timeout, for a dispatcher to pick the test up and record it.
const TEST_WAIT_MARGIN: Duration = Duration::from_secs(10);

#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"since": "2030-01-31T00:00:00Z"})))]
pub struct RetryInput {
    /// Only this delivery, even if it succeeded.
    pub delivery_id: Option<Uuid>,
    /// Only those of events accepted at this time or later.
    pub since: Option<Time>,
    /// Only those of events accepted before this time.
    pub until: Option<Time>,
    /// Leaves out a delivery once a later event of its ordering key has succeeded.
    pub skip_overtaken: Option<bool>,
}

#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"since": "2030-01-31T00:00:00Z"})))]
pub struct ReplayInput {
    /// Only this event. Either it or `since` is required.
    pub event_id: Option<String>,
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// Leaves out a delivery once a later event of its ordering key has succeeded.
    pub skip_overtaken: Option<bool>,
}

#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"type": "payment.succeeded", "data": {"id": "pi_1"}})))]
pub struct TestInput<'a> {
    /// Unless set, a type of the catalogue that the webhook takes, or else the provider's sample.
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    /// Unless set, the type's example, or else the provider's sample.
    #[serde(borrow)]
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    pub data: Option<&'a RawValue>,
}

pub async fn retry(app: &App, caller: &Caller, id: &str, input: RetryInput) -> Result<Recovered> {
    let (webhook, store) = (super::find(app, caller, Action::Resend, id).await?, caller.store(app));
    let skip_overtaken = input.skip_overtaken.unwrap_or_default();
    let Some(delivery_id) = input.delivery_id else {
        let period = params::period(input.since, input.until)?;
        jobs::admit(app, &webhook.merchant_id).await?;
        return Ok(store.bulk_retry(&webhook, period, skip_overtaken).await?);
    };
    if input.since.or(input.until).is_some() || skip_overtaken {
        return Err(Problem::invalid("deliveryId", "cannot be given with `since`, `until` or `skipOvertaken`"));
    }
    let delivery = store.delivery(&Scope::All, delivery_id).await?.filter(|delivery| delivery.webhook_id == webhook.id);
    let delivery = delivery.ok_or_else(|| Problem::not_found("delivery of this webhook"))?;
    let (queued, mode) = (store.retry_delivery(&webhook, delivery.id).await?, webhook.settings.mode);
    if queued == 0 && !mode.admits(delivery.livemode) && !delivery.status.is_waiting() {
        return Err(Problem::conflict(format!("the webhook's `mode` is now {mode}, and this event is of the other")));
    }
    if queued == 0 && events::find(app, caller, Some(&delivery.merchant_id), &delivery.event_id).await?.content.erased {
        return Err(erased());
    }
    Ok(Recovered { queued, overtaken: 0 })
}

pub async fn replay(app: &App, caller: &Caller, id: &str, input: ReplayInput) -> Result<Recovered> {
    let webhook = super::find(app, caller, Action::Resend, id).await?;
    if webhook.settings.status == WebhookStatus::Disabled {
        return Err(Problem::conflict(
            "a disabled webhook gets no new deliveries; start a `recover` job with `resume`, or set its `status` first",
        ));
    }
    if let Some(event_id) = &input.event_id {
        if input.since.or(input.until).is_some() || input.skip_overtaken == Some(true) {
            return Err(Problem::invalid("eventId", "cannot be given with `since`, `until` or `skipOvertaken`"));
        }
        return replay_one(app, caller, &webhook, event_id).await;
    }
    let since =
        input.since.ok_or_else(|| Problem::invalid("since", "is required, unless `eventId` names one event"))?;
    let period = params::period(Some(since), input.until)?;
    jobs::admit(app, &webhook.merchant_id).await?;
    Ok(caller.store(app).bulk_replay(&webhook, period, input.skip_overtaken.unwrap_or_default()).await?)
}

async fn replay_one(app: &App, caller: &Caller, webhook: &Webhook, event_id: &str) -> Result<Recovered> {
    let event = events::find_whole(app, caller, Some(&webhook.merchant_id), event_id).await?;
    if event.content.erased {
        return Err(erased());
    } else if event.test {
        return Err(Problem::conflict("the event is a test of one webhook; send this webhook a test of its own"));
    } else if event.content.on_behalf_of.is_some() && !webhook.settings.include_children {
        return Err(Problem::conflict("the webhook does not take this event; change its `includeChildren` first"));
    }
    caller.store(app).replay_event(webhook, &event).await?.map_err(|reason| {
        let field = match reason {
            SkipReason::Type => "events",
            SkipReason::Channel => "channels",
            other => other.as_str(),
        };
        Problem::conflict(format!("the webhook does not take this event; change its `{field}` first"))
    })
}

fn erased() -> Problem {
    Problem::conflict("the event's data has been erased, so it cannot be sent")
}

/// The test event for a webhook: what is given, and for the rest the catalogue's example or the provider's sample.
pub async fn test_content(app: &App, caller: &Caller, webhook: &Webhook, input: &TestInput<'_>) -> Result<Content> {
    let (catalogue, mut content) = (event_types::current(app, caller).await?, sample_content(app, webhook, input)?);
    if input.event_type.is_none() {
        let taken = catalogue.iter().filter(|known| takes(webhook, &known.name));
        let likeliest =
            taken.min_by_key(|known| (*known.name != *content.event_type, known.definition.sample().is_none()));
        likeliest.into_iter().for_each(|known| content.event_type = known.name.as_str().into());
    }
    let known = catalogue.iter().find(|known| *known.name == *content.event_type).filter(|_| input.data.is_none());
    known.and_then(|known| known.definition.sample()).into_iter().for_each(|example| content.data = example.into());
    Ok(content)
}

pub fn takes(webhook: &Webhook, event_type: &str) -> bool {
    webhook.settings.events.iter().any(|pattern| subscribes(pattern, event_type))
}

/// What is given, and the provider's sample for the rest.
pub fn sample_content(app: &App, webhook: &Webhook, input: &TestInput<'_>) -> Result<Content> {
    let (sample_type, sample_data) = provider_of(app, &webhook.settings)?.test_event();
    let event_type = input.event_type.as_deref().map_or(Ok(sample_type), |given| input::event_type("type", given))?;
    let data = input.data.map_or_else(|| Ok(sample_data.into()), |given| event::data(given, app.rules()))?;
    Ok(Content::new(&webhook.merchant_id, event_type, data))
}

/// Whoever chooses data that is signed as if live can forge a payment, which is no more than the secret allows.
pub fn may_choose_data(app: &App, caller: &Caller, webhook: &Webhook, event_type: &str, data: &str) -> bool {
    let settings = &webhook.settings;
    let to = Recipient { url: &settings.url, values: &settings.secrets.values };
    caller.sees_secrets()
        || provider_of(app, settings).is_ok_and(|provider| provider.signs_as_test(event_type, data, to))
}

async fn require_harmless(app: &App, caller: &Caller, webhook: &Webhook, content: &Content) -> Result<()> {
    let (provider, Content { event_type, data, .. }) = (provider_of(app, &webhook.settings)?, content);
    if caller.sees_secrets() || app.store.is_sample(provider, event_type, data).await? {
        return Ok(());
    }
    // Turned down by the sample first, so that no large data is rendered for nothing.
    let (sample_type, sample_data) = provider.test_event();
    let is_marked = |event_type, data| may_choose_data(app, caller, webhook, event_type, data);
    if is_marked(sample_type, sample_data) && is_marked(event_type, data) {
        return Ok(());
    }
    let detail = "`data` would be signed as a live event's is, so only the role admin or manage may choose it; \
        leave it out to send the example";
    Err(Problem::forbidden(detail).about("data"))
}

/// With `wait`, the delivery is still waiting only if no dispatcher has finished it in time.
pub async fn test(app: &App, caller: &Caller, webhook: &Webhook, content: Content, wait: bool) -> Result<Delivery> {
    caller.require_for(Action::Resend, Some(&webhook.merchant_id))?;
    if webhook.settings.secrets.secret.is_empty() {
        return Err(super::secret_rules::lost());
    }
    require_harmless(app, caller, webhook, &content).await?;
    let timeout_ms = webhook.settings.timeout_ms.unwrap_or(provider_of(app, &webhook.settings)?.timeout_ms());
    let deadline = tokio::time::Instant::now() + Duration::from_millis(timeout_ms.into()) + TEST_WAIT_MARGIN;
    let (id, mut pause) = (caller.store(app).publish_test(webhook, content).await?, Duration::from_millis(10));
    loop {
        let delivery =
            caller.store(app).delivery(&Scope::All, id).await?.ok_or_else(|| Problem::not_found("delivery"))?;
        if !wait || !delivery.status.is_waiting() || tokio::time::Instant::now() > deadline {
            return match caller.sees_secrets() {
                true => Ok(delivery),
                false => deliveries::find(app, caller, Action::Resend, &id.to_string()).await,
            };
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

/// A hidden webhook that signs with `secret`, to carry tests for a merchant who has registered none. Each secret has
/// its own, so that a queued test keeps its signer.
pub async fn stand_in(app: &App, caller: &Caller, provider: &str, secret: String, url: &str) -> Result<Webhook> {
    let merchant_id = caller.require_merchant(Action::Manage, None)?;
    let mut known = caller.store(app).webhooks_of_provider(&merchant_id, provider).await?.into_iter();
    if let Some(known) = known.find(|webhook| webhook.settings.hidden && webhook.settings.secrets.secret == secret) {
        return Ok(known);
    }
    let mut settings = Settings { url: url.to_owned(), hidden: true, mode: caller.mode, ..Settings::new(provider) };
    settings.secrets.secret = secret;
    caller.store(app).create_webhook(&merchant_id, settings, |_| Ok(())).await
}
