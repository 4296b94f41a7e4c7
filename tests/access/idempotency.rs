//! `Idempotency-Key`.

use crate::support::*;

pub async fn keyed_post(api: &Api, path: &str, key: &str, body: &Value) -> Reply {
    Reply::to(api.json_request("POST", path, body).header("idempotency-key", key)).await
}

pub fn registration() -> Value {
    json!({"merchantId": MERCHANT, "url": "http://127.0.0.1:1/hook", "events": ["*"], "status": "paused"})
}

async fn state(api: &Api, webhook: &Value) -> Value {
    let secret = api.get(&format!("webhooks/{}/secret", webhook.id())).await.expect(200);
    json!([
        api.list("webhooks/merchant/acme").await.len(),
        api.list("keys").await.len(),
        api.list("jobs").await.len(),
        api.list("signing-keys").await.len(),
        api.list("deliveries").await.len(),
        secret
    ])
}

#[apply(on_both_databases)]
async fn every_post_gives_its_first_answer_again_and_does_nothing_twice(site: Site) {
    let (node, mut sql) = (site.payhook("api").start().await, site.sql().await);
    let api = &node.api;
    api.publish(json!({})).await;
    let webhook = api.create_webhook(json!({"status": "paused", "provider": "qiwi"})).await;
    let delivery = api.publish(json!({})).await.delivery_id().to_owned();
    let requests = [
        ("/api/v1/webhooks", registration()),
        ("/api/v1/webhooks/{id}/retry", json!({})),
        ("/api/v1/webhooks/{id}/replay", json!({"since": LONG_AGO})),
        ("/api/v1/webhooks/{id}/test", json!({})),
        ("/api/v1/webhooks/{id}/secret/rotate", json!({})),
        ("/payment-notifier/v1/hooks/{hookId}/newkey", json!({})),
        ("/api/v1/event-types/import", json!({"webhooks": {"t": {}}})),
        ("/api/v1/keys", json!({"role": "read"})),
        ("/api/v1/portal-links", json!({"merchantId": MERCHANT})),
        ("/api/v1/jobs", json!({"action": "resend", "since": LONG_AGO})),
        ("/api/v1/signing-keys", json!({"name": "own", "algorithm": "p256"})),
        ("/api/v1/signing-keys/{id}/rotate", json!({})),
        ("/api/v1/keys/revoke", json!({"key": api.as_role("read", None).await.key()})),
        ("/api/v1/deliveries/{id}/cancel", json!({})),
    ];
    let document = api.get("/openapi.json").await.expect(200);
    // `shapes` and `sources` have the last two. Those before them keep no answer.
    let others = ["/events", "/preview", "/receive", "/ack", "/rejected"];
    let posts = document["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(path, item)| item["post"].is_object() && !others.iter().any(|other| path.contains(other)));
    assert_eq!(sorted(posts.map(|(path, _)| path.as_str())), sorted(requests.iter().map(|(path, _)| *path)));

    for (route, body) in &requests {
        let id = if route.contains("deliveries") {
            &delivery
        } else if route.contains("signing-keys") {
            "own"
        } else {
            webhook.id()
        };
        let path = route.replace("{id}", id).replace("{hookId}", id);
        let first = keyed_post(api, &path, route, body).await;
        let (after, again) = (state(api, &webhook).await, keyed_post(api, &path, route, body).await);
        assert!(
            first.status < 300 && (first.status, &first.text) == (again.status, &again.text),
            "{first:?} {again:?}"
        );
        // As after a crash between the change and the storing of its answer.
        sql.execute("UPDATE payhook_requests SET answer = NULL").await;
        let rerun = keyed_post(api, &path, route, body).await;
        let may_differ = ["links", "cancel", "revoke", "jobs", "import"].iter().any(|part| route.contains(part));
        assert!(rerun.text == first.text || may_differ, "{first:?} {rerun:?}");
        assert_eq!(state(api, &webhook).await, after, "{route}");
    }
}

#[apply(on_both_databases)]
async fn a_key_belongs_to_one_request_of_one_caller_for_a_day(mut site: Site) {
    let clock = site.clock();
    let (one, two) = tokio::join!(site.payhook("api").start(), site.payhook("api").start());
    let (api, body) = (&one.api, registration());
    keyed_post(api, "webhooks", "k", &json!({"url": 5})).await.expect(422);
    let racing = [&one, &two, &one, &two].map(|node| keyed_post(&node.api, "webhooks", "k", &body));
    let answers: Vec<_> = futures_util::future::join_all(racing).await.iter().map(|reply| reply.expect(201)).collect();
    assert_eq!((api.list("webhooks/merchant/acme").await.len(), &answers), (1, &vec![answers[0].clone(); 4]));
    let stored = site.sql().await.rows("SELECT * FROM payhook_requests").await.concat().concat();
    let secret = answers[0].text("secret");
    assert!(!stored.is_empty() && !stored.contains(secret) && !stored.contains(&hex::encode(secret)));

    let reordered: serde_json::Map<_, _> = body.as_object().unwrap().clone().into_iter().rev().collect();
    assert_eq!(keyed_post(api, "webhooks", "k", &reordered.into()).await.expect(201), answers[0]);
    let other = merged(body.clone(), json!({"events": ["paid"]}));
    keyed_post(api, "webhooks", "k", &other).await.expect_problem(409, "Idempotency-Key");
    keyed_post(api, "keys", "k", &json!({"role": "read"})).await.expect_problem(409, "Idempotency-Key");
    let merchant = api.as_role("manage", Some(MERCHANT)).await;
    assert_ne!(keyed_post(&merchant, "webhooks", "k", &body).await.expect(201)["id"], answers[0]["id"]);
    clock.advance(days(1) + minutes(1)).await;
    keyed_post(api, "webhooks", "k", &other).await.expect(201);
}

#[apply(on_both_databases)]
async fn a_batchs_key_covers_the_whole_batch(site: Site) {
    let node = site.payhook("api").start().await;
    let send = async |merchants: &[&str]| {
        let events: Vec<_> = merchants.iter().map(|merchant| Api::event(json!({"merchantId": merchant}))).collect();
        keyed_post(&node.api, "events/batch", "k", &json!({"events": events})).await
    };
    let first = send(&["a", "b"]).await.expect(202);
    for other in [&["b", "a"][..], &["a"], &["b"], &["a", "b", "a"], &["a", "c"], &["c", "c", "b"]] {
        send(other).await.expect_problem(409, "Idempotency-Key");
    }
    assert_eq!((send(&["a", "b"]).await.expect(200), node.api.list("events").await.len()), (first, 2));
    send(&["c"]).await.expect(202);
}
