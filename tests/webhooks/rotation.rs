use crate::dashboard::Visitor;
use crate::support::*;

/// The request for a new event, and what its attempt says of the secret.
async fn next_request(api: &Api, receiver: &Receiver) -> (Received, Value) {
    let event = api.publish(json!({})).await;
    api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    (receiver.requests().pop().unwrap(), api.attempts(event.delivery_id()).await[0]["signedWith"].clone())
}

#[apply(on_both_databases)]
async fn the_deployed_secret_signs_until_its_overlap_ends(mut site: Site) {
    let clock = site.clock();
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "secret": "deployed"})).await;
    for (minutes_later, rotation, signer, shown) in [
        (0, json!({"secret": "lost", "overlapSeconds": 3600}), "deployed", "previous"),
        (10, json!({"secret": "second", "overlapSeconds": 3600}), "deployed", "previous"),
        (10, json!({"secret": "third"}), "deployed", "previous"),
        (41, json!({"secret": "third"}), "third", "current"),
        (0, json!({"secret": "fourth", "overlapSeconds": 3600}), "third", "previous"),
        (0, json!({"secret": "fourth", "overlapSeconds": 0}), "fourth", "current"),
    ] {
        clock.advance(minutes(minutes_later)).await;
        act(api, &webhook, "secret/rotate", rotation.clone()).await.expect(200);
        let (request, said) = next_request(api, &receiver).await;
        assert!(request.is_signed_with(signer) && said == shown, "after {rotation}: {said}");
    }
}

#[tokio::test]
async fn where_there_is_room_every_secret_in_its_overlap_signs() {
    let site = Site::sqlite();
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let webhook = server.api.create_webhook(json!({"url": receiver.url(), "provider": "standard"})).await;
    for _ in 0..2 {
        act(&server.api, &webhook, "secret/rotate", json!({})).await.expect(200);
    }
    let (request, said) = next_request(&server.api, &receiver).await;
    assert!(crate::providers::is_signed_with(&request, "standard", webhook.text("secret")));
    assert_eq!((request.header("webhook-signature").unwrap().split(' ').count(), said), (3, json!("both")));
}

#[tokio::test]
async fn the_dashboards_rotation_starts_on_the_providers_default_and_says_who_signs() {
    let site = Site::sqlite();
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let page = format!("/webhooks/{}", api.create_webhook(json!({"url": receiver.url()})).await.id());
    let visitor = Visitor::with_key(api, ADMIN_KEY).await;
    let form = visitor.read(&page).await;
    let first_choice = form.split_once(r#"name="overlapSeconds""#).unwrap().1.split("<option").nth(1).unwrap();
    assert!(first_choice.contains("Not at all"), "{first_choice}");
    visitor.post(&page, &[("do", "rotate"), ("overlapSeconds", ""), ("secret", "new")]).await.expect(303);
    assert!(next_request(api, &receiver).await.0.is_signed_with("new"));

    visitor.post(&page, &[("do", "rotate"), ("overlapSeconds", "3600")]).await.expect(303);
    assert!(visitor.read(&page).await.contains("An earlier secret alone signs now"));
    next_request(api, &receiver).await;
    let latest = format!("/deliveries/{}", api.list("deliveries").await[0].id());
    assert!(visitor.read(&latest).await.contains("Signed with the old secret alone"));
}
