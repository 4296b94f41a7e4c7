use crate::support::*;

#[apply(on_both_databases)]
async fn sigterm_finishes_and_records_what_is_in_flight_and_starts_no_more(mut site: Site) {
    // So long that the second dispatcher gets the work only if the first hands it back.
    site.set("lease-seconds", 600);
    let server = site.payhook("api").start().await;
    for (command, signal) in [("dispatcher", Signal::SIGTERM), ("serve", Signal::SIGTERM), ("serve", Signal::SIGINT)] {
        let gate = Gate::closed();
        let (mut process, receiver) = (site.payhook(command).start().await, Receiver::behind(&gate));
        let merchant = json!({"merchantId": format!("{command}-{signal}")});
        let fields = json!({"url": receiver.url(), "maxConcurrency": 3, "timeoutMs": 60_000});
        let webhook = server.api.create_webhook(merged(fields, merchant.clone())).await;
        let events = server.api.publish_all(vec![merchant; 10]).await;
        receiver.wait_for(3).await;

        process.signal(signal);
        outlast_a_second().await;
        assert_eq!(process.exit_status(), None, "it left with requests in flight");
        gate.open();
        assert!(process.wait().await.success());
        let succeeded = format!("webhooks/{}/deliveries?status=succeeded", webhook.id());
        assert_eq!((server.api.list(&succeeded).await.len(), receiver.count()), (3, 3));

        let mut next = site.payhook("dispatcher").start().await;
        server.api.wait_for_list(&succeeded, 10).await;
        assert_eq!(sorted(receiver.event_ids()), sorted(ids(&events)));
        next.stop().await;
    }
}

#[apply(on_both_databases)]
async fn every_publish_answered_before_sigterm_is_delivered_once(site: Site) {
    let (mut server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = server.api.clone();
    api.create_webhook(json!({"url": receiver.url()})).await;
    let publishers = futures_util::future::join_all((0..8).map(async |_| {
        let mut accepted = Vec::new();
        for _ in 0..10_000 {
            match Reply::try_to(api.json_request("POST", "events", Api::event(json!({})))).await {
                Ok(reply) if reply.status != 503 => accepted.push(reply.expect(202)),
                _ => break,
            }
        }
        accepted
    }));
    let stop = async {
        receiver.wait_for(50).await;
        server.stop().await;
    };
    let accepted = tokio::join!(publishers, stop).0.concat();

    server.restart().await;
    let stored = ids(&api.list("events").await);
    api.wait_for_list("deliveries?status=succeeded", stored.len()).await;
    assert!(ids(&accepted).iter().all(|id| stored.contains(id)));
    assert_eq!(sorted(receiver.event_ids()), sorted(stored));
}
