use super::{data_of, set_parent};
use crate::dashboard::Visitor;
use crate::support::*;

async fn mall_of(api: &Api, children: &[&str], fields: Value) -> Value {
    let webhook = api.create_webhook(merged(json!({"merchantId": "mall", "includeChildren": true}), fields)).await;
    for child in children {
        set_parent(api, child, Some("mall")).await.expect(200);
    }
    webhook
}

fn numbered(merchant: &str, number: u32) -> Value {
    json!({"merchantId": merchant, "id": format!("e{number}"), "data": {"n": number}})
}

fn numbers(receiver: &Receiver) -> Vec<Value> {
    receiver.requests().iter().map(|request| data_of(request)["n"].clone()).collect()
}

#[apply(on_both_databases)]
async fn each_sees_only_what_is_its_own_or_was_sent_to_it(site: Site) {
    let (server, [mall, shop]) = (site.serve().await, [200; 2].map(Receiver::answering));
    let api = &server.api;
    let asking = mall_of(api, &["one", "two"], json!({"url": mall.url(), "events": ["payment.*"]})).await;
    api.create_webhook(json!({"merchantId": "mall", "url": mall.url()})).await;
    api.create_webhook(json!({"merchantId": "one", "url": shop.url()})).await;
    let published = api.as_role("publish", Some("one")).await.publish(numbered("one", 1)).await;
    assert_eq!(published.items("deliveries").len(), 1);
    api.publish(numbered("two", 1)).await;
    api.publish(json!({"merchantId": "two", "id": "unsent", "type": "payout.made"})).await;
    api.wait_for_list("deliveries?status=succeeded", 3).await;
    assert_eq!(site.sql().await.count("events").await, 3);

    let requests = mall.requests();
    assert_eq!(
        sorted(requests.iter().map(|request| request.header("webhook-on-behalf-of"))),
        [Some("one"), Some("two")]
    );
    assert!(requests[0].event_id() != requests[1].event_id() && requests[0].is_signed_with(asking.text("secret")));
    assert_eq!((shop.event_ids(), shop.request(0).header("webhook-on-behalf-of")), (vec!["e1".to_owned()], None));

    let (parent, child) = (api.as_role("manage", Some("mall")).await, api.as_role("manage", Some("one")).await);
    let sent = parent.list("deliveries").await;
    assert_eq!(sorted(sent.iter().map(|delivery| delivery.text("onBehalfOf"))), ["one", "two"]);
    let seen = parent.get(&format!("events/{}", requests[0].event_id())).await;
    assert!(seen.expect(200)["data"]["n"] == 1 && !seen.text.contains(published.delivery_id()), "{seen:?}");
    for path in ["events/unsent", "events/e1", "events?merchantId=two", "merchants/one", "webhooks/merchant/one"] {
        assert!([403, 404].contains(&parent.get(path).await.status), "{path}");
    }
    for path in
        ["events", "events/e1", "events/e1/routing", "deliveries", "deliveries?eventId=e1", "merchants/one", "audit"]
    {
        let reply = child.get(path).await;
        let tells =
            ["mall", "\"two\"", asking.id(), sent[0].id(), sent[1].id()].iter().any(|name| reply.text.contains(name));
        assert!(reply.status == 200 && !tells, "{path}: {reply:?}");
    }
    set_parent(&child, "one", None).await;
    assert_eq!(api.get("merchants/one").await.expect(200)["parentId"], "mall");
    assert!(set_parent(&parent, "other", Some("mall")).await.status >= 400);
    for (child, parent) in [("mall", "other"), ("other", "one"), ("other", "other")] {
        set_parent(api, child, Some(parent)).await.expect_problem(422, "parentId");
    }
}

#[apply(on_both_databases)]
async fn order_holds_and_recovery_reaches_what_was_published_under_that_parent(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    api.publish(numbered("one", 0)).await;
    let webhook =
        mall_of(api, &["one", "two"], json!({"url": receiver.url(), "ordered": true, "status": "disabled"})).await;
    api.publish_all(
        [("one", 1), ("mall", 2), ("two", 3), ("one", 4)].map(|(merchant, number)| numbered(merchant, number)),
    )
    .await;
    set_parent(api, "other", None).await.expect(200);
    set_parent(api, "one", Some("other")).await.expect(200);
    api.publish_all([numbered("one", 5), numbered("two", 6)]).await;

    let recovery = json!({"action": "recover", "resume": true, "since": LONG_AGO, "webhookId": webhook.id()});
    api.as_role("manage", Some("mall")).await.post("jobs", recovery).await.expect(202);
    api.wait_for_list("deliveries?status=succeeded", 5).await;
    assert_eq!(numbers(&receiver), [1, 2, 3, 4, 6]);
}

#[apply(on_both_databases)]
async fn erasure_follows_whose_event_it_is(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let (api, mut sql) = (&server.api, site.sql().await);
    let webhook = mall_of(api, &["one", "left"], json!({"url": receiver.url(), "status": "paused"})).await;
    api.publish_all([numbered("one", 1), numbered("left", 2), numbered("one", 3)]).await;
    api.delete("events/e1/data?merchantId=one").await.expect(204);
    api.delete("merchants/left").await.expect(202);
    wait_for_rows(&mut sql, "events", 2).await;
    api.change_webhook(&webhook, json!({"status": "active"})).await;
    wait_for_rows(&mut sql, "delivery_queue", 0).await;
    assert_eq!((numbers(&receiver), api.list("deliveries").await.len()), (vec![json!(3)], 2));

    api.delete("merchants/mall").await.expect(202);
    wait_for_rows(&mut sql, "merchants WHERE id = 'mall'", 0).await;
    assert_eq!(api.get("events/e3?merchantId=one").await.expect(200)["data"]["n"], 3);
    // Whoever takes the name next is nobody's parent.
    let heir = mall_of(api, &[], json!({})).await;
    assert!(api.publish(numbered("one", 4)).await.items("deliveries").is_empty());
    assert_eq!(act(api, &heir, "replay", json!({"since": LONG_AGO})).await.expect(202)["replayed"], 0);
}

#[apply(on_both_databases)]
async fn a_parent_finds_an_event_by_its_id_or_data_and_not_by_the_childs_references(site: Site) {
    let server = site.payhook("api").start().await;
    let api = &server.api;
    mall_of(api, &["one"], json!({})).await;
    api.publish(json!({"merchantId": "one", "id": "own", "references": ["hush", "o-1"], "data": {"orderId": "o-1"}}))
        .await;
    let parent = api.as_role("read", Some("mall")).await;
    let [delivery] = &parent.list("deliveries?reference=o-1").await[..] else { panic!("not one delivery") };
    assert_eq!(parent.list("deliveries?reference=hush").await.len(), 0);
    let visitor = Visitor::with_key(api, parent.key()).await;
    for page in ["/deliveries.csv", &format!("/events/{}", delivery.text("eventId"))] {
        let shown = visitor.read(page).await;
        assert!(shown.contains("o-1") && !shown.contains("hush"), "{page}");
    }
    for (caller, list) in
        [(api, "events?id"), (api, "deliveries?eventId"), (&parent, "events?id"), (&parent, "deliveries?eventId")]
    {
        assert_eq!(caller.list(&format!("{list}={}", delivery.text("eventId"))).await.len(), 1, "{list}");
    }
    let stranger = api.as_role("read", Some("two")).await;
    assert_eq!(stranger.list(&format!("events?id={}", delivery.text("eventId"))).await.len(), 0);
}
