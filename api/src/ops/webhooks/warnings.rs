//! Texts about what is accepted for a webhook, but is probably not meant.

use payhook_shared::mode::Mode;
use payhook_shared::webhook::{Settings, Webhook};

use super::headers::has_moved;

/// Below this, a timeout was probably given in seconds.
const SHORTEST_LIKELY_TIMEOUT_MS: u32 = 121;

fn holding(warnings: impl IntoIterator<Item = (bool, &'static str)>) -> impl Iterator<Item = String> {
    warnings.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.to_owned())
}

/// Whether it has a character that comes along with copied text and cannot be seen.
fn has_invisible(text: &str) -> bool {
    text.contains(['\u{ad}', '\u{200b}', '\u{200e}', '\u{200f}', '\u{202a}', '\u{202c}', '\u{2060}', '\u{feff}'])
}

pub fn of_merchant(merchant_id: &str) -> impl Iterator<Item = String> + use<> {
    holding([
        (merchant_id == "*", "`merchantId` takes no wildcard: this webhook is for the merchant whose id is `*`."),
        (has_invisible(merchant_id), "`merchantId` holds an invisible character, so it is another id than it looks."),
    ])
}

pub fn of_url(
    text: &str,
    before: &Settings,
    after: &Settings,
    sets_headers: bool,
) -> impl Iterator<Item = String> + use<> {
    let carries_headers = !sets_headers && has_moved(before, after) && !after.secrets.headers.is_empty();
    let drops_credentials = before.secrets.credentials.is_some() && after.secrets.credentials.is_none();
    holding([
        (
            carries_headers,
            "The webhook's `headers` now go to another host, with the values that they had. Set `headers` to change them.",
        ),
        (drops_credentials, "The new `url` has no credentials, so the old ones are gone."),
        (
            text.contains('#'),
            "The part of `url` from `#` on is never sent, and was dropped. Write %23 for a `#` that belongs to the path or the query.",
        ),
        (text.contains(['{', '<']), "`url` is called as it stands: nothing is filled in for a placeholder."),
        (text.contains("&amp;"), "`url` holds `&amp;`, which is sent as it stands; a query's parts are joined by `&`."),
        (has_invisible(text), "`url` holds an invisible character."),
    ])
}

fn are_twins(one: &Settings, other: &Settings) -> bool {
    one.url == other.url && (one.mode.covers(other.mode) || other.mode.covers(one.mode))
}

pub fn of_imported_twin(settings: &Settings, other: &Settings) -> Option<String> {
    let secret = if settings.secrets.secret == other.secrets.secret { "" } else { " and another secret" };
    are_twins(settings, other).then(|| {
        format!("The merchant has a webhook with the same URL{secret}. An event that both take arrives twice.")
    })
}

pub fn of_twin(settings: &Settings, Webhook { id, settings: other, .. }: &Webhook) -> Option<String> {
    are_twins(settings, other).then(|| {
        format!("The webhook `{id}` has the same URL. An event that both take arrives twice, each time signed with another secret.")
    })
}

pub fn of_pattern(pattern: &str) -> Option<String> {
    let cause = if has_invisible(pattern) {
        "holds an invisible character"
    } else if pattern.contains([',', ';', '|', ' ']) {
        "counts as one event type; give each of several as an item of its own"
    } else if pattern == ".*"
        || pattern.ends_with(['.', '%', '#'])
        || pattern.contains(['\\', '^', '?'])
        || pattern.eq_ignore_ascii_case("all")
    {
        "is matched as it stands; write `payment.*` for a prefix, and `*` for every type"
    } else {
        return None;
    };
    Some(format!("In `events`, `{pattern}` {cause}."))
}

pub fn of_change(before: &Settings, after: &Settings) -> impl Iterator<Item = String> + use<> {
    let changes_mode = !before.url.is_empty() && before.mode != after.mode;
    let is_hasty = after.timeout_ms != before.timeout_ms
        && after.timeout_ms.is_some_and(|millis| millis < SHORTEST_LIKELY_TIMEOUT_MS);
    holding([
        (
            changes_mode && after.mode != Mode::Both,
            "The new `mode` holds for new events. Deliveries that already wait are still sent.",
        ),
        (
            changes_mode && after.mode == Mode::Test,
            "Test keys can read a test webhook's secret. If this one also signs live events elsewhere, rotate it.",
        ),
        (
            changes_mode && before.mode == Mode::Test,
            "Test keys could read this webhook's secret, which now signs live events. Rotate it.",
        ),
        (is_hasty, "`timeoutMs` counts milliseconds, and few receivers answer this soon."),
    ])
}
