//! Channels: labels on events, by which a webhook can take only some of its merchant's.

use crate::domain::input::{Invalid, label};

pub const MOST_OF_EVENT: usize = 10;
pub const MOST_OF_WEBHOOK: usize = 10;

/// Gives them sorted, each once.
pub fn check(given: &[String], most: usize) -> Result<Vec<String>, Invalid> {
    if given.len() > most {
        return Err(Invalid::new("channels", format!("may hold at most {most}")));
    }
    for (index, name) in given.iter().enumerate() {
        label("channels", name, 128).map_err(|wrong| Invalid { field: format!("channels[{index}]"), ..wrong })?;
    }
    Ok(std::collections::BTreeSet::from_iter(given.iter().cloned()).into_iter().collect())
}

/// A webhook with no channel hears every event, and another only those that share one with it.
pub(crate) fn hears(of_webhook: &[String], of_event: &[String]) -> bool {
    of_webhook.is_empty() || of_event.iter().any(|channel| of_webhook.contains(channel))
}
