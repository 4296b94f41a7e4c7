//! Knowing that the dispatchers have seen all there is, so that a test can show what they do not send.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::{Api, eventually};

/// The first may have been asked for before the test's last step.
const POLLS: u64 = 3;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Every process of a site that was started as a dispatcher.
#[derive(Clone, Default)]
pub struct Dispatchers(Arc<Mutex<Vec<Dispatcher>>>);

#[derive(Clone)]
struct Dispatcher {
    api: Api,
    alive: Weak<()>,
}

impl Dispatchers {
    /// It counts for as long as `alive` does.
    pub fn add(&self, api: Api, alive: &Arc<()>) {
        self.0.lock().unwrap().push(Dispatcher { api, alive: Arc::downgrade(alive) });
    }

    pub async fn catch_up(&self) {
        let all = self.0.lock().unwrap().clone();
        let running = Vec::from_iter(all.iter().filter(|it| it.alive.strong_count() > 0).map(|it| &it.api));
        assert!(!running.is_empty(), "no dispatcher is running");
        futures_util::future::join_all(running.into_iter().map(async |api| {
            let before = caught_up_polls(api).await;
            eventually("a dispatcher to catch up", async || {
                // A scrape costs more than a poll, and there is no news sooner.
                tokio::time::sleep(POLL_INTERVAL).await;
                caught_up_polls(api).await >= before + POLLS
            })
            .await;
        }))
        .await;
    }
}

async fn caught_up_polls(api: &Api) -> u64 {
    let metrics = api.get("/metrics").await.text;
    let count =
        metrics.lines().find_map(|line| line.strip_prefix(r#"payhook_dispatcher_polls_total{state="caught_up"} "#));
    count.unwrap_or_else(|| panic!("no count of polls in {metrics}")).parse().unwrap()
}
