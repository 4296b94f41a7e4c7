//! What a page says after an action. The URL carries only its name, so a link cannot put words on the page.

pub fn text(done: &str) -> Option<&'static str> {
    Some(match done {
        "created" => "Webhook created. Copy its signing secret to your server, then send a test event.",
        "saved" => "Changes saved.",
        "paused" => "Paused. Deliveries wait until you resume.",
        "resumed" => "Active again. Deliveries that were held are on their way.",
        "rotated" => "Secret rotated. Under the new one you can read which secret signs, and when.",
        "deleted" => "Webhook deleted. Its deliveries stay in the log.",
        "queued" => "Retry requested.",
        "cancelled" => "Delivery cancelled.",
        "revoked" => "Key revoked.",
        "started" => "Job started. It goes on if you leave this page.",
        "stopped" => "Job stopped. What it had queued is still sent.",
        "sending" => "Sending has resumed.",
        "finished" => "The job had already finished, so there was nothing to stop.",
        "sent" => "The event is on its way to that webhook.",
        "subscribed" => "This webhook now takes that event type.",
        "recovering" => "Recovery has started, and goes on if you leave this page. Jobs shows how far it has come.",
        _ => return None,
    })
}
