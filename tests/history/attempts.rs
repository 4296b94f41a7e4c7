use crate::support::*;

#[apply(on_both_databases)]
async fn a_request_is_signed_and_its_answer_recorded(site: Site) {
    let server = site.serve().await;
    let receiver = Receiver::scripted(|_| Answer::status(201).body("thanks 谢谢").after(Duration::from_millis(50)));
    let url = format!("{}?shop=1&note=a%20b", receiver.url());
    server.api.create_webhook(json!({"url": url, "secret": "an imported secret"})).await;
    let event = server.api.publish(json!({"data": {"amount": 0.01, "payer": "Иван 🙂"}})).await;

    let request = &receiver.wait_for(1).await[0];
    assert_eq!((request.method.as_str(), request.uri.to_string().as_str()), ("POST", "/hook?shop=1&note=a%20b"));
    assert!(request.is_signed_with("an imported secret"));
    assert_eq!(request.event_id(), event.id());
    assert_eq!(request.header("content-type"), Some("application/json"));
    assert_eq!(request.header("content-length"), Some(request.body.len().to_string().as_str()));
    assert!(request.header("user-agent").unwrap().to_lowercase().contains("payhook"));
    assert_eq!(request.json()["data"], json!({"object": {"amount": 0.01, "payer": "Иван 🙂"}}));

    let delivery = server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    let answer = json!({"responseStatus": 201, "responseBody": "thanks 谢谢", "error": null});
    delivery.assert_has(merged(answer.clone(), json!({"nextAttemptAt": null, "createdAt": event["createdAt"]})));
    let [attempt] = &server.api.attempts(delivery.id()).await[..] else { panic!("not one attempt") };
    attempt
        .assert_has(merged(answer, json!({"number": 1, "errorKind": null, "attemptedAt": delivery["lastAttemptAt"]})));
    assert!(attempt.text("url").starts_with(&receiver.url()) && attempt["durationMs"].as_u64().unwrap() >= 50);
}

#[apply(on_both_databases)]
async fn each_kind_of_failure_is_recorded_with_its_cause(site: Site) {
    let server = site.serve().await;
    let refusing = Receiver::scripted(|_| Answer::status(503).body("down for repairs"));
    let silent = Receiver::behind(&Gate::closed());
    let untrusted = Receiver::over_tls(&Identity::self_signed("localhost"), &[]);
    for (fields, kind, cause) in [
        (json!({"url": refusing.url()}), "status", "503"),
        (json!({"url": silent.url(), "timeoutMs": 300}), "timeout", "300"),
        (json!({"url": format!("http://127.0.0.1:{}/", unused_port())}), "connect", "refused"),
        (json!({"url": "http://nowhere.test/"}), "dns", "nowhere.test"),
        (json!({"url": untrusted.url_at("localhost")}), "tls", "certificate"),
    ] {
        server.api.create_webhook(merged(fields, json!({"merchantId": kind}))).await;
        let event = server.api.publish(json!({"merchantId": kind})).await;
        let delivery = server.api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;
        assert!(delivery.text("error").contains(cause), "{delivery}");
        let answer = match kind {
            "status" => json!({"responseStatus": 503, "responseBody": "down for repairs"}),
            _ => json!({"responseStatus": null, "responseBody": null}),
        };
        delivery.assert_has(answer.clone());
        let attempt = &server.api.attempts(delivery.id()).await[0];
        attempt.assert_has(merged(answer, json!({"errorKind": kind, "error": delivery["error"]})));
    }
}

#[apply(on_both_databases)]
async fn the_next_attempt_goes_to_the_changed_url_and_the_log_keeps_both(mut site: Site) {
    let clock = site.clock();
    let (server, old, new) = (site.serve().await, Receiver::answering(404), Receiver::answering(200));
    let webhook = server.api.create_webhook(json!({"url": old.url()})).await;
    let event = server.api.publish(json!({})).await;
    server.api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;
    server.api.change_webhook(&webhook, json!({"url": new.url()})).await;
    site.catch_up().await;
    clock.advance(minutes(1)).await;

    let delivery = server.api.wait_for_delivery(event.delivery_id(), "succeeded", 2).await;
    delivery.assert_has(json!({"responseStatus": 200, "error": null}));
    let attempts = server.api.attempts(delivery.id()).await;
    assert_eq!([attempts[0].text("url"), attempts[1].text("url")], [new.url(), old.url()]);
}

#[apply(on_both_databases)]
async fn a_success_stays_in_the_log_when_it_is_sent_again_and_goes_with_its_events_data(site: Site) {
    let receiver = Receiver::scripted(|request| Answer::status(200).body(format!("answer {}", request.number)));
    let server = site.serve().await;
    let api = &server.api;
    let (webhook, event) = (api.create_webhook(json!({"url": receiver.url()})).await, api.publish(json!({})).await);
    let first = api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    let before = api.attempts(event.delivery_id()).await;
    act(api, &webhook, "retry", json!({"deliveryId": event.delivery_id()})).await.expect(202);
    let second = api.wait_for_delivery(event.delivery_id(), "succeeded", 2).await;
    second.assert_has(json!({"arrivedAt": first["lastAttemptAt"], "responseBody": "answer 2"}));
    let after = api.list(&format!("deliveries/{}/attempts?limit=1", event.delivery_id())).await;
    assert_eq!((after.len(), &after[0]["responseBody"], &after[1]), (2, &json!("answer 2"), &before[0]));

    api.delete(&format!("events/{}/data", event.id())).await.expect(204);
    let mut sql = site.sql().await;
    for table in ["webhook_deliveries", "delivery_attempts"] {
        let erased = "coalesce(response_body, request_headers, signature) IS NULL";
        assert_eq!(sql.count(&format!("{table} WHERE {erased}")).await, 1, "{table}");
    }
}
