//! What a delivery waits for, and what to try after a failure.

use payhook_shared::delivery::{Delivery, WaitingFor};
use payhook_shared::diagnosis::Diagnosis;
use payhook_shared::script::ScriptKind;

use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::format::{self, Prose};

/// What a delivery waits for, in a few words and in a sentence.
pub fn waiting_for(reason: &WaitingFor) -> (&'static str, &'static str) {
    match reason {
        WaitingFor::Schedule => ("Scheduled", "It waits for the time of its next attempt."),
        WaitingFor::Order => ("Waits for its turn", "It waits for an earlier event with the same ordering key."),
        WaitingFor::Paused => ("Held: paused", "The webhook is paused, so this delivery is held until it is resumed."),
        WaitingFor::Disabled => {
            ("Held: disabled", "The webhook is disabled, so this delivery is held until it is resumed.")
        }
        WaitingFor::RateLimit => ("Waits for the rate limit", "It waits for its turn under the webhook's rate limit."),
        WaitingFor::RetryAfter => {
            ("Waits for Retry-After", "Your server asked, with Retry-After, for nothing to be sent for now.")
        }
        WaitingFor::Provider => {
            ("Held: no provider", "The webhook's provider is not installed. The operator must add its file.")
        }
        WaitingFor::Script => {
            ("Held: a script fails", "It goes out within a minute of the script being mended. Waiting uses no attempt.")
        }
        WaitingFor::Poll => (
            "Waits to be fetched",
            "It waits for your server to fetch and acknowledge it. Waiting to be fetched uses no attempt.",
        ),
        WaitingFor::Operator => {
            ("Held by the operator", "Sending has stopped on the operator's side. Waiting uses no attempt.")
        }
    }
}

pub fn skipped_by(kind: &ScriptKind) -> &'static str {
    match kind {
        ScriptKind::ApiVersion => "The webhook's API version sends nothing for this event.",
        ScriptKind::Transformation => "The webhook's transformation cancels this event.",
    }
}

/// What to try, beside the cause.
pub fn after(visit: &Visit, delivery: &Delivery, was_signed: bool) -> Prose {
    let Some(diagnosis) = Diagnosis::of_delivery(delivery) else { return format::prose("") };
    if !was_signed && !diagnosis.suggests_allowing() && matches!(delivery.response_status, Some(400 | 401 | 403)) {
        return format::prose(
            "This request had no signature, so a server that checks one refuses it. That says nothing of your secret.",
        );
    }
    match visit.egress() {
        ranges if ranges.is_empty() || !diagnosis.suggests_allowing() => format::prose(&diagnosis.advice()),
        ranges => format::prose(&format!("{} Allow these addresses: `{}`.", diagnosis.advice(), ranges.join("`, `"))),
    }
}
