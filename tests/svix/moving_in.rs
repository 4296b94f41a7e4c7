//! What Svix's users send beyond the usual.

use super::*;

#[apply(on_both_databases)]
async fn a_raw_payload_arrives_with_both_sets_of_headers(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    application(api, "shop", &receiver.url()).await;
    let channels = Vec::from_iter((0..10).map(|number| format!("+{number}")));
    send(
        api,
        "shop",
        json!({"payload": {}, "transformationsParams": {"rawPayload": r#"{"amount":12.50}"#}, "channels": channels}),
    )
    .await;
    let request = receiver.wait_for(1).await.remove(0);
    assert_eq!(request.text(), r#"{"amount":12.50}"#);
    for part in ["id", "timestamp", "signature"] {
        assert_eq!(
            request.header(&format!("webhook-{part}")).unwrap(),
            request.header(&format!("svix-{part}")).unwrap()
        );
    }
    let xml = json!({"eventType": "a", "payload": {}, "transformationsParams": {"rawPayload": "<a/>"}});
    assert!(api.post("app/shop/msg", xml).await.expect(422).to_string().contains("JSON object"));
    let asymmetric = json!({"url": receiver.url(), "secret": "whsk_AAAA"});
    assert!(api.post("app/shop/endpoint", asymmetric).await.expect(422).to_string().contains("Ed25519"));
}

#[apply(on_both_databases)]
async fn expiring_ends_the_named_sessions_of_one_application(site: Site) {
    let server = site.payhook("api").start().await;
    let (api, mut holders) = (&server.api, Vec::new());
    for (app, user) in [("a", "one"), ("a", "two"), ("b", "one")] {
        let access = json!({"application": {"name": app, "uid": app}, "sessionId": user});
        holders.push((
            app,
            api.with_key(api.post(&format!("auth/app-portal-access/{app}"), access).await.expect(200).text("token")),
        ));
    }
    for (body, statuses) in [
        (json!({"expiry": 3600}), [200; 3]),
        (json!({"sessionIds": ["one"]}), [401, 200, 200]),
        (json!({}), [401, 401, 200]),
    ] {
        api.post("auth/app/a/expire-all", body).await.expect(204);
        for ((app, holder), status) in holders.iter().zip(statuses) {
            holder.get(&format!("app/{app}")).await.expect(status);
        }
    }
    holders[2].1.post("auth/app/b/expire-all", "{}").await.expect(403);
}
