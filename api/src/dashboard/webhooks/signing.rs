//! Which of a webhook's secrets signs when.

use payhook_shared::time::Time;
use payhook_shared::webhook::Webhook;

use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::format;

/// The end of a shorter secret would give too much of it away.
const SHORTEST_HINTED: usize = 20;

pub struct Signing {
    /// The old secrets that still sign, oldest first: how each can be told, and when it stops.
    pub old: Vec<(String, Time)>,
    /// Whether the old and the new secret can sign side by side.
    pub has_room: bool,
    /// The provider's own in words, if it has one.
    pub default_overlap: Option<String>,
}

fn hint(secret: &str) -> String {
    let letters = Vec::from_iter(secret.trim_end_matches('=').chars());
    match letters.last_chunk::<4>().filter(|_| letters.len() >= SHORTEST_HINTED) {
        Some(end) => format!("The earlier secret that ends in `{}`", String::from_iter(end)),
        None => "An earlier secret".to_owned(),
    }
}

impl Signing {
    pub fn of(visit: &Visit, webhook: &Webhook) -> Signing {
        let provider = visit.app.providers().get(&webhook.settings.provider);
        let running = webhook.settings.secrets.old().filter(|(_, end)| *end > visit.now);
        let overlap = provider.map(|provider| provider.default_overlap_seconds()).filter(|seconds| *seconds > 0);
        Signing {
            old: running.map(|(secret, end)| (hint(secret), *end)).collect(),
            has_room: provider.is_some_and(|provider| provider.has_room_for_signatures()),
            default_overlap: overlap.map(|seconds| format::wait(seconds.into())),
        }
    }
}
