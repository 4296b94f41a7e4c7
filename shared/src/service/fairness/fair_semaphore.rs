//! A `Ledger` that tasks share: they take from it, or wait their turn, and give back by dropping.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use indexmap::IndexMap;
use tokio::sync::oneshot;

use crate::domain::fairness::fair_share::Ledger;

/// Of one owner. More are refused, so that waiting takes bounded memory.
const MOST_WAITING: usize = 512;

#[derive(Clone)]
pub struct Shares(Arc<Mutex<State>>);

struct State {
    ledger: Ledger,
    /// The owner who was served last comes last.
    waiting: IndexMap<Arc<str>, VecDeque<oneshot::Sender<Share>>>,
}

/// What one task holds.
pub struct Share {
    shares: Shares,
    owner: Arc<str>,
    amount: usize,
}

impl Shares {
    pub fn new(ledger: Ledger) -> Shares {
        Shares(Arc::new(Mutex::new(State { ledger, waiting: IndexMap::new() })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn share(&self, owner: Arc<str>, amount: usize) -> Share {
        Share { shares: self.clone(), owner, amount }
    }

    /// `None` if the owner has no room for it now.
    pub fn try_take(&self, owner: &Arc<str>, amount: usize) -> Option<Share> {
        let mut share = self.share(owner.clone(), 0);
        share.try_grow(amount).then_some(share)
    }

    /// Waits for one unit. `None` if too many of the owner's tasks wait already.
    pub async fn take(&self, owner: &Arc<str>) -> Option<Share> {
        let turn = {
            let mut state = self.state();
            if state.ledger.room(owner) > 0 {
                state.ledger.take(owner, 1);
                return Some(self.share(owner.clone(), 1));
            }
            let (queue, (sender, turn)) = (state.waiting.entry(owner.clone()).or_default(), oneshot::channel());
            if queue.len() >= MOST_WAITING {
                queue.retain(|sender| !sender.is_closed());
            }
            (queue.len() < MOST_WAITING).then(|| queue.push_back(sender))?;
            turn
        };
        turn.await.ok()
    }
}

impl State {
    /// Takes a unit for the next task whose owner has room.
    fn next_turn(&mut self) -> Option<(Arc<str>, oneshot::Sender<Share>)> {
        loop {
            let index = self.waiting.keys().position(|owner| self.ledger.room(owner) > 0)?;
            let (owner, mut queue) = self.waiting.shift_remove_index(index)?;
            let next = std::iter::from_fn(|| queue.pop_front()).find(|sender| !sender.is_closed());
            if !queue.is_empty() {
                self.waiting.insert(owner.clone(), queue);
            }
            if let Some(sender) = next {
                self.ledger.take(&owner, 1);
                return Some((owner, sender));
            }
        }
    }
}

impl Share {
    pub fn try_grow(&mut self, amount: usize) -> bool {
        let ledger = &mut self.shares.state().ledger;
        let fits = ledger.room(&self.owner) >= amount;
        if fits {
            ledger.take(&self.owner, amount);
            self.amount += amount;
        }
        fits
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut state = self.shares.state();
        state.ledger.give_back(&self.owner, self.amount);
        let turns: Vec<_> = std::iter::from_fn(|| state.next_turn()).collect();
        // A share that nobody takes is dropped in turn, which needs the lock.
        drop(state);
        turns.into_iter().for_each(|(owner, sender)| drop(sender.send(self.shares.share(owner, 1))));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::LocalBoxFuture;

    use super::*;

    fn full() -> (Shares, Share) {
        let shares = Shares::new(Ledger::new(1));
        let held = shares.try_take(&"first".into(), 1).expect("room");
        (shares, held)
    }

    fn wait_as(shares: &Shares, owner: &str) -> LocalBoxFuture<'static, Option<Share>> {
        let (shares, owner) = (shares.clone(), owner.into());
        let mut waiting = async move { shares.take(&owner).await }.boxed_local();
        assert!((&mut waiting).now_or_never().is_none());
        waiting
    }

    #[test]
    fn owners_take_turns_however_many_of_their_tasks_wait() {
        let (shares, mut held) = full();
        let mut waiting = Vec::from(["noisy", "noisy", "noisy", "quiet"].map(|owner| wait_as(&shares, owner)));
        let mut served = Vec::new();
        while !waiting.is_empty() {
            drop(held);
            let next = waiting.iter_mut().enumerate().find_map(|(index, task)| Some((index, task.now_or_never()??)));
            let (index, share) = next.expect("one to be served");
            drop(waiting.remove(index));
            served.push(share.owner.to_string());
            held = share;
        }
        assert_eq!(served, ["noisy", "quiet", "noisy", "noisy"]);
    }

    #[test]
    fn waiting_is_bounded_and_a_task_that_gives_up_holds_nothing() {
        let (shares, held) = full();
        let waiting = Vec::from_iter((0..MOST_WAITING).map(|_| wait_as(&shares, "noisy")));
        assert!(matches!(shares.take(&"noisy".into()).now_or_never(), Some(None)));
        let quiet = wait_as(&shares, "quiet");
        drop((held, waiting));
        assert!(quiet.now_or_never().flatten().is_some());
    }
}
