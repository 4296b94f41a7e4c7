//! What scripts, marketplaces and pulling cost.

use std::time::Duration;

use futures_util::{StreamExt, stream};

use crate::load::{BURST, Load, STEADY};
use crate::receiver::Receiver;
use crate::rig::{self, Figures, Rig};
use crate::support::{ADMIN_KEY, Fields, eventually, json};

pub async fn many_scripts(mut rig: Rig) -> Figures {
    let load = Load { events: 30_000, merchants: 10_000, ..BURST };
    let (server, receiver) =
        (rig.site.set("merchant-scripts", true).serve().await, Receiver::start(load.events, Duration::ZERO, None));
    let register = async |number: usize| {
        let script = format!("function handler(webhook) {{ webhook.payload.shop = {number}; return webhook }}");
        server
            .api
            .create_webhook(
                json!({"merchantId": format!("m{number}"), "url": receiver.listener.url(), "transformation": script}),
            )
            .await;
    };
    stream::iter(0..load.merchants).for_each_concurrent(4, register).await;
    vec![
        ("events/s", load.deliver(&server.api.address(), &receiver).await.per_second),
        ("peak MiB", rig::peak_mib([&server])),
    ]
}

/// One child publishes for its parent's webhook, before and after 50,000 others have joined it.
pub async fn children(rig: Rig) -> Figures {
    let load = Load { events: 50_000, merchants: 1, ..BURST };
    let (server, receiver) = (rig.site.serve().await, Receiver::start(2 * load.events, Duration::ZERO, None));
    let (api, address) = (&server.api, server.api.address());
    api.create_webhook(json!({"merchantId": "mall", "url": receiver.listener.url(), "includeChildren": true})).await;
    let adopt = async |number: usize| {
        drop(api.put(&format!("merchants/m{number}"), json!({"parentId": "mall"})).await.expect(200))
    };
    adopt(0).await;
    let one = load.deliver(&address, &receiver).await.per_second;
    stream::iter(1..50_000).for_each_concurrent(8, adopt).await;
    let many = Load { first: load.events, ..load }.deliver(&address, &receiver).await.per_second;
    vec![("events/s with one child", one), ("with 50,000", many)]
}

pub async fn polls(rig: Rig) -> Figures {
    let server = rig.site.serve().await;
    let webhooks = rig::register(&server.api, "m", 5000, json!({"url": "pull:"})).await;
    let polls = webhooks.iter().map(|webhook| {
        server
            .api
            .json_request("POST", &format!("webhooks/{}/receive", webhook.id()), json!({"waitSeconds": 50}))
            .send()
    });
    let waiting: Vec<_> =
        stream::iter(polls).buffered(8).map(|poll| poll.unwrap().error_for_status().unwrap()).collect().await;
    let before = rig::cpu_seconds(&server);
    tokio::time::sleep(Duration::from_secs(10)).await;
    vec![
        ("waiting", waiting.len() as f64),
        ("peak MiB", rig::peak_mib([&server])),
        ("% of a core", 10.0 * (rig::cpu_seconds(&server) - before)),
    ]
}

/// From a publish to its arrival at the local receiver.
pub async fn listen(rig: Rig) -> Figures {
    let load = Load { events: 200, merchants: 1, rate: Some(20), more_fields: r#""livemode":false,"#, ..STEADY };
    let (server, receiver) = (rig.site.serve().await, Receiver::start(load.events, Duration::ZERO, None));
    let command =
        format!("listen --from {} --forward-to {} --merchant m0", server.api.url("/"), receiver.listener.url());
    let listener = rig.site.payhook(&command).without_settings().set("key", ADMIN_KEY).spawn();
    eventually("it to forward", async || listener.stdout().contains("forwarding")).await;
    load.deliver(&server.api.address(), &receiver).await.latency()
}
