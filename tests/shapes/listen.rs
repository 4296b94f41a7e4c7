use crate::support::*;

async fn listen(site: &Site, api: &Api, receiver: &Receiver) -> (Process, String) {
    let key = api.as_role("manage", Some(MERCHANT)).await;
    let command = format!("listen --from {} --forward-to {}", api.url("/"), receiver.url());
    let process = site.payhook(&command).without_settings().set("key", key.key()).spawn();
    let printed =
        async || Some(process.stdout().split_once("the signing secret is ")?.1.split_once('\n')?.0.to_owned());
    let secret = eventually("the secret", printed).await;
    (process, secret)
}

#[apply(on_both_databases)]
async fn test_events_reach_the_laptop_through_a_restart_and_nothing_stays(mut site: Site) {
    let (clock, receiver) = (site.clock(), Receiver::scripted(|_| Answer::status(201).body("from the laptop")));
    let mut server = site.set("listen", format!("127.0.0.1:{}", unused_port())).serve().await;
    let api = &server.api.clone();
    let (mut listener, secret) = listen(&site, api, &receiver).await;
    assert!(api.publish(json!({})).await.items("deliveries").is_empty());
    for round in 0..2 {
        let event = api.publish(json!({"livemode": false})).await;
        let delivery = api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
        delivery.assert_has(json!({"responseStatus": 201, "responseBody": "from the laptop"}));
        assert!(receiver.request(round).is_signed_with(&secret));
        server.kill();
        server.restart().await;
    }
    listener.stop().await;
    assert_eq!(api.list("webhooks").await, [Value::Null; 0]);

    listen(&site, api, &receiver).await.0.kill();
    assert_eq!(api.list("webhooks").await.len(), 1);
    eventually("the webhook to expire", async || {
        clock.advance(minutes(2)).await;
        api.list("webhooks").await.is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_wrong_key_or_flag_is_named() {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    let listen = |flags: &str| {
        site.payhook(&format!("listen --from {} --forward-to localhost:1{flags}", server.api.url("/")))
            .without_settings()
    };
    listen("").run().await.failed_with("--key");
    listen("").set("key", "wrong").run().await.failed_with("401");
    listen("").set("key", ADMIN_KEY).run().await.failed_with("--merchant");
    for (mode, flags, hint) in [("live", "", "give --live"), ("test", " --live", "leave out --live")] {
        let key =
            server.api.post("keys", json!({"role": "manage", "merchantId": "shop", "mode": mode})).await.expect(201);
        listen(flags).set("key", key.text("key")).run().await.failed_with(hint);
    }
}
