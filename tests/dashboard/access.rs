//! Sessions, portal links, forged forms and roles.

use super::*;

async fn follow(api: &Api, link: &Value) -> Reply {
    let (_, path) = link.text("url").split_once("/dashboard").unwrap();
    api.without_key().get(&format!("/dashboard{path}")).await
}

#[apply(on_both_databases)]
async fn erasing_a_merchant_ends_its_portal_links_and_sessions(site: Site) {
    let server = site.serve().await;
    let api = &server.api;
    api.publish(json!({})).await;
    let link = api.post("portal-links", json!({"merchantId": MERCHANT})).await.expect(201);
    let other_link = api.post("portal-links", json!({"merchantId": "other"})).await.expect(201);
    let erased = Visitor::from_sign_in(api, follow(api, &link).await);
    let other = Visitor::from_sign_in(api, follow(api, &other_link).await);
    assert!(erased.is_signed_in().await);

    api.delete(&format!("merchants/{MERCHANT}")).await.expect(202);
    assert!(!erased.is_signed_in().await && other.is_signed_in().await);
    assert_eq!(follow(api, &link).await.header("set-cookie"), None);
}

#[apply(on_both_databases)]
async fn a_session_ends_with_its_key_its_time_or_signing_out(mut site: Site) {
    let clock = site.clock();
    let server = site.serve().await;
    let key = server.api.post("keys", json!({"role": "admin"})).await.expect(201);
    let link = server.api.with_key(key.text("key")).post("portal-links", json!({"merchantId": MERCHANT})).await;
    let by_link = Visitor::from_sign_in(&server.api, follow(&server.api, &link.expect(201)).await);
    let by_key = Visitor::with_key(&server.api, key.text("key")).await;
    let (leaving, staying) =
        (Visitor::with_key(&server.api, ADMIN_KEY).await, Visitor::with_key(&server.api, ADMIN_KEY).await);
    assert!(by_link.is_signed_in().await && by_key.is_signed_in().await);

    server.api.delete(&format!("keys/{}", key.id())).await.expect(204);
    leaving.post("/sign-out", &[]).await.expect(303);
    for visitor in [&by_link, &by_key, &leaving] {
        assert_eq!(visitor.get("").await.header("location"), Some("/dashboard/sign-in"));
    }
    assert!(staying.is_signed_in().await);
    clock.advance(minutes(12 * 60)).await;
    assert!(!staying.is_signed_in().await);
}

#[apply(on_both_databases)]
async fn a_portal_link_is_for_one_merchant_and_expires(mut site: Site) {
    let clock = site.clock();
    let server = site.set("public-url", "https://hooks.example.com/").serve().await;
    let (own, other) =
        (server.api.create_webhook(json!({})).await, server.api.create_webhook(json!({"merchantId": "other"})).await);
    let wanted = json!({"merchantId": MERCHANT, "role": "read", "expiresInSeconds": 60});
    let link = server.api.post("portal-links", wanted).await.expect(201);
    assert!(link.text("url").starts_with("https://hooks.example.com/dashboard/portal?token="), "{link}");

    let reply = follow(&server.api, &link).await;
    for attribute in ["HttpOnly", "SameSite=Lax", "Secure", "Path=/dashboard"] {
        assert!(reply.header("set-cookie").unwrap().contains(attribute), "{reply:?}");
    }
    let visitor = Visitor::from_sign_in(&server.api, reply);
    let listed = visitor.read("/webhooks").await;
    assert!(listed.contains(own.id()) && !listed.contains(other.id()));
    visitor.get("/webhooks/new").await.expect(403);

    clock.advance(seconds(60)).await;
    let late = follow(&server.api, &link).await;
    assert!(late.status == 401 && late.text.contains("link has expired") && late.header("set-cookie").is_none());
    let admin_link = json!({"merchantId": MERCHANT, "role": "admin"});
    server.api.post("portal-links", admin_link).await.expect_problem(422, "role");
}

#[tokio::test]
async fn a_form_from_elsewhere_changes_nothing() {
    let site = Site::sqlite();
    let server = site.serve().await;
    let page = format!("/webhooks/{}", server.api.create_webhook(json!({})).await.id());
    let (visitor, stranger) =
        (Visitor::with_key(&server.api, ADMIN_KEY).await, Visitor::with_key(&server.api, ADMIN_KEY).await);
    let (own, foreign) = (visitor.csrf_token().await, stranger.csrf_token().await);
    for (token, header, value) in [
        ("", "sec-fetch-site", "same-origin"),
        (&foreign, "sec-fetch-site", "same-origin"),
        (&own, "sec-fetch-site", "cross-site"),
        (&own, "sec-fetch-site", "same-site"),
        (&own, "origin", "https://elsewhere.example"),
    ] {
        let request = visitor.request("POST", &page).header(header, value);
        Reply::to(request.body(form(&[("do", "delete"), ("csrf", token)]))).await.expect(403);
    }
    let reply = visitor.get(&page).await;
    reply.expect(200);
    let policy = reply.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"), "{policy}");

    let sign_in = || server.api.without_key().request("POST", "/dashboard/sign-in");
    let body = form(&[("key", ADMIN_KEY), ("next", "//elsewhere.example/dashboard/")]);
    Reply::to(sign_in().header("sec-fetch-site", "cross-site").body(body.clone())).await.expect(403);
    assert_eq!(Reply::to(sign_in().body(body)).await.header("location"), Some("/dashboard"));
}

#[apply(on_both_databases)]
async fn a_role_sees_and_does_what_it_may_through_the_api(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let webhook = server.api.create_webhook(json!({"url": receiver.url()})).await;
    let event = server.api.publish(json!({})).await;
    server.api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;
    let key = server.api.post("keys", json!({"role": "publish"})).await.expect(201);
    let (hook, delivery) = (format!("/webhooks/{}", webhook.id()), format!("/deliveries/{}", event.delivery_id()));

    let visitors = [
        Visitor::as_role(&server.api, "read", Some(MERCHANT)).await,
        Visitor::as_role(&server.api, "read", None).await,
        Visitor::as_role(&server.api, "manage", Some("other")).await,
    ];
    let gets = [
        (hook.clone(), [200, 200, 404]),
        (format!("{hook}?secret=shown"), [403, 403, 404]),
        (format!("{hook}/edit"), [403, 403, 404]),
        (delivery.clone(), [200, 200, 404]),
        (format!("/events/{}", event.id()), [200, 200, 404]),
        (format!("/deliveries.csv?merchantId={MERCHANT}"), [200, 200, 403]),
        (format!("?merchantId={MERCHANT}"), [200, 200, 403]),
        ("/merchants".to_owned(), [403, 200, 403]),
        ("/keys".to_owned(), [403, 403, 403]),
    ];
    let posts = [
        (hook.clone(), [403, 403, 404]),
        (format!("{hook}/edit"), [403, 403, 404]),
        (format!("{delivery}/retry"), [403, 403, 404]),
        (format!("{delivery}/cancel"), [403, 403, 404]),
        ("/webhooks/new".to_owned(), [403, 403, 403]),
        ("/keys".to_owned(), [403, 403, 403]),
        (format!("/keys/{}/revoke", key.id()), [403, 403, 403]),
    ];
    let url = receiver.url();
    let fields = [("do", "delete"), ("role", "read"), ("merchantId", MERCHANT), ("url", &url), ("events", "*")];
    let signature = receiver.requests()[0].header("x-sbtcpay-signature").unwrap()["sha256=".len()..].to_owned();
    for (index, visitor) in visitors.iter().enumerate() {
        for (page, statuses) in &gets {
            let reply = visitor.get(page).await;
            assert_eq!(reply.status, statuses[index], "visitor {index} got {page}");
            assert!(!reply.text.contains(webhook.text("secret")) && !reply.text.contains(&signature), "{page}");
        }
        for (page, statuses) in &posts {
            assert_eq!(visitor.post(page, &fields).await.status, statuses[index], "visitor {index} posted {page}");
        }
    }
    for list in ["", "/webhooks", "/deliveries", "/deliveries.csv", "/events"] {
        let page = visitors[2].read(list).await;
        assert!(!page.contains(webhook.id()) && !page.contains(event.id()), "{list}");
    }
    let as_publisher = server.api.without_key().request("POST", "/dashboard/sign-in");
    Reply::to(as_publisher.body(form(&[("key", key.text("key"))]))).await.expect(403);
}

#[apply(on_both_databases)]
async fn revoking_the_last_admin_key_comes_with_the_way_back_in(site: Site) {
    let mut first = site.payhook("api").start().await;
    let key = first.api.post("keys", json!({"role": "admin"})).await.expect(201);
    first.stop().await;
    let node = site.payhook("api").unset("admin-key").start().await;
    let visitor = Visitor::with_key(&node.api, key.text("key")).await;
    assert!(visitor.read("/keys").await.contains("This is the last admin key"));
    let page = visitor.post("/keys/revoke", &[("key", key.text("key"))]).await.text;
    assert!(
        page.contains("the last admin key") && page.contains("payhook keys create") && !visitor.is_signed_in().await
    );
}
