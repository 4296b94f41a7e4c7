//! Importing and rotating secrets, and signed test events.

use crate::providers::*;
use crate::support::*;

#[apply(on_both_databases)]
async fn an_imported_secret_gives_the_published_digest(site: Site) {
    let (server, receiver) = (site.serve().await, willing_receiver());
    let secret = "JcyVhjHCvHQwufz+IHXolyqHgEc5MoayBfParl6Guoc=";
    let fields = json!({"provider": "qiwi", "url": receiver.url(), "secret": format!(" {secret}\n")});
    let webhook = server.api.create_webhook(fields).await;
    assert_eq!(server.api.get(&format!("webhooks/{}/secret", webhook.id())).await.expect(200)["secret"], secret);

    let data = merged(payment(), json!({"txnId": "13353941550", "sum": {"amount": 1.0, "currency": 643}}));
    server.api.publish(json!({"data": data})).await;
    receiver.wait_for(1).await[0].json().assert_has(json!({
        "hash": "f05c4e7bdf00620205d47696d77f924bfd3ba4d02b0398ac8a626e737dc27243",
        "hookId": webhook.id(),
        "test": false,
    }));
}

#[tokio::test]
async fn a_secret_in_the_wrong_format_is_refused() {
    let site = Site::sqlite();
    let server = site.serve().await;
    for (provider, hint) in [("qiwi", "Base64"), ("standard", "whsec_")] {
        let wrong = json!({"provider": provider, "secret": "plain-text!"});
        server.api.try_create_webhook(wrong).await.expect_problem(422, hint);

        let webhook = server.api.create_webhook(json!({"provider": provider})).await;
        let rotate = format!("webhooks/{}/secret/rotate", webhook.id());
        server.api.post(&rotate, json!({"secret": "plain-text!"})).await.expect_problem(422, hint);

        let other = server.api.create_webhook(json!({"secret": "plain-text!"})).await;
        let moved = server.api.patch(&format!("webhooks/{}", other.id()), json!({"provider": provider})).await;
        moved.expect_problem(422, hint);
    }
}

/// Rotates, then says whether the old and the new secret hold, at once and after each of `later`.
async fn rotation(api: &Api, clock: &Clock, provider: &str, request: Value, later: &[i64]) -> Vec<[bool; 2]> {
    let (receiver, merchant) = (willing_receiver(), uuid::Uuid::new_v4().to_string());
    let webhook =
        api.create_webhook(json!({"merchantId": merchant, "provider": provider, "url": receiver.url()})).await;
    let rotated = api.post(&format!("webhooks/{}/secret/rotate", webhook.id()), request).await.expect(200);
    let mut holding = Vec::new();
    for (sent, wait) in [0].iter().chain(later).enumerate() {
        clock.advance(minutes(*wait)).await;
        api.publish(json!({"merchantId": merchant, "data": payment()})).await;
        let request = &receiver.wait_for(sent + 1).await[sent];
        holding.push([&webhook, &rotated].map(|owner| is_signed_with(request, provider, owner.text("secret"))));
    }
    holding
}

#[apply(on_both_databases)]
async fn a_rotation_overlaps_as_the_provider_has_room(mut site: Site) {
    let clock = site.clock();
    let server = site.serve().await;
    let (api, old, both, new) = (&server.api, [true, false], [true, true], [false, true]);
    for provider in ["standard", "stripe"] {
        assert_eq!(rotation(api, &clock, provider, json!({}), &[23 * 60, 61]).await, [both, both, new]);
    }
    assert_eq!(rotation(api, &clock, "standard", json!({"overlapSeconds": 0}), &[]).await, [new]);
    assert_eq!(rotation(api, &clock, "sbtcpay", json!({}), &[]).await, [new]);
    assert_eq!(rotation(api, &clock, "cpay", json!({"overlapSeconds": 3600}), &[50, 11]).await, [old, old, new]);
}

#[apply(on_both_databases)]
async fn test_events_are_signed_except_qiwis_empty_one(site: Site) {
    let server = site.serve().await;
    for provider in PROVIDERS {
        let receiver = willing_receiver();
        let fields = json!({"provider": provider, "url": receiver.url(), "timeoutMs": 60_000});
        let webhook = server.api.create_webhook(fields).await;
        let outcome = server.api.post_empty(&format!("webhooks/{}/test?wait=true", webhook.id())).await.expect(200);
        assert_eq!(outcome["status"], "succeeded", "{provider}");
        let request = &receiver.requests()[0];
        assert_eq!(is_signed_with(request, provider, webhook.text("secret")), provider != "qiwi");
        if provider == "qiwi" {
            request.json().assert_has(json!({"test": true, "payment": null, "hash": null, "version": "1.0.0"}));
        }
    }
}
