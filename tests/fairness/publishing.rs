//! The API, the writer and the outbox.

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::{NOISY, register};
use crate::support::*;

/// Every condition looks at each item, and only the last can fail.
fn costly_filter() -> Value {
    let others: Vec<usize> = (1..20).collect();
    (0..50).map(|field| (format!("items.*.f{field}"), json!({"ne": others, "exists": true}))).collect()
}

fn costly_data(items: usize, passes: bool) -> Value {
    let last: Value = (0..50 - usize::from(!passes)).map(|field| (format!("f{field}"), 0)).collect();
    json!({"items": Vec::from_iter(std::iter::repeat_n(json!({}), items).chain([last]))})
}

#[apply(on_both_databases)]
async fn costly_filters_are_judged_beside_other_merchants_publishes_and_rightly(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    api.create_webhook(json!({"url": receiver.url()})).await;
    // A writer that judged them itself would let no more through however costly they were, so add cost until many pass.
    let mut webhooks = 0;
    eventually("many publishes to pass one batch", async || {
        webhooks += register(api, 3, json!({"filter": costly_filter(), "status": "paused"})).await.len();
        let events = (0..10).map(|number| json!({"merchantId": NOISY, "data": costly_data(1500, number % 2 == 0)}));
        let (mut batch, mut meanwhile) = (std::pin::pin!(api.publish_all(events)), 0);
        let accepted = loop {
            tokio::select! {
                accepted = &mut batch => break accepted,
                _ = api.publish(json!({})) => meanwhile += 1,
            }
        };
        assert_eq!(
            Vec::from_iter(accepted.iter().map(|event| event.items("deliveries").len())),
            [webhooks, 0].repeat(5)
        );
        if meanwhile > 25 { Ok(()) } else { Err(meanwhile) }
    })
    .await;

    let row = |merchant, data: Value| format!("('{merchant}', 'paid', '{data}')");
    let rows = [vec![row(NOISY, costly_data(1500, true)); 600], vec![row(MERCHANT, json!({"last": true}))]].concat();
    let mut platform = site.sql().await;
    platform.execute(&format!("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES {}", rows.join(","))).await;
    eventually("the last row", async || receiver.requests().iter().any(|request| request.text().contains(r#""last""#)))
        .await;
    assert!(platform.count("payhook_outbox").await > 0, "the last row waited for all before it");
    let first = eventually("a costly row", async || api.list("events?merchantId=noisy&type=paid").await.pop()).await;
    assert_eq!(api.list(&format!("deliveries?eventId={}", first.id())).await.len(), webhooks);
}

#[apply(on_both_databases)]
async fn a_large_batch_lets_others_in_and_is_whole_and_in_order_after_a_crash(site: Site) {
    let (mut node, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    let api = node.api.clone();
    register(&api, 39, json!({"status": "paused"})).await;
    register(&api, 1, json!({"url": receiver.url(), "ordered": true, "events": ["paid"]})).await;
    let event = |number: usize| {
        Api::event(
            json!({"merchantId": NOISY, "id": format!("e{number}"), "type": if number.is_multiple_of(100) { "paid" } else { "other" }}),
        )
    };
    let batch = json!({"events": Vec::from_iter((0..600).map(event))});
    let mut sql = site.sql().await;
    hold_jobs(&mut sql, &format!("\t{NOISY}")).await;
    let first = tokio::spawn(Reply::try_to(api.json_request("POST", "events/batch", &batch)));
    eventually("the batch's commit", async || sql.count("events").await == 600).await;
    api.publish(json!({})).await;
    api.publish(event(600)).await;
    node.kill();
    assert!(first.await.unwrap().is_err() && sql.count("delivery_queue").await < 600 * 39);

    free_jobs(&mut sql).await;
    node.restart().await;
    let _dispatcher = site.payhook("dispatcher").start().await;
    let again = api.post("events/batch", &batch).await.expect(200);
    assert_eq!(again.items("data").iter().map(|event| event.items("deliveries").len()).sum::<usize>(), 600 * 39 + 6);
    receiver.wait_for(7).await;
    assert_eq!(receiver.event_ids(), ["e0", "e100", "e200", "e300", "e400", "e500", "e600"]);
    assert_eq!(
        api.get("stats?merchantId=noisy").await.expect(200)["backlog"].as_u64().map(|backlog| backlog >= 601 * 39),
        Some(true)
    );
    assert_eq!(api.post("events/batch", &batch).await.expect(200), again);
}

#[apply(on_both_databases)]
async fn repeats_of_large_events_are_compared_one_at_a_time(site: Site) {
    let mut node = site.payhook("api").start().await;
    let (note, id) = ("x".repeat(1_000_000), |number: usize| format!("e{number}"));
    for number in 0..80 {
        node.api.publish(json!({"id": id(number), "data": {"note": note, "n": 1}})).await;
    }
    node.restart().await;
    let empty: Vec<Value> = (0..80).map(|number| Api::event(json!({"id": id(number), "data": {}}))).collect();
    node.api.post("events/batch", json!({"events": empty})).await.expect_problem(409, "`events[0]`");
    assert!(node.peak_memory_mib().is_none_or(|peak| peak < 90), "{:?}", node.peak_memory_mib());
    let reordered = Api::event(json!({"id": "e3", "data": {"n": 1.0, "note": note}}));
    node.api.post("events", &reordered).await.expect(200);
    node.api.post("events/batch", json!({"events": [reordered, empty[4]]})).await.expect_problem(409, "`events[1]`");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn stalled_bodies_leave_room_for_another_merchants_largest() {
    let site = Site::sqlite();
    let node = site.payhook("api --key-rate-limit 1000").start().await;
    let noisy = node.api.as_role("publish", Some(NOISY)).await;
    let head = format!(
        "POST /api/v1/events HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}\r\nContent-Length: 2000000\r\n\r\n",
        noisy.key()
    );
    let mut stalled = Vec::new();
    for bytes in [vec![1 << 20; 120], vec![1 << 16; 40]].concat() {
        let mut stream = TcpStream::connect(node.api.address()).await.unwrap();
        stream.write_all(&[head.as_bytes(), &vec![b' '; bytes]].concat()).await.ok();
        stalled.push(stream);
    }
    let events = vec![Api::event(json!({"data": {"note": "x".repeat(1_000_000)}})); 15];
    node.api.post("events/batch", json!({"events": events})).await.expect(202);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn signing_in_and_following_links_count_against_the_rate() {
    let site = Site::sqlite();
    let node = site.payhook("api --key-rate-limit 1").start().await;
    let (key, api) = (node.api.as_role("manage", Some(NOISY)).await, node.api.without_key());
    let link = node.api.post("portal-links", json!({"merchantId": NOISY})).await.expect(201);
    let link = format!("/dashboard{}", link.text("url").split_once("/dashboard").unwrap().1);
    let sign_in = || api.request("POST", "/dashboard/sign-in").body(format!("key={}", key.key()));
    eventually("a refusal", async || Reply::to(sign_in()).await.status == 429).await;
    eventually("a refusal", async || api.get(&link).await.status == 429).await;
}
