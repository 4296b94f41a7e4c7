//! Receivers that ask who is calling, by OAuth2.

use super::receivers::assert_failed;
use crate::support::*;

fn auth(token_url: &str, secret: &str) -> Value {
    json!({"type": "oauth2", "tokenUrl": token_url, "clientId": "basic", "clientSecret": secret, "scope": "hooks"})
}

async fn attempt(api: &Api) -> Value {
    let event = api.publish(json!({})).await;
    api.wait_for(&format!("deliveries/{}", event.delivery_id()), json!({"attempts": 1})).await;
    api.attempts(event.delivery_id()).await.remove(0)
}

#[tokio::test]
async fn a_real_server_issues_a_token_that_it_then_knows() {
    let Some(node) = needs_program("node") else { return };
    if !repository_path("tests/interop/node_modules/oidc-provider").is_dir() {
        return skip("oidc-provider (run .ci/install/interop.sh)");
    }
    let (site, port, receiver) = (Site::sqlite(), unused_port(), Receiver::answering(200));
    let script = repository_path("tests/interop/oauth_server.mjs").display().to_string();
    let (_issuer, server) = (Helper::start(&node, [script, port.to_string()], port).await, site.serve().await);
    let url = format!("http://127.0.0.1:{port}/token");
    let webhook = server.api.create_webhook(json!({"url": receiver.url(), "auth": auth(&url, "wrong")})).await;
    assert_failed(&attempt(&server.api).await, "status", "`auth.tokenUrl` for a token: answered 401, invalid_client");
    server.api.change_webhook(&webhook, json!({"auth": auth(&url, "s3 +&=%/:")})).await;
    assert_eq!(attempt(&server.api).await["responseStatus"], 200);

    let token = receiver.requests()[0].header("authorization").unwrap().strip_prefix("Bearer ").unwrap().to_owned();
    let ask = Api::new(&format!("http://127.0.0.1:{port}"), "").without_key().request("POST", "/token/introspection");
    let ask = ask
        .basic_auth("basic", Some("s3+%2B%26%3D%25%2F%3A"))
        .header("content-type", "application/x-www-form-urlencoded");
    Reply::to(ask.body(format!("token={token}"))).await.json().assert_has(json!({"active": true, "scope": "hooks"}));
}

#[apply(on_both_databases)]
async fn a_token_is_fetched_once_and_renewed_on_a_401(site: Site) {
    let server = site.serve().await;
    // Like some real ones, it takes the secret only in the form.
    let issuer = Receiver::scripted(|request| match request.text().contains("client_secret=hunter2") {
        true => Answer::status(200)
            .body(json!({"access_token": format!("token-{}", request.number), "expires_in": "3600"}).to_string()),
        false => Answer::status(401),
    });
    let accepting = |token: &'static str| {
        move |request: &Received| {
            Answer::status(if request.header("authorization") == Some(token) { 200 } else { 401 })
                .body(format!("{:?}", request.headers))
        }
    };
    let (api, receiver) = (&server.api, Receiver::scripted(accepting("Bearer token-2")));
    let webhook = api.create_webhook(json!({"url": receiver.url(), "auth": auth(&issuer.url(), "hunter2")})).await;
    assert_eq!(webhook["auth"]["clientSecret"], "********");
    api.change_webhook(&webhook, json!({"auth": webhook["auth"]})).await;
    api.publish_all(vec![json!({}); 20]).await;
    api.wait_for_list("deliveries?status=succeeded", 20).await;
    assert_eq!(issuer.count(), 2);

    receiver.now_follow(accepting("Bearer token-3"));
    let renewed = attempt(api).await;
    assert!(renewed["responseStatus"] == 200 && !renewed.to_string().contains("token-3"), "{renewed}");
    receiver.now_answer(401);
    assert_failed(&attempt(api).await, "status", "401");
    assert_eq!((issuer.count(), receiver.count()), (4, 24));
}

#[tokio::test]
async fn what_cannot_be_honoured_is_refused() {
    let site = Site::sqlite();
    let node = site.payhook("api").start().await;
    let (api, good) = (&node.api, auth("http://127.0.0.1:1/token", "s"));
    let (own, other) = (Identity::self_signed("a").pem(), Identity::self_signed("b").pem());
    let certificate = |certificate: &str, key: &str| json!({"url": "https://127.0.0.1:1/", "clientCertificate": {"certificate": certificate, "privateKey": key}});
    for (fields, cause) in [
        (json!({"auth": auth("ftp://127.0.0.1/token", "s")}), "auth.tokenUrl"),
        (json!({"auth": auth("http://a:b@127.0.0.1:1/token", "s")}), "may not hold credentials"),
        (json!({"auth": good, "headers": {"authorization": "x"}}), "Authorization"),
        (json!({"auth": merged(good.clone(), json!({"type": "basic"}))}), "oauth2"),
        (certificate(&own, &other), "is not the key of"),
        (certificate("-", &own), "certificate in PEM"),
        (merged(certificate(&own, &own), json!({"url": "http://127.0.0.1:1/"})), "https://"),
    ] {
        api.try_create_webhook(fields).await.expect_problem(422, cause);
    }
    let webhook = api.create_webhook(merged(certificate(&own, &own), json!({"auth": good}))).await;
    assert!(!webhook.to_string().contains("PRIVATE KEY"));
    let moved = json!({"auth": auth("http://127.0.0.1:2/token", "********")});
    api.patch(&format!("webhooks/{}", webhook.id()), moved).await.expect_problem(422, "same host");
}

#[tokio::test]
async fn a_token_server_gets_what_it_needs_and_its_real_refusal_is_told() {
    let (site, receiver, issuer) = (Site::sqlite(), Receiver::answering(200), Receiver::answering(500));
    let server = site.serve().await;
    let auth = merged(auth(&issuer.url(), "k9+Zr/4w=="), json!({"params": {"audience": "https://a b"}}));
    let try_with = async |is_understood: fn(&Received) -> bool, status: u16, body: &'static str| {
        issuer.now_follow(move |request| {
            match is_understood(request) && request.text().contains("audience=https%3A%2F%2Fa+b") {
                true => Answer::status(status).body(body),
                false => Answer::status(401).body(r#"{"error":"invalid_client"}"#),
            }
        });
        super::receivers::attempt(&server.api, json!({"url": receiver.url(), "auth": auth})).await
    };
    let as_curl = |request: &Received| request.header("authorization") == Some("Basic YmFzaWM6azkrWnIvNHc9PQ==");
    let in_form = |request: &Received| request.text().contains("client_secret=");
    assert_eq!(try_with(as_curl, 200, r#"{"access_token":"t"}"#).await["responseStatus"], 200);
    assert_eq!(try_with(in_form, 201, r#"{"access_token":"t"}"#).await["responseStatus"], 200);
    assert_failed(
        &try_with(in_form, 400, r#"{"error":"invalid_scope"}"#).await,
        "status",
        "token: answered 400, invalid_scope",
    );
    assert_failed(
        &try_with(as_curl, 403, r#"{"error":"access_denied"}"#).await,
        "status",
        "token: answered 403, access_denied",
    );
}
