//! What happens with more: dispatchers, dead receivers, backlog, history and webhooks.

use std::time::{Duration, Instant};

use crate::load::{BURST, Load, PLATFORM, SEED, STEADY};
use crate::receiver::{MARK, Receiver};
use crate::rig::{self, Figures, Rig};
use crate::support::{Api, Fields, Listener, Value, days, json};

const MILLION: usize = 1_000_000;

/// Each dispatcher is held back by its cap on requests in flight.
pub async fn dispatchers(mut rig: Rig) -> Figures {
    rig.site.set("max-in-flight", 64);
    let load = Load { events: 12_000, merchants: 60, ..SEED };
    let receiver = Receiver::start(2 * load.events, Duration::from_millis(100), None);
    let (server, start) = (rig.site.payhook("api").start().await, || rig.site.payhook("dispatcher").start());
    rig::register(&server.api, "m", load.merchants, json!({"url": receiver.listener.url()})).await;
    let _first = start().await;
    let one = load.deliver(&server.api.address(), &receiver).await.per_second;
    // The newcomers have to win their lanes from the first.
    let _others = tokio::join!(start(), start());
    let three = Load { first: load.events, ..load }.deliver(&server.api.address(), &receiver).await.per_second;
    vec![("events/s with one", one), ("with three", three), ("ratio", three / one)]
}

/// Long enough for the dead receivers' first requests to time out and be followed by more.
pub async fn isolation(rig: Rig) -> Figures {
    let (server, healthy) = (rig.site.serve().await, Load { merchants: 1, events: 4500, ..STEADY });
    let receiver = Receiver::start(healthy.events, Duration::ZERO, None);
    let dead =
        Listener::start(|mut stream| async move { drop(tokio::io::copy(&mut stream, &mut tokio::io::sink()).await) });
    rig::register(&server.api, "dead", 200, json!({"url": dead.url()})).await;
    rig::register(&server.api, "m", 1, json!({"url": receiver.listener.url()})).await;
    Load { events: 40_000, merchant_prefix: "dead", merchants: 200, data_bytes: 1024, ..SEED }
        .publish(&server.api.address())
        .await;
    let mut figures = healthy.deliver(&server.api.address(), &receiver).await.latency();
    figures.push(("peak MiB", rig::peak_mib([&server])));
    figures
}

/// With `api` and `dispatcher` apart: before a snapshot is opened, and after 300,000 deliveries under it.
pub async fn held_snapshot(rig: Rig) -> Figures {
    let (server, _dispatcher) = (rig.site.payhook("api").start().await, rig.site.payhook("dispatcher").start().await);
    let (receiver, address, mut first) = (Receiver::start(MILLION, Duration::ZERO, None), server.api.address(), 0);
    rig::register(&server.api, "m", BURST.merchants, json!({"url": receiver.listener.url()})).await;
    let mut deliver = async |load: Load| {
        let timing = Load { first, ..load }.deliver(&address, &receiver).await;
        first += load.events;
        timing
    };
    let (rate, p50) = (deliver(BURST).await.per_second, deliver(STEADY).await.p50_ms);
    let mut report = rig.site.sql().await;
    report.execute(if rig.site.is_postgres() { "BEGIN ISOLATION LEVEL REPEATABLE READ" } else { "BEGIN" }).await;
    report.count("webhooks").await;
    deliver(Load { events: 300_000, ..BURST }).await;
    let (held_p50, held_rate) = (deliver(STEADY).await.p50_ms, deliver(BURST).await.per_second);
    vec![("events/s", rate), ("under it", held_rate), ("p50 ms", p50), ("under it", held_p50)]
}

/// As `platform`: on an empty database, and then while history that was written at full speed comes of age.
pub async fn retention(mut rig: Rig) -> Figures {
    let clock = rig.site.set("retention-days", 1).clock();
    let (server, _dispatcher) = (rig.site.payhook("api").start().await, rig.site.payhook("dispatcher").start().await);
    let (receiver, address, stored) = (Receiver::start(MILLION, Duration::ZERO, None), server.api.address(), 400_000);
    rig::register(&server.api, "m", PLATFORM.merchants, json!({"url": receiver.listener.url()})).await;
    let (began, first) = (clock.now(), PLATFORM.events);
    let empty = PLATFORM.deliver(&address, &receiver).await.per_second;
    Load { first, events: stored - first, ..PLATFORM }.deliver(&address, &receiver).await;
    clock.advance_to(began + days(1)).await;
    let load = Load { first: stored, events: 200_000, ..PLATFORM };
    let pruning = load.deliver(&address, &receiver).await.per_second;
    let pruned = stored + load.events - rig.site.sql().await.count("events").await;
    vec![
        ("events/s when empty", empty),
        ("while pruning", pruning),
        ("% kept", 100.0 * pruning / empty),
        ("pruned for each published", pruned as f64 / load.events as f64),
    ]
}

/// Builds a backlog on paused webhooks, resumes them, and gives them with the rate at which it drains.
async fn drain_backlog(api: &Api, load: Load, receiver: &Receiver) -> (Vec<Value>, f64) {
    let webhooks =
        rig::register(api, "m", load.merchants, json!({"url": receiver.listener.url(), "status": "paused"})).await;
    load.publish(&api.address()).await;
    let resumed = Instant::now();
    for webhook in &webhooks {
        api.change_webhook(webhook, json!({"status": "active"})).await;
    }
    receiver.wait_for(load.events).await;
    (webhooks, load.events as f64 / resumed.elapsed().as_secs_f64())
}

pub async fn large_backlog(rig: Rig) -> Figures {
    let (server, load) =
        (rig.site.serve().await, Load { events: 1000, data_bytes: (1 << 20) - 100, connections: 16, ..BURST });
    let receiver = Receiver::start(load.events, Duration::from_millis(500), None);
    drain_backlog(&server.api, load, &receiver).await;
    vec![("peak MiB", rig::peak_mib([&server]))]
}

pub async fn growth(rig: Rig) -> Figures {
    let (server, receiver) = (rig.site.serve().await, Receiver::start(MILLION + BURST.events, Duration::ZERO, None));
    let (webhooks, drain) = drain_backlog(&server.api, Load { events: MILLION, ..SEED }, &receiver).await;
    let backlog_mib = rig::peak_mib([&server]);
    let next_week = (chrono::Utc::now() + Duration::from_secs(7 * 24 * 3600)).to_rfc3339();
    let more_fields = format!(r#""deliverAt":"{next_week}","#).leak();
    Load { events: MILLION, first: 2 * MILLION, event_type: "invoice.due", more_fields, ..SEED }
        .publish(&server.api.address())
        .await;
    // The two bursts run back to back, as a machine's speed drifts.
    let empty = {
        let (fresh, receiver) =
            (Rig::new(rig.site.is_postgres()).unwrap(), Receiver::start(BURST.events, Duration::ZERO, None));
        let server = fresh.site.serve().await;
        rig::register(&server.api, "m", BURST.merchants, json!({"url": receiver.listener.url()})).await;
        BURST.deliver(&server.api.address(), &receiver).await.per_second
    };
    let grown = Load { first: MILLION, ..BURST }.deliver(&server.api.address(), &receiver).await.per_second;
    let [lists, pairs] = pages(webhooks[0].id());
    vec![
        ("peak MiB with a million waiting", backlog_mib),
        ("drained/s", drain),
        ("burst/s when empty", empty),
        ("when grown", grown),
        ("% kept", 100.0 * grown / empty),
        ("slowest page ms", slowest_page(&server.api, lists).await),
        ("by reference", slowest_page(&server.api, references()).await),
        ("by status and type", slowest_page(&server.api, pairs).await),
    ]
}

const STATUSES: [&str; 5] = ["pending", "retrying", "succeeded", "failed", "cancelled"];
const TYPES: [&str; 3] = ["payment.succeeded", "invoice.due", "never.used"];

/// Every list with every filter, for every kind of owner; then the deliveries of each status and type together.
fn pages(webhook_id: &str) -> [Vec<String>; 2] {
    let earlier = format!("until={}", (chrono::Utc::now() - Duration::from_secs(45)).format("%FT%TZ"));
    let mut paths = vec!["merchants?".to_owned(), "keys?".to_owned(), "webhooks/merchant/m0?".to_owned()];
    let mut pairs = Vec::new();
    for owner in ["", "merchantId=m0", &format!("webhookId={webhook_id}")] {
        let (statuses, types) =
            (STATUSES.map(|status| format!("status={status}")), TYPES.map(|name| format!("eventType={name}")));
        for status in &statuses {
            pairs.extend(types.iter().map(|of_type| format!("deliveries?{owner}&{status}&{of_type}")));
        }
        let filters = statuses.into_iter().chain(types).chain(["", "eventId=none", &earlier].map(Into::into));
        paths.extend(filters.map(|filter| format!("deliveries?{owner}&{filter}")));
        paths.push(format!("stats?{owner}"));
        if !owner.starts_with("webhook") {
            let filters = TYPES.map(|name| format!("type={name}")).into_iter().chain([String::new(), earlier.clone()]);
            paths.extend(filters.map(|filter| format!("events?{owner}&{filter}")));
        }
    }
    [paths, pairs]
}

/// Of an old event, of a new one, and of none.
fn references() -> Vec<String> {
    let lists = ["events?", "deliveries?", "events?merchantId=m0&"];
    [100, MILLION + 100, 9 * MILLION]
        .iter()
        .flat_map(|number| lists.map(|list| format!("{list}reference={MARK}{number}")))
        .collect()
}

/// Over the first two pages of each.
async fn slowest_page(api: &Api, paths: Vec<String>) -> f64 {
    let mut slowest = (Duration::ZERO, String::new());
    for path in paths {
        let mut cursor = Some(String::new());
        for _ in 0..2 {
            let Some(after) = cursor else { break };
            let asked = Instant::now();
            let reply = api.get(&format!("/api/v1/{path}&cursor={after}")).await;
            slowest = slowest.max((asked.elapsed(), path.clone()));
            cursor = reply.expect(200)["nextCursor"].as_str().map(Into::into);
        }
    }
    eprintln!("the slowest page was {}", slowest.1);
    slowest.0.as_secs_f64() * 1000.0
}

pub async fn idle(rig: Rig) -> Figures {
    let (server, watched) = (rig.site.serve().await, Duration::from_secs(20));
    rig::register(&server.api, "m", 100_000, json!({"url": "http://127.0.0.1:9/never-called"})).await;
    let before = rig::cpu_seconds(&server);
    tokio::time::sleep(watched).await;
    vec![
        ("% of a core", 100.0 * (rig::cpu_seconds(&server) - before) / watched.as_secs_f64()),
        ("peak MiB", rig::peak_mib([&server])),
    ]
}
