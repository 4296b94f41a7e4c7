//! The API's sentences name its fields. A page names them by their labels.

use crate::problem::Problem;

const LABELS: [(&str, &str); 40] = [
    ("action", "Action"),
    ("alertEmails", "Mail addresses"),
    ("auth", "OAuth2"),
    ("auth.clientId", "Client id"),
    ("auth.clientSecret", "Client secret"),
    ("auth.scope", "Scope"),
    ("apiVersion", "API version"),
    ("auth.tokenUrl", "OAuth2 token URL"),
    ("channels", "Channels"),
    ("clientCertificate", "Client certificate"),
    ("clientCertificate.certificate", "Client certificate"),
    ("clientCertificate.privateKey", "Its private key"),
    ("data", "Data"),
    ("description", "Description"),
    ("errorKind", "Error kind"),
    ("eventType", "Event type"),
    ("events", "Event types"),
    ("expiresAt", "Expires"),
    ("filter", "Filter"),
    ("headers", "Extra headers"),
    ("keyId", "By key"),
    ("maxConcurrency", "Concurrency"),
    ("merchantId", "Merchant"),
    ("mode", "Mode"),
    ("name", "Name"),
    ("ordered", "Deliver in order"),
    ("overlapSeconds", "The old secret lasts"),
    ("provider", "Provider"),
    ("rateLimit", "Rate limit"),
    ("responseStatus", "Response status"),
    ("retrySchedule", "Retry schedule"),
    ("script", "Script"),
    ("secret", "Signing secret"),
    ("since", "From"),
    ("timeoutMs", "Timeout"),
    ("transformation", "Transformation"),
    ("type", "Type"),
    ("until", "Before"),
    ("url", "URL"),
    ("values", "Values"),
];

/// The label of a field, with the item or the name within it.
fn label(field: &str) -> Option<String> {
    let find = |name: &str| LABELS.iter().find(|(known, _)| *known == name).map(|(_, label)| format!("“{label}”"));
    if let Some((list, index)) = field.strip_suffix(']').and_then(|field| field.split_once('[')) {
        return Some(format!("item {} of {}", index.parse::<usize>().ok()?.saturating_add(1), find(list)?));
    }
    match field.split_once('.') {
        Some((map @ ("headers" | "values"), name)) => Some(format!("`{name}` in {}", find(map)?)),
        _ if field == "webhookId" => Some("“Webhook”".to_owned()),
        _ => find(field),
    }
}

pub fn in_text(text: &str) -> String {
    let parts = text.split('`').enumerate();
    let worded = parts.map(|(index, part)| match index % 2 {
        0 => part.to_owned(),
        _ => label(part).unwrap_or_else(|| format!("`{part}`")),
    });
    worded.collect()
}

pub fn reworded(mut problem: Problem) -> Problem {
    problem.detail = in_text(&problem.detail);
    problem
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_get_their_labels_and_other_code_stays() {
        assert_eq!(
            in_text("`timeoutMs`, `events[0]`, `headers.Host` and `payment.*`"),
            "“Timeout”, item 1 of “Event types”, `Host` in “Extra headers” and `payment.*`"
        );
    }
}
