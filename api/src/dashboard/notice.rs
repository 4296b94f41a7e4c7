//! What a page says after an action. The URL carries only its name, so a link cannot put words on the page.

use super::format::count_of;

pub fn text(done: &str, count: u32, overtaken: u32) -> Option<String> {
    if overtaken > 0 && matches!(done, "retried" | "replayed" | "skipped") {
        let (count, fate) = (
            count_of(count.into(), "delivery", "deliveries"),
            if done == "skipped" { "Left out" } else { "Among them are" },
        );
        return Some(format!(
            "Sending {count}. {fate} {overtaken} that a later event of the same ordering key has overtaken."
        ));
    }
    let text = match (done, count) {
        ("created", _) => "Webhook created. Copy its signing secret to your server, then send a test event.",
        ("saved", _) => "Changes saved.",
        ("paused", _) => "Paused. Deliveries wait until you resume.",
        ("resumed", _) => "Active again. Deliveries that were held are on their way.",
        ("rotated", _) => "Secret rotated. Under the new one you can read which secret signs, and when.",
        ("deleted", _) => "Webhook deleted. Its deliveries stay in the log.",
        ("queued", _) => "Retry requested.",
        ("cancelled", _) => "Delivery cancelled.",
        ("revoked", _) => "Key revoked.",
        ("started", _) => "Job started. It goes on if you leave this page.",
        ("stopped", _) => "Job stopped. What it had queued is still sent.",
        ("sending", _) => "Sending has resumed.",
        ("retried", 0) => "No failed delivery in that time.",
        ("replayed", 0) => "This webhook missed no event in that time.",
        ("retried", _) => return Some(format!("Retrying {}.", count_of(count.into(), "delivery", "deliveries"))),
        ("replayed", _) => return Some(format!("Replaying {}.", count_of(count.into(), "event", "events"))),
        _ => return None,
    };
    Some(text.to_owned())
}
