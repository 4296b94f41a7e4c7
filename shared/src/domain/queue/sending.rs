//! A delivery on its way through a dispatcher: what goes in, and the outcome that comes back.

use crate::base::trace::TraceParent;
use crate::domain::webhooks::script::ScriptKind;
use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use crate::base::id;
use crate::base::time::Time;
use crate::domain::events::event::Event;
use crate::domain::history::delivery::{Attempt, DeliveryStatus};

/// Larger events are read only when their turn to be sent comes, which keeps read-ahead small.
pub const INLINE_BYTES: usize = 4096;

/// A waiting delivery with what is needed to send it.
#[derive(Debug, Clone)]
pub struct DueDelivery {
    pub id: Uuid,
    pub webhook_number: i64,
    /// Attempts made so far, which with `id` names this one for fencing.
    pub attempts: u32,
    /// Waits of the schedule used so far.
    pub step: u32,
    pub event_uid: Uuid,
    pub event_id: Arc<str>,
    /// The webhook's.
    pub merchant_id: Arc<str>,
    /// The event's merchant, if that is another.
    pub on_behalf_of: Option<Arc<str>>,
    pub event_type: Arc<str>,
    pub livemode: bool,
    pub test: bool,
    pub callback_url: Option<Arc<str>>,
    /// The event's. On an ordered webhook, events with none share the empty one.
    pub ordering_key: Option<Arc<str>>,
    pub deliver_at: Option<Time>,
    pub occurred_at: Option<Time>,
    /// The event's.
    pub logical_time: Option<Time>,
    /// Set if this attempt was brought forward by hand: where the schedule goes on if it fails.
    pub resumes_at: Option<Time>,
    /// The length of the event's data.
    pub size: usize,
    /// `None` if it has to be fetched with `Store::event_data`.
    pub data: Option<Arc<str>>,
    /// Made by a replay, and not by its event's publish.
    pub replayed: bool,
    /// The event's.
    pub trace: Option<TraceParent>,
    /// Why a sealed part of its event could not be opened. It must then not be sent.
    pub fault: Option<Arc<str>>,
}

impl DueDelivery {
    pub(crate) fn new(event: &Event, webhook_number: i64) -> DueDelivery {
        let content = &event.content;
        DueDelivery {
            id: id::of_delivery(event.uid, webhook_number),
            webhook_number,
            attempts: 0,
            step: 0,
            event_uid: event.uid,
            event_id: event.id.clone(),
            merchant_id: content.merchant_id.clone(),
            on_behalf_of: None,
            event_type: content.event_type.clone(),
            livemode: content.livemode,
            test: event.test,
            callback_url: content.callback_url.clone(),
            ordering_key: content.ordering_key.clone(),
            deliver_at: content.deliver_at,
            occurred_at: content.occurred_at,
            logical_time: event.logical_time,
            resumes_at: None,
            size: content.data.len(),
            data: (content.data.len() <= INLINE_BYTES).then(|| content.data.clone()),
            replayed: false,
            trace: content.trace,
            fault: None,
        }
    }

    /// As it goes to a webhook of this merchant. A parent gets payhook's own id for the event, since two children may
    /// have chosen the same one, and its receiver would take the second for a repeat.
    pub(crate) fn for_merchant(self, merchant_id: &str) -> DueDelivery {
        if *self.merchant_id == *merchant_id {
            return self;
        }
        let (event_id, on_behalf_of) = (id::of_event(self.event_uid), Some(self.merchant_id));
        DueDelivery { merchant_id: merchant_id.into(), on_behalf_of, event_id, callback_url: None, ..self }
    }

    /// Its place among those of its key, before its id: a scheduled event takes that when it falls due.
    pub(crate) fn place(&self) -> Time {
        let accepted = self.logical_time.unwrap_or_else(|| id::time_of(self.event_uid));
        self.deliver_at.map_or(accepted, |due| due.max(accepted))
    }

    /// The key that orders it on a webhook that is `ordered`, or that it has anyway. A test has none.
    pub(crate) fn key(&self, ordered: bool) -> Option<&str> {
        self.ordering_key.as_deref().or(ordered.then_some("")).filter(|_| !self.test)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Succeeded,
    RetryAt(Time),
    Failed,
    /// Failed, and the receiver asks for nothing more to be sent.
    Gone,
    /// A script has failed, and runs again at this time. No attempt is used.
    Held(ScriptKind, Time),
    /// A script has chosen to send nothing. No attempt is used.
    Skipped(ScriptKind),
}

impl Verdict {
    pub(crate) fn status(self) -> DeliveryStatus {
        match self {
            Verdict::Succeeded => DeliveryStatus::Succeeded,
            Verdict::RetryAt(_) | Verdict::Held(..) => DeliveryStatus::Retrying,
            Verdict::Skipped(_) => DeliveryStatus::Cancelled,
            Verdict::Failed | Verdict::Gone => DeliveryStatus::Failed,
        }
    }

    pub fn is_of_attempt(self) -> bool {
        !matches!(self, Verdict::Held(..) | Verdict::Skipped(_))
    }
}

#[derive(Debug, Clone)]
pub struct Outcome {
    /// As it was before the attempt.
    pub job: DueDelivery,
    pub webhook_id: Uuid,
    pub attempt: Attempt,
    pub verdict: Verdict,
    /// It is a published event, and no test data beside live data. Only then is its failure part of an outage.
    pub speaks_for_webhook: bool,
    /// Such an event went to the webhook's own URL, so the result says something about the receiver.
    pub shows_health: bool,
    /// The wait of the schedule that came before the attempt.
    pub waited: Duration,
    /// The receiver asks for nothing to be sent before this.
    pub quiet_until: Option<Time>,
}

/// An attempt that a poll has fetched, and that is yet to be answered.
pub struct Receipt {
    pub id: Uuid,
    pub delivery: DueDelivery,
    pub deadline: Time,
    /// What is needed to judge the answer, in the sender's own form.
    pub attempt: serde_json::Value,
}
