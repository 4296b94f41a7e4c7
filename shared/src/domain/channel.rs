//! Channels: labels on events, by which a webhook can take only some of its merchant's.

use super::input::Invalid;

pub const MOST_OF_EVENT: usize = 5;
pub const MOST_OF_WEBHOOK: usize = 10;

/// Gives them sorted, each once.
pub fn check(given: &[String], most: usize) -> Result<Vec<String>, Invalid> {
    if given.len() > most {
        return Err(Invalid::new("channels", format!("may hold at most {most}")));
    }
    let is_name = |name: &String| {
        (1..=128).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
    };
    if let Some(index) = given.iter().position(|name| !is_name(name)) {
        return Err(Invalid::new(
            format!("channels[{index}]"),
            "must be 1 to 128 ASCII letters, digits, and - _ . or :",
        ));
    }
    Ok(std::collections::BTreeSet::from_iter(given.iter().cloned()).into_iter().collect())
}

/// A webhook with no channel hears every event, and another only those that share one with it.
pub(crate) fn hears(of_webhook: &[String], of_event: &[String]) -> bool {
    of_webhook.is_empty() || of_event.iter().any(|channel| of_webhook.contains(channel))
}
