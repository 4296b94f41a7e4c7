//! One quiet merchant's latency while another does everything that the limits allow.

use std::time::Duration;

use futures_util::future::pending;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::load::{Load, SEED, STEADY};
use crate::receiver::Receiver;
use crate::rig::{self, Figures, Rig};
use crate::support::{Answer, Api, Fields, Reply, Value, add_deleted_webhooks, json, merged};

const QUIET: Load = Load { merchants: 1, events: 3000, rate: Some(100), ..STEADY };

async fn register(api: &Api, merchant: &str, count: usize, fields: Value) -> Value {
    let mut last = Value::Null;
    for _ in 0..count {
        last = api.create_webhook(merged(json!({"merchantId": merchant}), fields.clone())).await;
    }
    last
}

fn batch(events: impl Iterator<Item = Value>) -> String {
    json!({"events": Vec::from_iter(events.map(Api::event))}).to_string()
}

/// Starts a request at each interval, whether or not the last has been answered.
async fn keep_asking(millis: u64, times: usize, request: impl Fn() -> reqwest::RequestBuilder) {
    let (mut ticks, mut asked) = (tokio::time::interval(Duration::from_millis(millis)), tokio::task::JoinSet::new());
    for _ in 0..times {
        ticks.tick().await;
        asked.spawn(Reply::try_to(request()));
    }
    pending().await
}

async fn stall_bodies(api: &Api) {
    let head = format!(
        "POST /api/v1/webhooks/a/test HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}\r\nContent-Length: 2000000\r\n\r\n",
        api.key()
    );
    let mut streams = Vec::new();
    for _ in 0..96 {
        let mut stream = TcpStream::connect(api.address()).await.unwrap();
        stream.write_all(&[head.as_bytes(), &vec![b' '; 1 << 20]].concat()).await.ok();
        streams.push(stream);
    }
    pending().await
}

/// Each kind of noise has a merchant of its own, as one may have only 100 webhooks.
pub async fn measure(rig: Rig) -> Figures {
    let names: Vec<String> = (0..40).map(|number| format!("hangs-{number}.test")).collect();
    rig.site.set_hosts(&Vec::from_iter(names.iter().map(|name| ("hang", name.as_str()))));
    let (server, receiver) = (rig.site.serve().await, Receiver::start(QUIET.events, Duration::ZERO, None));
    let (api, paused) = (&server.api, json!({"status": "paused"}));
    register(api, "m0", 1, json!({"url": receiver.listener.url()})).await;

    let fields: Value = (0..100).map(|field| (format!("f{field}"), field)).collect();
    let filter: Value = (0..50).map(|field| (format!("f{field}"), field + field / 49)).collect();
    register(api, "filters", 100, json!({"filter": filter})).await;
    let filtered = batch(std::iter::repeat_n(json!({"merchantId": "filters", "data": fields}), 100));
    register(api, "wide", 100, paused.clone()).await;
    let wide = batch(std::iter::repeat_n(json!({"merchantId": "wide"}), 1000));
    Load { events: 20_000, merchant_prefix: "replays", merchants: 1, ..SEED }.publish(&api.address()).await;
    let replay = format!("webhooks/{}/replay", register(api, "replays0", 1, paused).await.id());
    add_deleted_webhooks(&rig.site, api, "churn", 20_000).await;
    let (churn, stalling) = (api.as_role("read", Some("churn")).await, api.as_role("manage", Some("bodies")).await);
    let large = |number: usize, data: Value| json!({"merchantId": "large", "id": format!("e{number}"), "data": data});
    for number in 0..250 {
        api.publish(large(number, json!({"note": "x".repeat(1_000_000)}))).await;
    }
    let repeats = batch((0..250).map(|number| large(number, json!({}))));
    for name in &names {
        register(api, "dns0", 1, json!({"url": format!("http://{name}/"), "timeoutMs": 20})).await;
    }
    let slow = crate::support::Receiver::scripted(|request| {
        Answer::status(200).after(Duration::from_secs(if request.number > 2500 { 15 } else { 0 }))
    });
    register(api, "slow0", 2, json!({"url": slow.url(), "maxConcurrency": 1000, "timeoutMs": 60_000})).await;
    Load { events: 6000, merchant_prefix: "slow", merchants: 1, ..SEED }.publish(&api.address()).await;
    slow.wait_for(2600).await;

    let rows = vec![format!("('filters', 'paid', '{fields}')"); 500].join(",");
    let post = |path: &str, body: &str| api.json_request("POST", path, body);
    let noise = async {
        tokio::join!(
            stall_bodies(&stalling),
            keep_asking(1000, 30, || post("events/batch", &filtered)),
            keep_asking(10_000, 3, || post("events/batch", &wide)),
            keep_asking(1000, 30, || post("events/batch", &repeats)),
            keep_asking(12, 240, || post(&replay, r#"{"since": "2020-01-01T00:00:00Z"}"#)),
            keep_asking(25, 1200, || churn.request("GET", "deliveries")),
            keep_asking(100, 300, || post("events", &Api::event(json!({"merchantId": "dns0"})).to_string())),
            async {
                let insert = format!("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES {rows}");
                rig.site.sql().await.execute(&insert).await;
                tokio::time::sleep(Duration::from_secs(20)).await;
                api.delete("merchants/churn").await.expect(202);
            },
        )
    };
    let address = api.address();
    let mut figures = tokio::select! {
        timing = QUIET.deliver(&address, &receiver) => timing.latency(),
        _ = noise => unreachable!("the noise does not end"),
    };
    figures.push(("peak MiB", rig::peak_mib([&server])));
    figures
}
