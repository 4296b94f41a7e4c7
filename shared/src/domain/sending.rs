//! A delivery on its way through a dispatcher: the job that goes in, and the outcome that comes back.

use std::sync::Arc;

use uuid::Uuid;

use super::delivery::{Attempt, DeliveryStatus};
use super::event::Event;
use crate::base::id;
use crate::base::time::Time;

/// Larger events are read only when their turn to be sent comes, which keeps read-ahead small.
pub const INLINE_BYTES: usize = 4096;

/// A waiting delivery with what is needed to send it.
#[derive(Debug, Clone)]
pub struct Job {
    pub id: Uuid,
    pub webhook_number: i64,
    /// Attempts made so far, which with `id` names this one for fencing.
    pub attempts: u32,
    /// Waits of the schedule used so far.
    pub step: u32,
    pub event_uid: Uuid,
    pub event_id: Arc<str>,
    pub merchant_id: Arc<str>,
    pub event_type: Arc<str>,
    pub livemode: bool,
    pub test: bool,
    pub callback_url: Option<Arc<str>>,
    /// The length of the event's data.
    pub size: usize,
    /// `None` if it has to be fetched with `Store::event_data`.
    pub data: Option<Arc<str>>,
    /// Made by a replay, and not by its event's publish.
    pub replayed: bool,
}

impl Job {
    pub(crate) fn new(event: &Event, webhook_number: i64) -> Job {
        let content = &event.content;
        Job {
            id: id::of_delivery(event.uid, webhook_number),
            webhook_number,
            attempts: 0,
            step: 0,
            event_uid: event.uid,
            event_id: event.id.clone(),
            merchant_id: content.merchant_id.clone(),
            event_type: content.event_type.clone(),
            livemode: content.livemode,
            test: event.test,
            callback_url: content.callback_url.clone(),
            size: content.data.len(),
            data: (content.data.len() <= INLINE_BYTES).then(|| content.data.clone()),
            replayed: false,
        }
    }
}

/// How a job joins the queue.
#[derive(Clone, Copy)]
pub struct Placement<'a> {
    pub deliver_at: Option<Time>,
    /// Whether the webhook is.
    pub ordered: bool,
    /// The event's.
    pub ordering_key: Option<&'a str>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Succeeded,
    RetryAt(Time),
    Failed,
    /// Failed, and the receiver asks for nothing more to be sent.
    Gone,
}

impl Verdict {
    pub(crate) fn status(self) -> DeliveryStatus {
        match self {
            Verdict::Succeeded => DeliveryStatus::Succeeded,
            Verdict::RetryAt(_) => DeliveryStatus::Retrying,
            Verdict::Failed | Verdict::Gone => DeliveryStatus::Failed,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Outcome {
    /// As it was before the attempt.
    pub job: Job,
    pub webhook_id: Uuid,
    pub attempt: Attempt,
    pub verdict: Verdict,
    /// A live event went to the webhook's own URL, so the result says something about the webhook.
    pub shows_health: bool,
}
