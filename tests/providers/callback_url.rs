//! `callbackUrl`: another URL for one event.

use super::*;

#[apply(on_both_databases)]
async fn it_replaces_the_url_only_where_the_provider_allows(site: Site) {
    let server = site.serve().await;
    let (cpay, sbtcpay, callback) = (willing_receiver(), willing_receiver(), willing_receiver());
    server.api.create_webhook(json!({"url": sbtcpay.url()})).await;
    let event = Api::event(json!({"callbackUrl": callback.url()}));
    server.api.post("events", &event).await.expect_problem(422, "callbackUrl");

    let webhook = server.api.create_webhook(json!({"provider": "cpay", "url": cpay.url()})).await;
    let redirected = server.api.post("events", &event).await.expect(202);
    let plain = server.api.publish(json!({})).await;
    assert!(is_signed_with(&callback.wait_for(1).await[0], "cpay", webhook.text("secret")));
    tokio::join!(cpay.wait_for(1), sbtcpay.wait_for(2));
    assert_eq!(callback.event_ids(), [redirected.id()]);
    assert_eq!(cpay.event_ids(), [plain.id()]);
}

#[apply(on_both_databases)]
async fn headers_and_credentials_stay_with_the_webhooks_origin(site: Site) {
    let (server, own, other) = (site.serve().await, willing_receiver(), willing_receiver());
    let url = own.url_at("shop:hunter2@127.0.0.1");
    server.api.create_webhook(json!({"provider": "qbitpay", "url": url, "headers": {"X-Token": "hunter2"}})).await;
    let private_headers = |request: &Received| ["authorization", "x-token"].map(|name| request.header(name).is_some());

    server.api.publish(json!({"callbackUrl": format!("{}/order/7", own.url())})).await;
    let same_origin = &own.wait_for(1).await[0];
    assert_eq!((same_origin.uri.path(), private_headers(same_origin)), ("/hook/order/7", [true, true]));

    server.api.publish(json!({"callbackUrl": other.url()})).await;
    assert_eq!(private_headers(&other.wait_for(1).await[0]), [false, false], "another port");
    server.api.publish(json!({"callbackUrl": own.url_at("localhost")})).await;
    assert_eq!(private_headers(&own.wait_for(2).await[1]), [false, false], "another host");
}

#[tokio::test]
async fn it_passes_the_address_guard() {
    let site = Site::sqlite();
    let server = site.payhook("api").without_dev().start().await;
    server.api.create_webhook(json!({"provider": "cpay", "url": "https://shop.example/hook"})).await;
    for (url, hint) in [("https://127.0.0.1/", "--dev"), ("http://shop.example/", "--allow-http"), ("order/7", "URL")] {
        server.api.post("events", Api::event(json!({"callbackUrl": url}))).await.expect_problem(422, hint);
    }
}
