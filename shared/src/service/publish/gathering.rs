//! Which of the waiting submissions go into the next transaction.

use std::collections::HashMap;

use super::routing_cache::RoutingCache;
use super::submission::Submission;

/// Events and their deliveries, with 2 KiB of data counting as one more.
pub const GROUP_ROWS: usize = 2000;

fn rows(submission: &Submission, routing_cache: &RoutingCache) -> usize {
    let events = submission.events.iter();
    events.map(|event| 1 + routing_cache.routes(&event.content).len() + event.content.data.len() / 2048).sum()
}

/// Takes all if they fit. Else the merchants who ask least go first, but for the one that has waited longest if
/// `oldest_first`, which every other group is, so that neither large nor small ones starve.
pub fn gather(waiting: &mut Vec<Submission>, routing_cache: &RoutingCache, oldest_first: bool) -> Vec<Submission> {
    let sizes: Vec<usize> = waiting.iter().map(|submission| rows(submission, routing_cache)).collect();
    if sizes.iter().sum::<usize>() <= GROUP_ROWS {
        return std::mem::take(waiting);
    }
    let mut asked: HashMap<Option<&str>, usize> = HashMap::new();
    let ranks = waiting.iter().enumerate().map(|(index, submission)| {
        let own = asked.entry(submission.events.first().map(|event| &*event.content.merchant_id)).or_default();
        *own += sizes[index];
        (if index == 0 && oldest_first { 0 } else { *own }, index)
    });
    let mut ranks: Vec<(usize, usize)> = ranks.collect();
    ranks.sort_unstable();
    let (mut chosen, mut total) = (vec![false; waiting.len()], 0);
    for (_, index) in ranks {
        if total > 0 && total + sizes[index] > GROUP_ROWS {
            break;
        }
        (chosen[index], total) = (true, total + sizes[index]);
    }
    let mut chosen = chosen.into_iter();
    waiting.extract_if(.., |_| chosen.next() == Some(true)).collect()
}
