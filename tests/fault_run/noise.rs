//! What else goes on during a run: a neighbour who floods, runs every kind of job and is erased, over and over, and
//! recoveries of the merchants whose events are counted.

use chrono::Utc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::support::*;

const NEIGHBOUR: &str = "noisy";
const REST: Duration = Duration::from_secs(3);

pub struct Noise {
    api: Api,
    task: JoinSet<()>,
    _receiver: Receiver,
}

/// Any request may meet a fault.
async fn ask(api: &Api, method: &str, path: &str, body: Value) {
    Reply::try_to(api.json_request(method, path, body)).await.ok();
}

async fn round(api: &Api, url: &str, webhooks: usize, number: usize) {
    for index in 0..webhooks {
        let webhook = json!({"merchantId": NEIGHBOUR, "url": url, "events": ["*"], "ordered": index % 2 == 0, "filter": {"amount": {"gt": 0}}});
        ask(api, "POST", "webhooks", webhook).await;
    }
    let events = vec![Api::event(json!({"merchantId": NEIGHBOUR})); 11 * webhooks];
    ask(api, "POST", "events/batch", json!({"events": events})).await;
    sleep(REST).await;
    let (since, shop) = ((Utc::now() - 3 * REST).to_rfc3339(), format!("shop-{}", number % 12));
    for (action, merchant) in [("recover", &*shop), ("retry", NEIGHBOUR), ("resend", NEIGHBOUR), ("cancel", NEIGHBOUR)]
    {
        ask(api, "POST", "jobs", json!({"action": action, "merchantId": merchant, "since": since})).await;
    }
    sleep(REST).await;
    ask(api, "DELETE", &format!("merchants/{NEIGHBOUR}"), json!({})).await;
}

impl Noise {
    /// With 20 `webhooks`, a batch is large enough to become a job too.
    pub fn start(nodes: [Api; 2], webhooks: usize) -> Self {
        let receiver = Receiver::scripted(|request| match request.number % 3 {
            0 => Answer::status(200).after(Duration::from_secs(5)),
            1 => Answer::status(500),
            _ => Answer::status(200),
        })
        .without_record();
        let (api, url, mut task) = (nodes[0].clone(), receiver.url(), JoinSet::new());
        task.spawn(async move {
            for number in 0.. {
                round(&nodes[number % 2], &url, webhooks, number).await;
            }
        });
        Self { api, task, _receiver: receiver }
    }

    /// Returns once every job has ended, and gives how many recoveries there were.
    pub async fn stop(mut self, site: &Site) -> usize {
        self.task.shutdown().await;
        let mut sql = site.sql().await;
        eventually("the neighbour to be gone, and every job to end", async || {
            let status = self.api.delete(&format!("merchants/{NEIGHBOUR}")).await.status;
            let running = sql.count("payhook_jobs WHERE owner IS NOT NULL").await;
            if (status, running) == (404, 0) { Ok(()) } else { Err(format!("{status}, and {running} jobs")) }
        })
        .await;
        sql.count("payhook_audit WHERE action = 'job.started'").await
    }
}
