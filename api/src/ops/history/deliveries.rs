//! The delivery log.

use std::collections::{HashMap, HashSet};
use std::slice;

use payhook_shared::delivery::{Attempt, Delivery, DeliveryStatus, ErrorKind};
use payhook_shared::mode::Mode;
use payhook_shared::page::{Page, Paging};
use payhook_shared::store::{DeliveryFilter, EventFilter};
use payhook_shared::time::Time;
use payhook_shared::webhook::Webhook;
use serde::Deserialize;
use utoipa::IntoParams;
use uuid::Uuid;

use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::params;

#[derive(Debug, Clone, Default, Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DeliveryParams {
    pub merchant_id: Option<String>,
    pub webhook_id: Option<Uuid>,
    #[param(inline)]
    pub status: Option<DeliveryStatus>,
    /// A type, or a prefix such as `payment.*`.
    pub event_type: Option<String>,
    #[serde(skip)]
    pub other_types: Vec<String>,
    pub event_id: Option<String>,
    /// One of its event's references, exactly.
    pub reference: Option<String>,
    /// Of the last attempt. With this or `responseStatus`, a page that has a `nextCursor` may be short.
    #[param(inline)]
    pub error_kind: Option<ErrorKind>,
    /// Of the last attempt.
    #[param(maximum = 65535)]
    pub response_status: Option<u16>,
    /// `true` for live data alone, `false` for test data.
    pub livemode: Option<bool>,
    /// Of events accepted at this time or later.
    #[param(inline)]
    pub since: Option<Time>,
    /// Of events accepted before this time.
    #[param(inline)]
    pub until: Option<Time>,
    #[param(minimum = 1, maximum = 200, default = 50)]
    pub limit: Option<u32>,
    pub cursor: Option<String>,
}

pub async fn list(app: &App, caller: &Caller, wanted: DeliveryParams) -> Result<Page<Delivery>> {
    let mut scope = caller.require_for(Action::Read, wanted.merchant_id.as_deref())?;
    let mut webhook_number = None;
    if let Some(id) = wanted.webhook_id {
        // A deleted webhook's log stays readable.
        let webhook = caller.store(app).webhook(&scope, id).await?.ok_or_else(|| Problem::not_found("webhook"))?;
        (scope, webhook_number) = (payhook_shared::key::Scope::Merchant(webhook.merchant_id), Some(webhook.number));
    }
    let event = EventFilter {
        id: crate::ops::events::stored_id(app, caller, &scope, wanted.event_id).await?,
        event_type: wanted.event_type,
        other_types: wanted.other_types,
        reference: wanted.reference,
        redaction: caller.redaction(app),
        livemode: wanted.livemode,
        period: params::period(wanted.since, wanted.until)?,
    };
    let filter = DeliveryFilter {
        webhook_number,
        status: wanted.status,
        error_kind: wanted.error_kind,
        response_status: wanted.response_status,
        event,
    };
    let page =
        caller.store(app).deliveries(&scope, &filter, params::paging(wanted.limit, wanted.cursor.as_deref())?).await?;
    let withheld = Withheld::from(app, caller, &page.data).await?;
    Ok(page.map(|delivery| withheld.show(delivery)))
}

#[derive(Default)]
struct Withheld {
    /// By the id of each webhook whose secrets a caller may not see, the credentials that it sends. A key of one mode
    /// sees deliveries to webhooks that are not its own.
    credentials: HashMap<Uuid, Vec<String>>,
    /// The deliveries of events that the caller may not see whole.
    answers: HashSet<Uuid>,
}

impl Withheld {
    async fn from(app: &App, caller: &Caller, deliveries: &[Delivery]) -> Result<Withheld> {
        if caller.sees_secrets() && caller.mode == Mode::Both {
            return Ok(Withheld::default());
        }
        let mut credentials = HashMap::from_iter(deliveries.iter().map(|delivery| (delivery.webhook_id, Vec::new())));
        for Webhook { id, settings, .. } in webhooks(app, caller, deliveries).await? {
            match caller.sees_secrets() && settings.mode == caller.mode {
                true => credentials.remove(&id),
                false => credentials.insert(id, settings.secrets.sent_credentials()),
            };
        }
        let mut answers = HashSet::new();
        if let Some(redaction) = caller.redaction(app) {
            let (scope, is_redacted) =
                (caller.require(Action::Read)?, move |mut content| redaction.apply(&mut content));
            let redacted = caller.store(app).of_each_event(&scope, deliveries, is_redacted).await?;
            answers.extend(deliveries.iter().zip(redacted).filter(|(_, is)| *is).map(|(delivery, _)| delivery.id));
        }
        Ok(Withheld { credentials, answers })
    }

    fn show(&self, delivery: Delivery) -> Delivery {
        let delivery = if self.answers.contains(&delivery.id) { delivery.without_answer() } else { delivery };
        match self.credentials.get(&delivery.webhook_id) {
            Some(credentials) => delivery.without(credentials).masked(),
            None => delivery,
        }
    }
}

pub async fn find(app: &App, caller: &Caller, action: Action, id: &str) -> Result<Delivery> {
    let scope = caller.require(action)?;
    let found = caller.store(app).delivery(&scope, params::id(id, "delivery")?).await?;
    let delivery = found.ok_or_else(|| Problem::not_found("delivery"))?;
    Ok(Withheld::from(app, caller, slice::from_ref(&delivery)).await?.show(delivery))
}

pub async fn cancel(app: &App, caller: &Caller, id: &str) -> Result<Delivery> {
    caller.store(app).cancel_delivery(&find(app, caller, Action::Resend, id).await?).await?.then_some(()).ok_or_else(
        || Problem::conflict("the delivery has finished; only one that is pending or retrying can be cancelled"),
    )?;
    find(app, caller, Action::Resend, id).await
}

pub async fn attempts(app: &App, caller: &Caller, id: &str, paging: Paging) -> Result<Page<Attempt>> {
    let delivery = find(app, caller, Action::Read, id).await?;
    let withheld = Withheld::from(app, caller, slice::from_ref(&delivery)).await?;
    let attempts = caller.store(app).attempts(&delivery, paging).await?;
    let attempts = if withheld.answers.is_empty() { attempts } else { attempts.map(Attempt::without_answer) };
    Ok(match withheld.credentials.get(&delivery.webhook_id) {
        Some(credentials) => attempts.map(|attempt| attempt.without(credentials).masked()),
        None => attempts,
    })
}

/// The webhooks that these deliveries are for, even if they are deleted.
pub async fn webhooks(app: &App, caller: &Caller, deliveries: &[Delivery]) -> Result<Vec<Webhook>> {
    let ids = deliveries.iter().map(|delivery| delivery.webhook_id);
    let webhooks = caller.store(app).webhooks_by_id(&caller.require(Action::Read)?, ids).await?;
    Ok(webhooks.into_iter().map(|webhook| crate::ops::webhooks::shown_to(caller, webhook)).collect())
}

/// For each of these deliveries, what its event can be searched by.
pub async fn references(app: &App, caller: &Caller, deliveries: &[Delivery]) -> Result<Vec<Vec<String>>> {
    let scope = caller.require(Action::Read)?;
    Ok(match caller.redaction(app) {
        Some(redaction) => {
            caller.store(app).of_each_event(&scope, deliveries, move |content| redaction.references(content)).await?
        }
        None => caller.store(app).references(&scope, deliveries, &app.rules().reference_paths).await?,
    })
}

pub async fn erase_answer(app: &App, caller: &Caller, id: &str, number: u32) -> Result<()> {
    Ok(caller.store(app).erase_answer(&find(app, caller, Action::Administer, id).await?, number).await?)
}

/// How many of a webhook's deliveries wait for a further attempt.
pub async fn retrying(app: &App, caller: &Caller, webhook: &Webhook) -> Result<i64> {
    caller.require_for(Action::Read, Some(&webhook.merchant_id))?;
    Ok(caller.store(app).retrying(webhook).await?)
}
