//! What a merchant is told by mail. None of it can hold a secret: of a URL there is only the host.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::base::time::Time;
use crate::domain::history::diagnosis::Diagnosis;
use crate::domain::queue::sending::{Outcome, Verdict};

/// Mail that could not be sent for this long is dropped.
pub(crate) const KEPT: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum News {
    Failing,
    /// A delivery has failed for good.
    Failed,
    Disabled,
    Recovered,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Notice {
    pub news: News,
    pub merchant_id: String,
    pub webhook_id: Uuid,
    pub host: String,
    pub at: Time,
    pub event_type: String,
    pub livemode: bool,
    pub gave_up: bool,
    /// `None` on recovery.
    pub diagnosis: Option<Diagnosis>,
    /// Some events will not arrive unless the merchant recovers them.
    pub has_losses: bool,
}

#[derive(Debug, Clone)]
pub struct Mail {
    pub id: Uuid,
    pub recipient: String,
    pub merchant_name: Option<String>,
    pub notice: Notice,
    /// With the one at hand.
    pub attempts: u32,
}

impl Notice {
    pub(crate) fn new(
        news: News,
        Outcome { job, webhook_id, attempt, verdict, .. }: &Outcome,
        has_losses: bool,
    ) -> Notice {
        let host = url::Url::parse(&attempt.url).ok().and_then(|url| url.host_str().map(str::to_owned));
        Notice {
            news,
            merchant_id: job.merchant_id.to_string(),
            webhook_id: *webhook_id,
            host: host.unwrap_or_default(),
            at: attempt.attempted_at,
            event_type: job.event_type.to_string(),
            livemode: job.livemode,
            gave_up: matches!(verdict, Verdict::Failed | Verdict::Gone),
            diagnosis: Diagnosis::of_attempt(attempt),
            has_losses,
        }
    }
}
