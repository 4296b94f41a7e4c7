use crate::support::*;

#[apply(on_both_databases)]
async fn only_time_spent_failing_counts_toward_disabling(mut site: Site) {
    let clock = site.clock();
    let (server, receiver) = (site.serve().await, Receiver::answering(503));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    let status_after = async |quiet_days| {
        clock.advance(days(quiet_days)).await;
        api.wait_for_delivery(api.publish(json!({})).await.delivery_id(), "failed", 1).await;
        api.get(&format!("webhooks/{}", webhook.id())).await.expect(200)["status"].clone()
    };
    for quiet_days in [0, 6, 4, 30, 1, 1, 1, 1] {
        assert_eq!(status_after(quiet_days).await, "active");
    }
    assert_eq!(status_after(1).await, "disabled");
}

#[apply(on_both_databases)]
async fn retry_after_quiets_the_whole_webhook_across_dispatchers(mut site: Site) {
    let clock = site.clock();
    let mut cluster = site.cluster().await;
    let (api, receiver) =
        (cluster.api.clone(), Receiver::scripted(|_| Answer::status(429).header("retry-after", "600")));
    let webhook = api.create_webhook(json!({"url": receiver.url(), "provider": "standard"})).await;
    let mut events = api.publish_all(vec![json!({}); 150]).await;
    api.wait_for(&format!("deliveries/{}", events[149].delivery_id()), json!({"waitingFor": "retryAfter"})).await;
    events.push(api.publish(json!({})).await);
    cluster.restart().await;
    site.catch_up().await;
    let refused = receiver.count();
    assert!(refused <= 4, "{refused} were sent");
    assert!(api.delivery(events[150].delivery_id()).await.time("nextAttemptAt") > clock.now() + minutes(8));
    receiver.now_answer(200);
    assert_eq!(act(&api, &webhook, "test?wait=true", json!({})).await.expect(200)["status"], "succeeded");
    assert_eq!(receiver.count(), refused + 1);

    clock.advance(minutes(10)).await;
    let delivered = api.wait_for_list("deliveries?status=succeeded&livemode=true", 151).await;
    assert_eq!(delivered.iter().filter(|delivery| delivery["attempts"] != 1).count(), refused);
}

#[apply(on_both_databases)]
async fn a_retry_by_hand_or_a_new_url_ends_the_quiet(site: Site) {
    let (server, busy) =
        (site.serve().await, Receiver::scripted(|_| Answer::status(503).header("retry-after", "3600")));
    let (api, willing) = (&server.api, Receiver::answering(200));
    let webhook = api.create_webhook(json!({"url": busy.url(), "provider": "standard"})).await;
    let first = api.publish(json!({})).await;
    api.wait_for_delivery(first.delivery_id(), "retrying", 1).await;
    act(api, &webhook, "retry", json!({})).await.expect(202);
    api.wait_for_delivery(first.delivery_id(), "retrying", 2).await;
    let second = api.publish(json!({})).await;
    assert_eq!(waiting_for(api, &second).await, "retryAfter");
    api.change_webhook(&webhook, json!({"url": willing.url()})).await;
    api.wait_for_delivery(second.delivery_id(), "succeeded", 1).await;
}

#[apply(on_both_databases)]
async fn hurried_attempts_leave_the_whole_schedule(mut site: Site) {
    let clock = site.clock();
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [600, 600]})).await;
    let event = api.publish(json!({})).await;
    let planned = api.wait_for_delivery(event.delivery_id(), "retrying", 1).await["nextAttemptAt"].clone();
    for attempts in 2..=5 {
        act(api, &webhook, "retry", json!({})).await.expect(202);
        assert_eq!(api.wait_for_delivery(event.delivery_id(), "retrying", attempts).await["nextAttemptAt"], planned);
    }
    for (status, attempts) in [("retrying", 6), ("failed", 7)] {
        clock.advance(minutes(10)).await;
        api.wait_for_delivery(event.delivery_id(), status, attempts).await;
    }
}
