//! The brand, the providers on offer, who may frame the portal, and the API reference.

use crate::dashboard::Visitor;
use crate::support::*;

#[apply(on_both_databases)]
async fn a_merchant_chooses_only_what_is_offered(mut site: Site) {
    let node = site.set("offered-providers", "cpay").payhook("api").start().await;
    let (api, merchant) = (&node.api, node.api.as_role("manage", Some(MERCHANT)).await);
    assert_eq!(merchant.create_webhook(json!({})).await["provider"], "cpay");
    assert_eq!(merchant.get("providers").await.expect(200).items("data").len(), 1);
    merchant.try_create_webhook(json!({"provider": "stripe"})).await.expect_problem(422, "must be one of: cpay");
    let visitor = Visitor::as_role(api, "manage", Some(MERCHANT)).await;
    assert!(!visitor.read("/webhooks/new").await.contains(r#"name="provider""#));
    let given = api.create_webhook(json!({"provider": "bidali"})).await;
    merchant.change_webhook(&given, json!({"provider": "bidali"})).await;
    merchant.patch(&format!("webhooks/{}", given.id()), json!({"provider": "github"})).await.expect(422);
    api.put("merchants/acme", json!({"defaultProvider": "standard"})).await.expect(200);
    assert_eq!(merchant.create_webhook(json!({})).await["provider"], "standard");
    for url in ["shop.example/hook", "shop.example:8443/hook", "//shop.example/?next=https://a"] {
        merchant.try_create_webhook(json!({"url": url})).await.expect_problem(422, "starts with https://");
    }
}

#[tokio::test]
async fn a_setting_that_cannot_be_honoured_stops_the_start() {
    let site = Site::sqlite();
    for (arguments, cause) in [
        ("--default-provider mine", "--default-provider names `mine`"),
        ("--default-provider qiwi --offered-providers cpay", "among --offered-providers"),
        ("--brand-color teal", "colour in hex"),
        ("--brand-logo hosts", "PNG"),
        ("--frame-origins *", "not an origin"),
        ("--frame-origins https://a.example;script-src", "not an origin"),
        ("--smtp-url smtp://127.0.0.1", "--mail-from"),
        ("--smtp-url http://127.0.0.1 --mail-from a@pay.example", "another scheme"),
        ("--smtp-url smtp://127.0.0.1 --mail-from nobody", "--mail-from must be an address"),
    ] {
        site.payhook(&format!("api {arguments}")).run().await.failed_with(cause);
    }
}

#[tokio::test]
async fn only_a_merchants_pages_can_be_framed_and_they_name_only_the_platform() {
    let mut site = Site::sqlite();
    site.set("frame-origins", "https://pay.example/, https://*.pay.example").set("brand-name", "Acme Pay");
    let node = site.payhook("api").start().await;
    let webhook = node.api.create_webhook(json!({})).await;
    let merchant = Visitor::as_role(&node.api, "manage", Some(MERCHANT)).await;
    for page in
        ["", "/webhooks/new", &format!("/webhooks/{}", webhook.id()), "/audit", "/event-types", "/nowhere", "/sign-in"]
    {
        let reply = merchant.get(page).await;
        assert!(
            reply
                .header("content-security-policy")
                .unwrap()
                .ends_with("frame-ancestors https://pay.example https://*.pay.example")
        );
        assert!(
            reply.header("x-frame-options").is_none() && !reply.text.to_lowercase().contains("payhook"),
            "{page}: {}",
            reply.text
        );
    }
    assert_eq!(Visitor::with_key(&node.api, ADMIN_KEY).await.get("").await.header("x-frame-options"), Some("DENY"));
    node.api
        .post("portal-links", json!({"merchantId": MERCHANT, "returnUrl": "javascript:alert(1)"}))
        .await
        .expect_problem(422, "returnUrl");
}

#[tokio::test]
async fn the_reference_has_every_route_and_the_root_leads_to_the_dashboard() {
    let site = Site::sqlite();
    let node = site.payhook("api").start().await;
    let api = node.api.without_key();
    let (document, page) = (api.get("/openapi.json").await.expect(200), api.get("/docs").await.text);
    for operation in
        document["paths"].as_object().unwrap().values().flat_map(|methods| methods.as_object().unwrap().values())
    {
        assert!(page.contains(&format!(r#"id="{}""#, operation.text("operationId"))), "{operation}");
    }
    assert!(page.contains("<code>orderingKey</code>") && !page.contains(r#"src="http"#));
    assert_eq!(api.get("/").await.header("location"), Some("/dashboard"));
}
