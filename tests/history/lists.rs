//! Paging and filters.

use crate::support::*;

fn event_ids(deliveries: &[Value]) -> Vec<&str> {
    deliveries.iter().map(|delivery| delivery.text("eventId")).collect()
}

#[apply(on_both_databases)]
async fn pages_run_newest_first_with_nothing_repeated_or_missed(site: Site) {
    let server = site.payhook("api").start().await;
    let api = &server.api;
    let webhook = api.create_webhook(json!({})).await;
    // One batch shares one time, so the cursor must break ties.
    let mut events = api.publish_all(vec![json!({}); 60]).await;
    for _ in 0..3 {
        events.push(api.publish(json!({})).await);
    }
    events.reverse();

    let page = api.get("events").await.expect(200);
    assert_eq!(ids(page.items("data")), ids(&events[..50]));
    api.publish(json!({"merchantId": "rival"})).await;
    let rest = api.get(&format!("events?cursor={}", page.text("nextCursor"))).await.expect(200);
    assert_eq!((ids(rest.items("data")), &rest["nextCursor"]), (ids(&events[50..]), &Value::Null));

    assert_eq!(ids(&api.list("events?merchantId=acme&limit=7").await), ids(&events));
    assert_eq!(api.get("events?merchantId=acme&limit=63").await.expect(200)["nextCursor"], Value::Null);
    for path in ["deliveries?", "deliveries?merchantId=acme&", &format!("webhooks/{}/deliveries?", webhook.id())] {
        assert_eq!(event_ids(&api.list(&format!("{path}limit=7")).await), ids(&events), "{path}");
    }
}

#[apply(on_both_databases)]
async fn webhooks_and_keys_are_paged_too(site: Site) {
    let server = site.payhook("api").start().await;
    let (mut webhooks, mut keys) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        webhooks.insert(0, server.api.create_webhook(json!({})).await);
        keys.insert(0, server.api.post("keys", json!({"role": "publish"})).await.expect(201));
    }
    assert_eq!(server.api.get("webhooks/merchant/acme?limit=2").await.expect(200).items("data").len(), 2);
    assert_eq!(ids(&server.api.list("webhooks/merchant/acme?limit=2").await), ids(&webhooks));
    assert_eq!(ids(&server.api.list("keys?limit=2").await[..5]), ids(&keys));
    let none = server.api.get("webhooks/merchant/nobody").await.expect(200);
    assert_eq!(none, json!({"data": [], "nextCursor": null}));
}

#[apply(on_both_databases)]
async fn events_and_deliveries_are_filtered_by_every_parameter(mut site: Site) {
    let clock = site.clock();
    let server = site.serve().await;
    let api = &server.api;
    let receiver = Receiver::scripted(|request| Answer::status(if request.event_id() == "a" { 200 } else { 500 }));
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    api.create_webhook(json!({"merchantId": "rival", "status": "paused"})).await;
    api.publish(json!({"merchantId": "rival", "id": "r", "type": "paid"})).await;

    let mut times = Vec::new();
    for (id, kind, status) in [("a", "paid", "succeeded"), ("b", "refunded", "failed"), ("c", "paid", "retrying")] {
        if status == "retrying" {
            api.change_webhook(&webhook, json!({"retrySchedule": [86_400]})).await;
            site.catch_up().await;
        }
        clock.advance(minutes(1)).await;
        let event = api.publish(json!({"id": id, "type": kind})).await;
        api.wait_for_delivery(event.delivery_id(), status, 1).await;
        times.push(event.text("createdAt").to_owned());
    }
    api.publish(json!({"id": "d", "type": "paid", "deliverAt": rfc3339(clock.now() + days(1))})).await;

    let (since, until) = (format!("since={}", times[1]), format!("until={}", times[2]));
    for (query, expected) in [
        ("limit=1", "dcba"),
        ("status=succeeded", "a"),
        ("status=failed", "b"),
        ("status=retrying", "c"),
        ("status=pending", "d"),
        ("status=cancelled", ""),
        ("eventType=paid&limit=1", "dca"),
        ("eventType=paid&status=failed", ""),
        ("eventId=b", "b"),
        ("eventId=c", "c"),
        ("eventId=r", ""),
        (&since, "dcb"),
        (&until, "ba"),
        (&format!("{since}&{until}"), "b"),
    ] {
        for path in ["deliveries?merchantId=acme&", &format!("webhooks/{}/deliveries?", webhook.id())] {
            assert_eq!(event_ids(&api.list(&format!("{path}{query}")).await).concat(), expected, "{path}{query}");
        }
    }
    for (query, expected) in [
        ("status=pending", "dr"),
        ("eventId=r", "r"),
        ("eventType=paid&limit=1", "dcar"),
        ("eventType=paid&status=pending", "dr"),
        ("eventType=paid&status=succeeded", "a"),
        ("eventType=paid&status=failed", ""),
        ("eventType=pai", ""),
    ] {
        assert_eq!(event_ids(&api.list(&format!("deliveries?{query}")).await).concat(), expected, "{query}");
    }
    for (query, expected) in [("type=paid&limit=1", "dca"), ("type=pai", ""), (&since, "dcb"), (&until, "ba")] {
        assert_eq!(ids(&api.list(&format!("events?merchantId=acme&{query}")).await).concat(), expected, "{query}");
    }
}

#[apply(on_both_databases)]
async fn deliveries_of_a_type_are_found_behind_many_events_that_have_none(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": receiver.url()})).await;
    for (id, name) in [("a", "paid"), ("b", "refunded"), ("c", "paid")] {
        api.publish(json!({"id": id, "type": name})).await;
    }
    api.publish(json!({"id": "d", "type": "paid", "deliverAt": "2100-01-01T00:00:00Z"})).await;
    api.wait_for_list("deliveries?status=succeeded", 3).await;
    api.change_webhook(&webhook, json!({"events": ["refunded"]})).await;
    // More than one request looks behind.
    api.publish_all(vec![json!({"type": "paid", "data": {}}); 5200]).await;

    for owner in ["", "merchantId=acme", &format!("webhookId={}", webhook.id())] {
        for (status, expected) in [("", "dca"), ("succeeded", "ca"), ("pending", "d"), ("failed", "")] {
            let path = format!("deliveries?{owner}&eventType=paid&status={status}&limit=1");
            assert_eq!(event_ids(&api.list(&path).await).concat(), expected, "{path}");
        }
    }
}

#[tokio::test]
async fn a_wrong_parameter_is_named() {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    for (path, name) in [
        ("events?limit=0", "limit"),
        ("events?limit=201", "200"),
        ("events?limit=many", "limit"),
        ("events?cursor=nonsense!", "cursor"),
        ("events?since=yesterday", "since"),
        ("events?merchant=acme", "merchant"),
        ("events?type=a&type=b", "type"),
        ("deliveries?status=done", "succeeded"),
        ("deliveries?until=2024-13-01T00:00:00Z", "until"),
        ("deliveries?merchantId=a%00b", "merchantId"),
        ("deliveries?eventType=a%00b", "eventType"),
        ("deliveries?eventId=a%00b", "eventId"),
        ("keys?cursor=%00", "cursor"),
    ] {
        server.api.get(path).await.expect_problem(422, name);
    }
}
