//! Every route of the OpenAPI document against every kind of caller. A new route fails here until it has a row.

/// Who may call a route.
#[derive(Clone, Copy, PartialEq)]
enum Needs {
    Nothing,
    AnyKey,
    Publish,
    Read,
    Resend,
    Manage,
    ReadAll,
    Monitor,
    Admin,
}

/// What a merchant's key gets when the request is about another merchant.
#[derive(Clone, Copy)]
enum Stranger {
    /// The request names the merchant.
    Forbidden,
    /// The request names one of its resources.
    NotFound,
    /// The route answers about the caller's own merchant, or about none.
    SeesOnlyItsOwn,
}

use std::collections::BTreeSet;

use Needs::*;
use Stranger::*;

use crate::api::openapi::operations;
use crate::shapes::save_version;
use crate::support::*;

/// The route as the document has it, what follows it in a valid request (a query, or a body), and its rules.
/// `MERCHANT` stands for the owner's id; `{id}` is filled in by the kind of resource.
const ROUTES: &[(&str, &str, Needs, Stranger)] = &[
    ("GET /healthz", "", Nothing, SeesOnlyItsOwn),
    ("GET /readyz", "", Nothing, SeesOnlyItsOwn),
    ("GET /openapi.json", "", Nothing, SeesOnlyItsOwn),
    ("POST /api/v1/events", r#"{"merchantId":"MERCHANT","type":"t","data":{}}"#, Publish, Forbidden),
    ("POST /api/v1/events/batch", r#"{"events":[{"merchantId":"MERCHANT","type":"t","data":{}}]}"#, Publish, Forbidden),
    ("GET /api/v1/events", "", Read, SeesOnlyItsOwn),
    ("GET /api/v1/events", "?merchantId=MERCHANT", Read, Forbidden),
    ("GET /api/v1/events", "?id=EVENT", Read, SeesOnlyItsOwn),
    ("GET /api/v1/events/{id}", "", Read, NotFound),
    ("GET /api/v1/events/{id}", "?merchantId=MERCHANT", Read, Forbidden),
    (
        "POST /api/v1/webhooks",
        r#"{"merchantId":"MERCHANT","url":"http://127.0.0.1:1","events":["*"]}"#,
        Manage,
        Forbidden,
    ),
    ("GET /api/v1/webhooks/merchant/{merchantId}", "", Read, Forbidden),
    ("GET /api/v1/webhooks/{id}", "", Read, NotFound),
    ("PATCH /api/v1/webhooks/{id}", r#"{"description":"changed"}"#, Manage, NotFound),
    ("DELETE /api/v1/webhooks/{id}", "", Manage, NotFound),
    ("GET /api/v1/webhooks/{id}/deliveries", "", Read, NotFound),
    ("POST /api/v1/webhooks/{id}/retry", "", Resend, NotFound),
    ("POST /api/v1/webhooks/{id}/replay", r#"{"since":"2020-01-01T00:00:00Z"}"#, Resend, NotFound),
    ("POST /api/v1/webhooks/{id}/test", "", Resend, NotFound),
    ("GET /api/v1/webhooks/{id}/secret", "", Manage, NotFound),
    ("POST /api/v1/webhooks/{id}/secret/rotate", "", Manage, NotFound),
    ("GET /api/v1/deliveries", "", Read, SeesOnlyItsOwn),
    ("GET /api/v1/deliveries", "?merchantId=MERCHANT", Read, Forbidden),
    ("GET /api/v1/deliveries", "?webhookId=WEBHOOK", Read, NotFound),
    ("GET /api/v1/deliveries", "?eventId=EVENT", Read, SeesOnlyItsOwn),
    ("GET /api/v1/deliveries", "?eventType=paid&status=pending", Read, SeesOnlyItsOwn),
    ("GET /api/v1/deliveries/{id}", "", Read, NotFound),
    ("GET /api/v1/deliveries/{id}/attempts", "", Read, NotFound),
    ("GET /api/v1/deliveries/{id}/attempts/{number}/request", "", Read, NotFound),
    ("POST /api/v1/event-types/import", r#"{"webhooks":{"t":{}}}"#, Admin, Forbidden),
    ("POST /api/v1/deliveries/{id}/cancel", "", Resend, NotFound),
    ("GET /api/v1/stats", "?merchantId=MERCHANT", Read, Forbidden),
    ("GET /api/v1/stats", "?webhookId=WEBHOOK", Read, NotFound),
    ("GET /api/v1/providers", "", Read, SeesOnlyItsOwn),
    ("GET /api/v1/egress", "", Read, SeesOnlyItsOwn),
    ("GET /api/v1/events/test", "?merchantId=MERCHANT", Manage, Forbidden),
    (
        "PUT /payment-notifier/v1/hooks",
        "?merchantId=MERCHANT&hookType=1&txnType=2&param=http://[::1]",
        Manage,
        Forbidden,
    ),
    ("GET /payment-notifier/v1/hooks/active", "?merchantId=MERCHANT", Read, Forbidden),
    ("GET /payment-notifier/v1/hooks/test", "?merchantId=MERCHANT", Resend, Forbidden),
    ("DELETE /payment-notifier/v1/hooks/{hookId}", "", Manage, NotFound),
    ("GET /payment-notifier/v1/hooks/{hookId}/key", "", Manage, NotFound),
    ("POST /payment-notifier/v1/hooks/{hookId}/newkey", "", Manage, NotFound),
    ("GET /api/v1/merchants", "", ReadAll, Forbidden),
    ("GET /api/v1/merchants/{id}", "", Read, Forbidden),
    ("PUT /api/v1/merchants/{id}", r#"{"alertEmails":["dev@shop.example"]}"#, Manage, Forbidden),
    ("GET /api/v1/event-types", "", AnyKey, SeesOnlyItsOwn),
    ("GET /api/v1/event-types/{name}", "", AnyKey, SeesOnlyItsOwn),
    ("PUT /api/v1/event-types/{name}", r#"{"description":"changed"}"#, Admin, Forbidden),
    ("DELETE /api/v1/event-types/{name}", "", Admin, Forbidden),
    ("DELETE /api/v1/merchants/{id}", "", Admin, Forbidden),
    ("POST /api/v1/portal-links", r#"{"merchantId":"MERCHANT"}"#, Admin, Forbidden),
    ("GET /metrics", "", Monitor, Forbidden),
    ("GET /api/v1/outbox/rejected", "", ReadAll, Forbidden),
    ("POST /api/v1/keys", r#"{"role":"read","merchantId":"MERCHANT"}"#, Admin, Forbidden),
    ("GET /api/v1/keys", "", Admin, Forbidden),
    ("POST /api/v1/signing-keys", r#"{"name":"new-MERCHANT","algorithm":"p256"}"#, Admin, Forbidden),
    ("GET /api/v1/signing-keys", "", Admin, Forbidden),
    ("POST /api/v1/signing-keys/{id}/rotate", "", Admin, Forbidden),
    ("DELETE /api/v1/signing-keys/{id}", "", Admin, Forbidden),
    ("GET /.well-known/jwks.json", "", Nothing, SeesOnlyItsOwn),
    ("GET /.well-known/jwks-test.json", "", Nothing, SeesOnlyItsOwn),
    ("GET /api/v1/events", "?reference=order-1", Read, SeesOnlyItsOwn),
    ("GET /api/v1/deliveries", "?reference=order-1", Read, SeesOnlyItsOwn),
    ("GET /api/v1/events/{id}/routing", "", Read, NotFound),
    ("DELETE /api/v1/events/{id}/data", "", Admin, Forbidden),
    ("GET /api/v1/webhooks", "", Read, SeesOnlyItsOwn),
    ("GET /api/v1/webhooks", "?merchantId=MERCHANT", Read, Forbidden),
    (
        "POST /api/v1/jobs",
        r#"{"action":"retry","since":"2020-01-01T00:00:00Z","merchantId":"MERCHANT"}"#,
        Resend,
        Forbidden,
    ),
    (
        "POST /api/v1/jobs",
        r#"{"action":"cancel","since":"2020-01-01T00:00:00Z","webhookId":"WEBHOOK"}"#,
        Resend,
        NotFound,
    ),
    ("GET /api/v1/jobs", "", Read, SeesOnlyItsOwn),
    ("GET /api/v1/jobs/{id}", "", Read, NotFound),
    ("DELETE /api/v1/jobs/{id}", "", Resend, NotFound),
    ("GET /api/v1/sending", "", Admin, Forbidden),
    ("PUT /api/v1/sending", r#"{"paused":false}"#, Admin, Forbidden),
    ("GET /api/v1/audit", "", Read, SeesOnlyItsOwn),
    ("GET /api/v1/audit", "?targetId=WEBHOOK", Read, SeesOnlyItsOwn),
    ("GET /api/v1/audit", "?merchantId=MERCHANT", Read, Forbidden),
    ("GET /api/v1/api-versions", "", Read, SeesOnlyItsOwn),
    ("GET /api/v1/api-versions/{name}", "", Read, SeesOnlyItsOwn),
    ("PUT /api/v1/api-versions/{name}", r#"{"script":"function transform() { return {} }"}"#, Admin, Forbidden),
    ("DELETE /api/v1/api-versions/{name}", "", Admin, Forbidden),
    ("POST /api/v1/webhooks/{id}/preview", "", Resend, NotFound),
    ("POST /api/v1/webhooks/{id}/receive", "", Manage, NotFound),
    ("POST /api/v1/webhooks/{id}/ack", r#"{"results":[]}"#, Manage, NotFound),
    ("GET /api/v1/outbox/rejected/{id}", "", ReadAll, Forbidden),
    ("POST /api/v1/outbox/rejected/{id}/publish", "", Admin, Forbidden),
    ("DELETE /api/v1/outbox/rejected/{id}", "", Admin, Forbidden),
    ("POST /api/v1/keys/revoke", r#"{"key":"KEY"}"#, Admin, Forbidden),
    ("DELETE /api/v1/keys/{id}", "", Admin, Forbidden),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Of {
    All,
    Owner,
    Rival,
}

/// Each role with each reach that a key can have.
const KEYS: [(&str, Of); 13] = [
    ("metrics", Of::All),
    ("support", Of::All),
    ("support", Of::Owner),
    ("support", Of::Rival),
    ("admin", Of::All),
    ("publish", Of::All),
    ("read", Of::All),
    ("publish", Of::Owner),
    ("manage", Of::Owner),
    ("read", Of::Owner),
    ("publish", Of::Rival),
    ("manage", Of::Rival),
    ("read", Of::Rival),
];

/// The status of the refusal, or `None` if the key is let in.
fn refusal(needs: Needs, stranger: Stranger, (role, of): (&str, Of)) -> Option<u16> {
    let role_fits = match needs {
        Nothing => true,
        _ if role == "metrics" => needs == Monitor,
        AnyKey => true,
        Publish => matches!(role, "admin" | "publish"),
        Read => role != "publish",
        Resend => matches!(role, "admin" | "manage" | "support"),
        Manage => matches!(role, "admin" | "manage"),
        ReadAll | Monitor => role != "publish" && of == Of::All,
        Admin => role == "admin",
    };
    match (role_fits, of, stranger) {
        (false, ..) | (_, Of::Rival, Forbidden) => Some(403),
        (_, Of::Rival, NotFound) => Some(404),
        _ => None,
    }
}

/// A new merchant with one of everything, since a request that is let in may change or delete it.
struct Owner {
    id: String,
    webhook: Value,
    event: Value,
    key: Value,
    job: Value,
}

impl Owner {
    async fn create(admin: &Api, route: &str) -> Self {
        let provider = if route.contains("/hooks/") { "qiwi" } else { "qbitpay" };
        let id = format!("owner-{}", uuid::Uuid::new_v4());
        let url =
            if route.ends_with("/receive") || route.ends_with("/ack") { "pull:" } else { "http://127.0.0.1:1/hook" };
        let webhook = admin.create_webhook(json!({"merchantId": id, "provider": provider, "url": url})).await;
        let event = admin.publish(json!({"merchantId": id, "type": "paid", "references": ["order-1"]})).await;
        let key = admin.post("keys", json!({"role": "read", "merchantId": id})).await.expect(201);
        if route.contains("signing-keys/") {
            admin.post("signing-keys", json!({"name": id, "algorithm": "p256"})).await.expect(201);
        }
        if route.contains("event-types/") {
            admin.put(&format!("event-types/of-{}", key.id()), json!({"description": ""})).await.expect(200);
        }
        if route.contains("api-versions/") {
            save_version(admin, &format!("of-{}", key.id()), "return null").await;
        }
        let job = match route.contains("/jobs") {
            true => admin
                .post("jobs", json!({"action": "resend", "since": "2020-01-01T00:00:00Z", "merchantId": id}))
                .await
                .expect(202),
            false => Value::Null,
        };
        Self { id, webhook, event, key, job }
    }

    async fn is_asked_for(&self, caller: &Api, route: &str, rest: &str) -> Reply {
        let (method, path) = route.split_once(' ').unwrap();
        let id = match path.split('/').nth(3) {
            Some("events") => self.event.id(),
            Some("deliveries") => self.event.delivery_id(),
            Some("jobs") => self.job["id"].as_str().unwrap_or_default(),
            Some("keys") => self.key.id(),
            Some("merchants" | "signing-keys") => &self.id,
            _ => self.webhook.id(),
        };
        let path =
            path.replace("{id}", id).replace("{hookId}", id).replace("{number}", "1").replace("{merchantId}", &self.id);
        let path = path.replace("{name}", &format!("of-{}", self.key.id()));
        let rest =
            rest.replace("MERCHANT", &self.id).replace("WEBHOOK", self.webhook.id()).replace("EVENT", self.event.id());
        let rest = rest.replace("KEY", self.key.text("key"));
        let request = match rest.starts_with('{') {
            true => caller.json_request(method, &path, rest),
            false => caller.request(method, &format!("{path}{rest}")),
        };
        Reply::to(request).await
    }

    /// All that a refused request must leave as it was.
    async fn state(&self, admin: &Api) -> Vec<String> {
        let lists = ["events?merchantId=", "deliveries?merchantId=", "keys?merchantId=", "webhooks/merchant/"];
        let paths = lists.map(|list| format!("{list}{}", self.id)).into_iter();
        let paths = paths.chain([format!("webhooks/{}/secret", self.webhook.id())]);
        let read = async |path: String| {
            let mut state = admin.get(&path).await.expect(200);
            // A refused request is a use of its key too.
            state
                .get_mut("data")
                .and_then(Value::as_array_mut)
                .into_iter()
                .flatten()
                .for_each(|item| item["lastUsedAt"] = Value::Null);
            state.to_string()
        };
        futures_util::future::join_all(paths.map(read)).await
    }

    fn shows_in(&self, reply: &Reply) -> bool {
        [&self.id, self.webhook.id(), self.event.id(), self.event.delivery_id()]
            .iter()
            .any(|id| reply.text.contains(id))
    }
}

async fn check(admin: &Api, revoked: &Api, &(route, rest, needs, stranger): &(&str, &str, Needs, Stranger)) {
    let key_for = async |owner: &Owner, (role, of)| match of {
        Of::All => admin.as_role(role, None).await,
        Of::Owner => admin.as_role(role, Some(&owner.id)).await,
        Of::Rival => admin.as_role(role, Some("rival")).await,
    };
    let owner = Owner::create(admin, route).await;
    let mut refused = Vec::new();
    if needs == Nothing {
        assert_eq!(owner.is_asked_for(&admin.without_key(), route, rest).await.status, 200, "{route}");
    } else {
        refused.push(("no key".to_owned(), admin.without_key(), 401));
        refused.push(("a revoked key".to_owned(), revoked.clone(), 401));
    }
    for key in KEYS {
        if let Some(status) = refusal(needs, stranger, key) {
            refused.push((format!("{key:?}"), key_for(&owner, key).await, status));
            continue;
        }
        let owner = Owner::create(admin, route).await;
        let reply = owner.is_asked_for(&key_for(&owner, key).await, route, rest).await;
        // No dispatcher runs, so there is no attempt, and no outbox row is rejected.
        let is_let_in = (200..300).contains(&reply.status)
            || ["no attempt", "rejected row"].iter().any(|it| reply.text.contains(it));
        assert!(is_let_in, "{route} {rest} as {key:?}: {reply:?}");
        assert!(key.1 != Of::Rival || !owner.shows_in(&reply), "{route} {rest} as {key:?}: {reply:?}");
        assert!(
            !matches!(key.0, "read" | "support") || !reply.text.contains(owner.webhook.text("secret")),
            "{route} shows the secret"
        );
    }

    let before = owner.state(admin).await;
    for (who, caller, status) in refused {
        let reply = owner.is_asked_for(&caller, route, rest).await;
        assert!(reply.status == status && !owner.shows_in(&reply), "{route} {rest} as {who}, not {status}: {reply:?}");
    }
    assert_eq!(owner.state(admin).await, before, "a refused {route} changed something");
}

#[apply(on_both_databases)]
async fn every_route_lets_in_exactly_the_keys_that_it_should(site: Site) {
    let server = site.payhook("api").start().await;
    let admin = &server.api;
    let document = admin.get("/openapi.json").await.expect(200);
    let described: BTreeSet<_> = operations(&document).map(|(route, _)| route).collect();
    let listed: BTreeSet<_> = ROUTES.iter().map(|(route, ..)| route.to_string()).collect();
    let unmatched: Vec<_> = described.symmetric_difference(&listed).collect();
    assert!(unmatched.is_empty(), "ROUTES and /openapi.json differ in {unmatched:#?}");

    // Used first, so that any cache has seen it.
    let key = admin.post("keys", json!({"role": "admin"})).await.expect(201);
    let revoked = admin.with_key(key.text("key"));
    revoked.publish(json!({})).await;
    admin.delete(&format!("keys/{}", key.id())).await.expect(204);

    for routes in ROUTES.chunks(4) {
        futures_util::future::join_all(routes.iter().map(|route| check(admin, &revoked, route))).await;
    }
}
