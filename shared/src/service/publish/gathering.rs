//! Which of the waiting submissions go into the next transaction.

use std::collections::{HashMap, HashSet};

use super::submission::Submission;
use crate::store::events::publisher_ids::names;

/// Events and their deliveries, with 2 KiB of data counting as one more.
const GROUP_ROWS: usize = 2000;

fn rows(submission: &Submission) -> usize {
    let events = submission.draft.new_events();
    events.map(|(event, routed)| 1 + routed.routes().len() + event.content.data.len() / 2048).sum()
}

/// Takes out those that have a name which an earlier one has, and would fail the whole group.
pub fn take_twins(group: &mut Vec<Submission>) -> Vec<Submission> {
    let mut seen = HashSet::new();
    let is_twin = |submission: &mut Submission| {
        !submission.draft.new_events().flat_map(|(event, _)| names(event)).all(|name| seen.insert(name))
    };
    group.extract_if(.., is_twin).collect()
}

/// Takes all if they fit. Else the merchants who ask least go first, but for the one that has waited longest if
/// `oldest_first`, which every other group is, so that neither large nor small ones starve.
pub fn gather(waiting: &mut Vec<Submission>, oldest_first: bool) -> Vec<Submission> {
    let sizes: Vec<usize> = waiting.iter().map(rows).collect();
    if sizes.iter().sum::<usize>() <= GROUP_ROWS {
        return std::mem::take(waiting);
    }
    let mut asked: HashMap<Option<&str>, usize> = HashMap::new();
    let ranks = waiting.iter().enumerate().map(|(index, submission)| {
        let own = asked.entry(submission.draft.events.first().map(|event| &*event.content.merchant_id)).or_default();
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
