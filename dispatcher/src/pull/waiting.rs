//! Polls that wait. One query at a time looks for all of them, so it takes no hint, and finds any node's work.

use std::collections::{HashMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use payhook_shared::store::Store;
use payhook_shared::webhook::Webhook;
use tokio::sync::{Notify, oneshot};

const INTERVAL: Duration = Duration::from_millis(20);
/// With thousands of polls it rests longer: this many times as long as the query took.
const REST: u32 = 5;
const AFTER_ERROR: Duration = Duration::from_secs(1);

/// By webhook number, the version that each poll knows, oldest poll first.
type Polls = HashMap<i64, VecDeque<(i64, oneshot::Sender<()>)>>;

#[derive(Default)]
pub struct Waiting {
    polls: Mutex<Polls>,
    arrival: Notify,
}

impl Waiting {
    fn polls(&self) -> MutexGuard<'_, Polls> {
        self.polls.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn wait(&self, webhook: &Webhook) {
        let (wake, woken) = oneshot::channel();
        self.polls().entry(webhook.number).or_default().push_back((webhook.version, wake));
        self.arrival.notify_one();
        // The sender is dropped only by sending.
        let _ = woken.await;
    }

    /// The number and version for each webhook's first poll that is still there.
    fn firsts(&self) -> Vec<(i64, i64)> {
        let mut all = self.polls();
        all.retain(|_, polls| {
            polls.retain(|(_, wake)| !wake.is_closed());
            !polls.is_empty()
        });
        all.iter().map(|(number, polls)| (*number, polls[0].0)).collect()
    }

    /// Wakes one poll of a webhook at a time, as that may take all there is.
    pub async fn watch(&self, store: &Store) {
        loop {
            let (firsts, began) = (self.firsts(), Instant::now());
            if firsts.is_empty() {
                self.arrival.notified().await;
                continue;
            }
            let rest = match store.pulled_with_news(&firsts).await {
                Ok(numbers) => {
                    let mut all = self.polls();
                    for (_, wake) in numbers.iter().filter_map(|number| all.get_mut(number)?.pop_front()) {
                        let _ = wake.send(());
                    }
                    (began.elapsed() * REST).clamp(INTERVAL, AFTER_ERROR)
                }
                Err(_) => AFTER_ERROR,
            };
            tokio::time::sleep(rest).await;
        }
    }
}
