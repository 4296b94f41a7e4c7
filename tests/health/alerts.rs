use crate::support::*;

/// The stored alerts, oldest first.
async fn alerts(api: &Api) -> Vec<Value> {
    api.list("events?merchantId=_operator").await.into_iter().rev().collect()
}

async fn alert_types(api: &Api) -> Vec<String> {
    sorted(alerts(api).await.iter().map(|alert| alert.text("type").to_owned()))
}

#[apply(on_both_databases)]
async fn an_outage_raises_each_alert_once_and_with_its_cause(mut site: Site) {
    let clock = site.clock();
    let (mut cluster, receiver, pager) = (site.cluster().await, Receiver::answering(500), Receiver::answering(200));
    let api = cluster.api.clone();
    let subscriber = api.create_webhook(json!({"merchantId": "_operator", "url": pager.url()})).await;
    let url = receiver.url().replace("://", "://shop:hunter2@");
    let webhook = api.create_webhook(json!({"url": url, "retrySchedule": [3600, 3600, 3600, 3600]})).await;
    let event = api.publish(json!({})).await;

    // Each is committed with its cause, so it is there as soon as the attempt is.
    let (failing, failed) = ("webhook.failing", "delivery.failed");
    for (attempts, expected) in (1..).zip([&[][..], &[], &[failing], &[failing], &[failed, failing]]) {
        api.wait_for(&format!("deliveries/{}", event.delivery_id()), json!({"attempts": attempts})).await;
        assert_eq!(alert_types(&api).await, expected, "after attempt {attempts}");
        if attempts % 2 == 0 {
            cluster.restart().await;
        }
        clock.advance(minutes(60)).await;
    }
    receiver.now_answer(200);
    for _ in 0..2 {
        api.wait_for_delivery(api.publish(json!({})).await.delivery_id(), "succeeded", 1).await;
    }

    let raised = alerts(&api).await;
    assert_eq!(
        raised.iter().map(|alert| alert.text("type")).collect::<Vec<_>>(),
        [failing, failed, "webhook.recovered"]
    );
    for alert in &raised {
        alert["data"].assert_has(json!({"merchantId": MERCHANT, "webhookId": webhook["id"]}));
        assert!(alert["data"].text("url").ends_with("/hook") && !alert.to_string().contains("hunter2"), "{alert}");
    }
    assert!(raised[..2].iter().all(|alert| alert["data"].text("error").contains("500")));
    raised[1]["data"].assert_has(json!({
        "deliveryId": event.delivery_id(), "eventId": event["id"], "eventType": "payment.succeeded", "attempts": 5,
    }));
    let pages = pager.wait_for(3).await;
    assert_eq!(sorted(pager.event_ids()), sorted(ids(&raised)));
    assert!(pages.iter().all(|page| page.is_signed_with(subscriber.text("secret"))));
}

#[apply(on_both_databases)]
async fn disabling_raises_one_alert_with_the_reason(mut site: Site) {
    let clock = site.clock();
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(500));
    let api = &cluster.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [518_400, 60]})).await;
    api.publish_all(vec![json!({}); 10]).await;
    api.wait_for_list("deliveries?status=retrying", 10).await;
    clock.advance(days(6)).await;

    let disabled = api.wait_for(&format!("webhooks/{}", webhook.id()), json!({"status": "disabled"})).await;
    site.catch_up().await;
    assert_eq!(alert_types(api).await, ["webhook.disabled", "webhook.failing"]);
    alerts(api).await[1]["data"].assert_has(json!({"webhookId": webhook["id"], "reason": disabled["disabledReason"]}));
    assert_eq!(api.list("deliveries?status=retrying").await.len(), 10);
}

#[apply(on_both_databases)]
async fn an_alerts_own_failure_raises_none_and_nor_does_a_test(site: Site) {
    let (cluster, broken) = (site.cluster().await, Receiver::answering(500));
    let api = &cluster.api;
    api.create_webhook(json!({"merchantId": "_operator", "url": broken.url(), "retrySchedule": [0, 0, 0]})).await;
    let webhook = api.create_webhook(json!({"url": broken.url(), "retrySchedule": []})).await;
    api.post_empty(&format!("webhooks/{}/test?wait=true", webhook.id())).await.expect(200);
    assert_eq!(alert_types(api).await, [""; 0]);

    api.publish(json!({})).await;
    api.wait_for_list("deliveries?merchantId=_operator&status=failed", 2).await;
    site.catch_up().await;
    assert_eq!(alert_types(api).await, ["delivery.failed", "webhook.failing"]);
}

#[tokio::test]
async fn the_attempts_that_make_a_webhook_failing_are_a_setting() {
    let site = Site::sqlite();
    let (server, receiver) = (site.payhook("serve --failing-after-attempts 1").start().await, Receiver::answering(500));
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    server.api.wait_for_delivery(server.api.publish(json!({})).await.delivery_id(), "retrying", 1).await;
    assert_eq!(alert_types(&server.api).await, ["webhook.failing"]);
}

#[tokio::test]
async fn nobody_can_publish_an_alert() {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    let forged = Api::event(json!({"merchantId": "_operator", "type": "webhook.recovered"}));
    server.api.post("events", &forged).await.expect_problem(422, "_operator");
    server.api.post("events/batch", json!({"events": [forged]})).await.expect_problem(422, "_operator");
}
