//! Events: what a publisher sends, and what is stored.

use crate::base::trace::TraceParent;
use std::borrow::Cow;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use super::reference;
use crate::base::few::first_few;
use crate::base::time::Time;
use crate::base::{id, json};
use crate::domain::input::{self, Invalid, Rules};
use crate::domain::webhooks::channel;

/// The merchant whose events are payhook's own alerts.
pub const OPERATOR: &str = "_operator";

#[derive(Debug, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an event, as a JSON object")]
#[schema(examples(json!({"merchantId": "shop-1", "type": "payment.succeeded", "data": {"id": "pi_1", "amount": 0.01}})))]
pub struct EventInput<'a> {
    /// Required unless the key is confined to one merchant.
    #[schema(min_length = 1, max_length = 128)]
    pub merchant_id: Option<String>,
    #[serde(rename = "type")]
    #[schema(min_length = 1, max_length = 255)]
    pub event_type: String,
    /// Its key order and digits are stored as sent.
    #[serde(borrow)]
    #[schema(value_type = HashMap<String, serde_json::Value>)]
    pub data: &'a RawValue,
    /// The publisher's own id, unique for the merchant: visible ASCII with no dots, and not `test`.
    #[schema(min_length = 1, max_length = 255)]
    pub id: Option<String>,
    /// True unless set, or unless the key is for test mode.
    pub livemode: Option<bool>,
    /// On an `ordered` webhook, events with one key arrive in the order accepted.
    #[schema(min_length = 1, max_length = 255)]
    pub ordering_key: Option<String>,
    /// Not delivered before this time.
    pub deliver_at: Option<Time>,
    /// When it happened, if not now. Requests have it as the event's time; order and retention do not go by it.
    pub occurred_at: Option<Time>,
    /// Replaces the URL of those webhooks whose provider allows it.
    pub callback_url: Option<String>,
    /// Up to 10 texts or numbers that people will search for, beside the values at `--reference-paths`.
    #[serde(borrow, default, deserialize_with = "first_few")]
    #[schema(value_type = Option<Vec<serde_json::Value>>, max_items = 10)]
    pub references: Option<Vec<&'a RawValue>>,
    /// A webhook that has `channels` takes only events that share one.
    #[serde(default, deserialize_with = "first_few")]
    #[schema(max_items = 10)]
    pub channels: Option<Vec<String>>,
}

/// An event that has passed every check.
#[derive(Debug, Clone)]
pub struct NewEvent {
    pub id: Option<Arc<str>>,
    pub idempotency_key: Option<Arc<str>>,
    pub content: Content,
    /// What the index of references gets.
    pub reference_hashes: Vec<u64>,
}

#[derive(Debug, Clone)]
pub struct Content {
    pub merchant_id: Arc<str>,
    pub event_type: Arc<str>,
    /// A JSON object without white space.
    pub data: Arc<str>,
    pub livemode: bool,
    pub ordering_key: Option<Arc<str>>,
    pub deliver_at: Option<Time>,
    pub occurred_at: Option<Time>,
    pub callback_url: Option<Arc<str>>,
    /// The publisher's own, as a JSON array of strings.
    pub references: Option<Arc<str>>,
    pub channels: Vec<String>,
    /// Its data has been erased, and is `{}`. Its `callback_url` is gone too.
    pub erased: bool,
    /// The span that it was published in.
    pub trace: Option<TraceParent>,
    /// Set where a parent is shown its child's event. `merchant_id` is then the parent.
    pub on_behalf_of: Option<Arc<str>>,
}

#[derive(Debug, Clone)]
pub struct Event {
    /// Unique across merchants; also the `id` unless the publisher gave one.
    pub uid: Uuid,
    pub id: Arc<str>,
    /// Made by a test route for one webhook.
    pub test: bool,
    /// Where it stands in the order of acceptance, if it came after an event that a wrong clock has dated later.
    pub logical_time: Option<Time>,
    pub content: Content,
}

impl EventInput<'_> {
    pub fn check(&self, rules: &Rules) -> Result<NewEvent, Invalid> {
        let merchant_id = self.merchant_id.as_deref().ok_or_else(|| Invalid::new("merchantId", "is required"))?;
        let merchant_id = input::merchant_id(merchant_id)?;
        if merchant_id == OPERATOR {
            return Err(Invalid::new("merchantId", "`_operator` is reserved for payhook's own alerts"));
        }
        let ordering_key = self.ordering_key.as_deref().map(|key| input::line("orderingKey", key, 255)).transpose()?;
        let content = Content {
            livemode: self.livemode.unwrap_or(true),
            ordering_key: ordering_key.map(Into::into),
            deliver_at: self.deliver_at,
            occurred_at: self.occurred_at,
            channels: channel::check(self.channels.as_deref().unwrap_or_default(), channel::MOST_OF_EVENT)?,
            references: reference::check(self.references.as_deref().unwrap_or_default())?,
            callback_url: self
                .callback_url
                .as_deref()
                .map(|url| callback_url("callbackUrl", url, rules))
                .transpose()?,
            ..Content::new(merchant_id, input::event_type("type", &self.event_type)?, data(self.data, rules)?)
        };
        let (id, reference_hashes) =
            (self.id.as_deref().map(event_id).transpose()?, content.reference_hashes(&rules.reference_paths));
        Ok(NewEvent { id, idempotency_key: None, content, reference_hashes })
    }
}

pub fn data(raw: &RawValue, rules: &Rules) -> Result<Arc<str>, Invalid> {
    let (largest, deepest) = (rules.limits.max_event_bytes, rules.limits.max_nesting);
    if !raw.get().starts_with('{') {
        return Err(Invalid::new("data", "must be a JSON object"));
    }
    let data = json::minify(raw.get(), deepest)
        .map_err(|_| Invalid::new("data", format!("is nested deeper than {deepest} levels (--max-nesting)")))?;
    if data.len() > largest {
        let reason = format!("is larger than {largest} bytes (--max-event-bytes)");
        return Err(Invalid { too_large: true, ..Invalid::new("data", reason) });
    }
    Ok(data.into())
}

pub fn callback_url(field: &str, text: &str, rules: &Rules) -> Result<Arc<str>, Invalid> {
    let url = rules.url(field, text)?;
    if !url.username().is_empty() || url.password().is_some() {
        let reason = "cannot hold credentials, as events are not encrypted; put them in the webhook's URL or headers";
        return Err(Invalid::new(field, reason));
    }
    Ok(url.as_str().into())
}

/// An id travels in a header, and Standard Webhooks joins it to other text with dots.
fn event_id(text: &str) -> Result<Arc<str>, Invalid> {
    let text = input::line("id", text, 255)?;
    if text == "test" {
        return Err(Invalid::new("id", "cannot be `test`, which names a route"));
    }
    if !text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'.') {
        return Err(Invalid::new("id", "must be visible ASCII with no dots or spaces"));
    }
    Ok(text.into())
}

impl Content {
    pub fn new(merchant_id: &str, event_type: &str, data: Arc<str>) -> Content {
        let (merchant_id, event_type) = (merchant_id.into(), event_type.into());
        Content {
            merchant_id,
            event_type,
            data,
            livemode: true,
            ordering_key: None,
            deliver_at: None,
            occurred_at: None,
            callback_url: None,
            references: None,
            channels: Vec::new(),
            erased: false,
            trace: None,
            on_behalf_of: None,
        }
    }

    /// Those that its publisher gave.
    pub fn own_references(&self) -> impl Iterator<Item = Cow<'_, str>> {
        reference::own(self.references.as_deref())
    }

    /// Its own references and the values at `paths`, each once.
    pub(crate) fn references_with(&self, paths: &[String]) -> Vec<String> {
        let mut texts = Vec::from_iter(self.own_references().map(Cow::into_owned));
        reference::each_in_data(&self.data, paths, |text| {
            if !texts.iter().any(|known| known == text) {
                texts.push(text.to_owned());
            }
        });
        texts
    }

    /// Of its own references, and of the values at `paths`.
    pub(crate) fn reference_hashes(&self, paths: &[String]) -> Vec<u64> {
        let mut hashes = Vec::from_iter(self.own_references().map(|text| reference::hash(&text)));
        reference::each_in_data(&self.data, paths, |text| hashes.push(reference::hash(text)));
        hashes
    }

    /// The first field in which `other` is a different event.
    pub(crate) fn difference(&self, other: &Content, same_data: bool) -> Option<&'static str> {
        let fields = [
            // First, so that a test key learns nothing of a live event's content.
            ("livemode", self.livemode == other.livemode),
            ("type", self.event_type == other.event_type),
            ("data", self.erased || same_data),
            ("orderingKey", self.ordering_key == other.ordering_key),
            ("deliverAt", self.deliver_at == other.deliver_at),
            ("occurredAt", self.occurred_at == other.occurred_at),
            ("callbackUrl", self.erased || self.callback_url == other.callback_url),
            ("channels", self.channels == other.channels),
            ("references", self.references == other.references),
        ];
        fields.into_iter().find(|(_, same)| !same).map(|(field, _)| field)
    }
}

impl Event {
    pub(crate) fn new(uid: Uuid, id: Option<Arc<str>>, content: Content) -> Event {
        Event { uid, id: id.unwrap_or_else(|| id::of_event(uid)), test: false, logical_time: None, content }
    }

    /// What its merchant's parent was sent of it. See `DueDelivery::for_merchant`.
    pub(crate) fn for_parent(self, parent_id: &str) -> Event {
        let (merchant_id, on_behalf_of) = (parent_id.into(), Some(self.content.merchant_id));
        let content = Content { merchant_id, on_behalf_of, callback_url: None, references: None, ..self.content };
        Event { id: id::of_event(self.uid), content, ..self }
    }

    pub fn created_at(&self) -> Time {
        id::time_of(self.uid)
    }
}
