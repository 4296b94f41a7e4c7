//! Publishers that behave as a platform should: they send the same events again until one node accepts them.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::ledger::{EventId, Ledger};
use crate::shapes::{acknowledge, fetch, handler, save_version};
use crate::support::*;

/// Each has a merchant and a webhook of its own.
const PUBLISHERS: usize = 12;
const KEYS_EACH: usize = 16;
/// The publishers whose webhook has a script, or is pulled, and the one that writes to an outbox of its own.
const PINNED: usize = 0;
const TRANSFORMED: usize = 1;
const PULLED: usize = 3;
const BY_SOURCE: usize = 6;
/// For each publisher, so that the slowest webhook does not set the pace of all.
const MOST_BACKLOG: usize = 1000;
const AFTER_ERROR: Duration = Duration::from_millis(50);

fn is_ordered(publisher: usize) -> bool {
    publisher.is_multiple_of(3)
}

#[derive(Default)]
struct Shared {
    ledger: Mutex<Ledger>,
    stopping: AtomicBool,
}

impl Shared {
    /// Gives the status to answer.
    fn receive(&self, request: &Received) -> u16 {
        let (id, mut ledger) = (EventId::parse(request.event_id()), self.ledger.lock().unwrap());
        if request.text().contains("shaped") != [PINNED, TRANSFORMED].contains(&(id.key / KEYS_EACH)) {
            ledger.misshapen.push(id);
        }
        ledger.receive(id, is_ordered(id.key / KEYS_EACH))
    }

    async fn pull(self: Arc<Self>, nodes: [Api; 2], webhook: Value) {
        let any_node = || &nodes[rand::random_range(0..2)];
        loop {
            let Some(fetched) = fetch(any_node(), webhook.id(), 1).await else {
                sleep(AFTER_ERROR).await;
                continue;
            };
            let results =
                Vec::from_iter(fetched.into_iter().map(|(receipt, request)| (receipt, self.receive(&request))));
            while !acknowledge(any_node(), webhook.id(), &results).await {
                sleep(AFTER_ERROR).await;
            }
        }
    }
}

pub struct Load {
    shared: Arc<Shared>,
    publishers: JoinSet<()>,
    _puller: JoinSet<()>,
    _receiver: Receiver,
}

impl Load {
    pub async fn start(nodes: [Api; 2], mut outbox: Option<Sql>, seed: u64, events_a_second: u32) -> Self {
        let (shared, mut publishers) = (Arc::<Shared>::default(), JoinSet::new());
        let receiving = shared.clone();
        let receiver = Receiver::scripted(move |request| {
            let id = EventId::parse(request.event_id());
            let status = receiving.receive(request);
            // Some take a while, so that a fault always finds requests in flight.
            Answer::status(status).after(Duration::from_millis(if id.number % 8 == 7 { 30 } else { 0 }))
        })
        .without_record();
        save_version(&nodes[0], "old", "return { shaped: event.data }").await;
        let mut puller = JoinSet::new();
        for number in 0..PUBLISHERS {
            let own = match number {
                PINNED => json!({"apiVersion": "old"}),
                TRANSFORMED => json!({"transformation": handler("webhook.payload.shaped = true")}),
                PULLED => json!({"url": "pull:", "timeoutMs": 10_000}),
                _ => json!({}),
            };
            let webhook = json!({
                "merchantId": format!("shop-{number}"), "url": receiver.url(), "ordered": is_ordered(number),
                "retrySchedule": vec![1; 20], "timeoutMs": 60_000,
            });
            let webhook = nodes[0].create_webhook(merged(webhook, own)).await;
            if number == PULLED {
                puller.spawn(shared.clone().pull(nodes.clone(), webhook));
            }
        }
        for number in 0..PUBLISHERS {
            let random = StdRng::seed_from_u64(seed ^ ((number as u64 + 1) << 32));
            let publisher = Publisher {
                number,
                random,
                outbox: outbox.take_if(|_| number == BY_SOURCE),
                nodes: nodes.clone(),
                shared: shared.clone(),
            };
            publishers.spawn(publisher.run(Duration::from_secs(PUBLISHERS as u64) / events_a_second));
        }
        Self { shared, publishers, _puller: puller, _receiver: receiver }
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.shared.ledger.lock().unwrap()
    }

    /// Returns once every event that was begun has been accepted.
    pub async fn stop_publishing(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        let publishers = std::mem::take(&mut self.publishers);
        tokio::time::timeout(PATIENCE, publishers.join_all()).await.expect("the last publishes to be accepted");
    }
}

struct Publisher {
    number: usize,
    random: StdRng,
    outbox: Option<Sql>,
    nodes: [Api; 2],
    shared: Arc<Shared>,
}

impl Publisher {
    async fn run(mut self, gap: Duration) {
        let (mut sent, mut next, mut waiting) = ([0; KEYS_EACH], Instant::now(), Vec::new());
        while !self.shared.stopping.load(SeqCst) {
            if waiting.len() > MOST_BACKLOG {
                sleep(AFTER_ERROR).await;
                let ledger = self.shared.ledger.lock().unwrap();
                waiting.retain(|id| !ledger.arrived.contains(id));
                continue;
            }
            let count: u32 = if self.random.random() { 1 } else { self.random.random_range(2..20) };
            let ids = (0..count).map(|_| {
                let key = self.random.random_range(0..KEYS_EACH);
                sent[key] += 1;
                EventId { key: self.number * KEYS_EACH + key, number: sent[key] - 1 }
            });
            let ids: Vec<_> = ids.collect();
            self.publish(&ids).await;
            waiting.extend(&ids);
            self.shared.ledger.lock().unwrap().accepted.extend(ids);
            // It makes up a second at most of what an outage cost.
            next = next.max(Instant::now() - Duration::from_secs(1)) + gap * count;
            sleep_until(next).await;
        }
    }

    async fn publish(&mut self, ids: &[EventId]) {
        if let Some(outbox) = &mut self.outbox {
            let rows = Vec::from_iter(
                ids.iter().map(|id| format!("('shop-{}', 'paid', '{{}}', '{id}', '{}')", self.number, id.key)),
            );
            outbox
                .execute(&format!(
                    "INSERT INTO payhook_outbox (merchant_id, type, data, id, ordering_key) VALUES {}",
                    rows.join(",")
                ))
                .await;
            return;
        }
        let events = ids.iter().map(|id| {
            // A few are too large to be read ahead.
            let note = "x".repeat(if id.number % 50 == 9 { 6000 } else { 100 });
            Api::event(json!({
                "merchantId": format!("shop-{}", self.number), "id": id.to_string(),
                "orderingKey": id.key.to_string(), "data": {"note": note},
            }))
        });
        let (path, body) = match &events.collect::<Vec<_>>()[..] {
            [event] => ("events", event.to_string()),
            events => ("events/batch", json!({"events": events}).to_string()),
        };
        loop {
            let node = &self.nodes[rand::random_range(0..2)];
            let status = Reply::try_to(node.json_request("POST", path, &body)).await.map_or(0, |reply| reply.status);
            *self.shared.ledger.lock().unwrap().answers.entry(status).or_default() += 1;
            if matches!(status, 200 | 202) {
                return;
            }
            sleep(AFTER_ERROR).await;
        }
    }
}
