//! Who may call each operation.

use super::*;

/// The least role that may, of those on its way up: `read`, `support`, `manage`, `admin`. Deletions come last.
pub const OPERATIONS: [(&str, &str, &str); 41] = [
    ("GET", "health", "anyone"),
    ("GET", "health/ping", "anyone"),
    ("GET", "event-type", "any key"),
    ("GET", "event-type/{name}", "any key"),
    ("POST", "event-type", "admin"),
    ("PUT", "event-type/{name}", "admin"),
    ("PATCH", "event-type/{name}", "admin"),
    ("DELETE", "event-type/{name}", "admin"),
    ("POST", "auth/app-portal-access/{app}", "admin"),
    ("POST", "auth/logout", "portal token"),
    ("GET", "app", "read"),
    ("POST", "app", "admin"),
    ("GET", "app/{app}", "read"),
    ("PUT", "app/{app}", "admin"),
    ("PATCH", "app/{app}", "admin"),
    ("GET", "app/{app}/msg", "read"),
    ("POST", "app/{app}/msg", "publish"),
    ("GET", "app/{app}/msg/{msg}", "read"),
    ("GET", "app/{app}/msg/{msg}/endpoint", "read"),
    ("GET", "app/{app}/msg/{msg}/attempt/{attempt}", "read"),
    ("GET", "app/{app}/attempt/msg/{msg}", "read"),
    ("GET", "app/{app}/attempt/endpoint/{endpoint}", "read"),
    ("POST", "app/{app}/msg/{msg}/endpoint/{endpoint}/resend", "support"),
    ("GET", "app/{app}/endpoint", "read"),
    ("POST", "app/{app}/endpoint", "manage"),
    ("GET", "app/{app}/endpoint/{endpoint}", "read"),
    ("PUT", "app/{app}/endpoint/{endpoint}", "manage"),
    ("PATCH", "app/{app}/endpoint/{endpoint}", "manage"),
    ("GET", "app/{app}/endpoint/{endpoint}/msg", "read"),
    ("GET", "app/{app}/endpoint/{endpoint}/stats", "read"),
    ("GET", "app/{app}/endpoint/{endpoint}/headers", "read"),
    ("PUT", "app/{app}/endpoint/{endpoint}/headers", "manage"),
    ("PATCH", "app/{app}/endpoint/{endpoint}/headers", "manage"),
    ("GET", "app/{app}/endpoint/{endpoint}/secret", "manage"),
    ("POST", "app/{app}/endpoint/{endpoint}/secret/rotate", "manage"),
    ("POST", "app/{app}/endpoint/{endpoint}/recover", "support"),
    ("POST", "app/{app}/endpoint/{endpoint}/send-example", "support"),
    ("DELETE", "app/{app}/msg/{msg}/attempt/{attempt}/content", "admin"),
    ("DELETE", "app/{app}/msg/{msg}/content", "admin"),
    ("DELETE", "app/{app}/endpoint/{endpoint}", "manage"),
    ("DELETE", "app/{app}", "admin"),
];

#[apply(on_both_databases)]
async fn each_operation_needs_its_role_and_its_own_application(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let endpoint = application(api, "own", &receiver.url()).await;
    application(api, "other", &receiver.url()).await;
    api.post("event-type", json!({"name": "invoice.paid", "description": ""})).await.expect(201);
    let message = send(api, "own", json!({})).await;
    let attempt = wait_for_items(api, &format!("app/own/attempt/msg/{}", message.id()), 1).await.remove(0);
    let body = json!({
        "name": "new", "description": "", "url": receiver.url(), "headers": {}, "since": "2020-01-01T00:00:00Z",
        "eventType": "invoice.paid", "payload": {},
    });
    let (roles, mut keys) = (["read", "support", "manage", "publish"], Vec::new());
    for role in roles {
        let (own, other) = (api.as_role(role, Some("own")).await, api.as_role(role, Some("other")).await);
        keys.push((role, own, other, api.in_mode("test", role, Some("own")).await));
    }
    for (method, route, least) in OPERATIONS {
        let path = route.replace("{msg}", message.id()).replace("{endpoint}", endpoint.id());
        let path = path.replace("{attempt}", attempt.id()).replace("{name}", "invoice.paid");
        let status = async |api: &Api, application: &str| {
            Reply::to(api.json_request(method, &path.replace("{app}", application), &body)).await.status
        };
        let what = format!("{method} {route}");
        assert_eq!(status(&api.without_key(), "own").await, if least == "anyone" { 204 } else { 401 }, "{what}");
        let rank = |role: &str| roles[..3].iter().position(|known| *known == role);
        let may = |role: &str| {
            least.starts_with("any") || role == least || rank(least).is_some_and(|least| rank(role) >= Some(least))
        };
        let names_data = route.contains("{msg}") || route.contains("{endpoint}");
        for (role, own, other, tester) in &keys {
            if !may(role) {
                assert_eq!(status(own, "own").await, 403, "{what} as {role}");
            } else if route.contains("{app}") {
                assert_eq!(status(other, "own").await, 404, "{what} as another's {role}");
            }
            // A PUT would make an endpoint of their own with that name.
            if may(role) && names_data && (method, route) != ("PUT", "app/{app}/endpoint/{endpoint}") {
                assert_eq!(status(other, "other").await, 404, "{what} under another application, as {role}");
                assert_eq!(status(tester, "own").await, 404, "{what} with a test key of {role}");
            }
        }
        if least != "portal token" {
            let least = keys.iter().find(|(role, ..)| may(role)).map_or(api, |(_, own, ..)| own);
            assert_eq!(status(least, "own").await / 100, 2, "{what}");
        }
    }
    assert_eq!(ids(keys[0].2.get("app").await.expect(200).items("data")), ["other"]);
}

#[apply(on_both_databases)]
async fn a_portal_token_allows_no_more_than_was_asked(site: Site) {
    let server = site.serve().await;
    let api = &server.api;
    application(api, "own", "http://127.0.0.1:1/").await;
    application(api, "other", "http://127.0.0.1:1/").await;
    let grant = async |fields: Value| api.post("auth/app-portal-access/own", fields).await;
    let reader = api.with_key(grant(json!({"readOnly": true})).await.expect(200).text("token"));
    reader.get("app/own/endpoint/main.1").await.expect(200);
    reader.get("app/own/endpoint/main.1/secret").await.expect(403);
    reader.get("app/other").await.expect(404);
    grant(json!({"capabilities": ["ViewBase", "ManageEndpoint"]})).await.expect(422);
    reader.post_empty("auth/logout").await.expect(204);
    reader.get("app/own").await.expect(401);
    api.post_empty("auth/logout").await.expect(403);
}
