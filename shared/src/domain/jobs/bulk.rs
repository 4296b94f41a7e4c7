//! Jobs that people start: one action on many deliveries, across webhooks.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::base::named::named_enum;
use crate::base::time::Time;
use crate::domain::history::delivery::{DeliveryStatus, ErrorKind};

named_enum! {
    JobAction {
        /// Deliveries that have failed or are retrying.
        Retry = "retry",
        /// Events that a webhook takes and never had.
        Replay = "replay",
        /// Both of those in one run, in the order of their events.
        Recover = "recover",
        /// Deliveries that succeeded.
        Resend = "resend",
        /// Deliveries that wait.
        Cancel = "cancel",
        /// Deliveries that were cancelled.
        Restore = "restore",
        /// The data of the events that have a `reference`.
        Erase = "erase",
    }
}

impl JobAction {
    /// Of the deliveries that it takes. None if it goes by events.
    pub(crate) fn statuses(self) -> &'static [DeliveryStatus] {
        use DeliveryStatus::{Cancelled, Failed, Pending, Retrying, Succeeded};
        match self {
            JobAction::Retry => &[Failed, Retrying],
            JobAction::Resend => &[Succeeded],
            JobAction::Restore => &[Cancelled],
            JobAction::Cancel => &[Pending, Retrying],
            JobAction::Replay | JobAction::Recover | JobAction::Erase => &[],
        }
    }
}

named_enum! {
    JobStatus {
        Waiting = "waiting",
        Running = "running",
        Finished = "finished",
        Stopped = "stopped",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Order {
    pub action: JobAction,
    pub since: Time,
    pub until: Option<Time>,
    pub merchant_id: Option<String>,
    pub webhook_id: Option<Uuid>,
    pub event_type: Option<String>,
    pub error_kind: Option<ErrorKind>,
    pub skip_overtaken: bool,
    #[serde(default)]
    pub resume: bool,
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Job)]
pub struct BulkJob {
    pub id: Uuid,
    pub status: JobStatus,
    /// Deliveries queued or cancelled so far, or events erased.
    pub done: u64,
    /// How many there are to do. Null while a large job still counts them.
    pub total: Option<u64>,
    /// How many had been passed by a later event of their ordering key. With `skipOvertaken` they are left out.
    pub overtaken: u64,
    /// The webhooks that a replay or a recovery has left out for being disabled.
    pub disabled_webhooks: u64,
    pub created_at: Time,
    #[serde(flatten)]
    pub order: Order,
}

/// What a job would do now.
#[derive(Debug, Clone, Copy, Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(examples(json!({"matched": 1200, "overtaken": 3, "disabledWebhooks": 0})))]
pub struct DryRun {
    /// The deliveries that it would queue or cancel.
    pub matched: u64,
    /// How many have been passed by a later event of their ordering key. With `skipOvertaken` they are not `matched`.
    pub overtaken: u64,
    /// The webhooks that a replay or a recovery would leave out for being disabled.
    pub disabled_webhooks: u64,
}
