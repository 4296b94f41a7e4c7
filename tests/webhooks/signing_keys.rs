//! Private keys: making, importing, rotating and publishing them.

use payhook_shared::provider::{Providers, Received as Request, Verification};

use crate::providers::*;
use crate::support::*;

pub fn is_signed_by(request: &Received, provider: &str, key: &Value) -> bool {
    let providers = Providers::load(Some(&repository_path("examples/providers"))).unwrap();
    let (headers, body, public_key) = (&request.headers, request.text(), Some(key.text("publicKey")));
    let request = Request { url: None, headers, body, secret: None, values: &[], public_key };
    matches!(
        providers.get(provider).unwrap().verify_received(request).unwrap(),
        Verification::Signed { holds: true, .. }
    )
}

async fn published(api: &Api) -> Vec<String> {
    let jwks = api.without_key().get("/.well-known/jwks.json").await.expect(200);
    assert!(jwks.items("keys").iter().all(|key| key["d"].is_null()));
    sorted(jwks.items("keys").iter().map(|key| key.text("kid").to_owned()))
}

#[apply(on_both_databases)]
async fn a_rotated_key_signs_until_its_overlap_ends(mut site: Site) {
    let clock = with_examples(&mut site).clock();
    let (node, _dispatcher) = (site.payhook("api").start().await, site.payhook("dispatcher").start().await);
    let api = &node.api;
    for (name, algorithm, has_room) in
        [("wise", "rsa", false), ("plaid", "p256", false), ("standard-ed25519", "ed25519", true)]
    {
        let receiver = willing_receiver();
        let fields = json!({"merchantId": name, "provider": name, "url": receiver.url(), "timeoutMs": 60_000});
        api.try_create_webhook(fields.clone())
            .await
            .expect_problem(422, &format!(r#"{{"name": "{name}", "algorithm": "{algorithm}"}}"#));
        let old = api.post("signing-keys", json!({"name": name, "algorithm": algorithm})).await.expect(201);
        api.post("signing-keys", json!({"name": name, "algorithm": algorithm})).await.expect_problem(409, "rotate");
        let webhook = api.create_webhook(fields).await;
        let new =
            api.post(&format!("signing-keys/{}/rotate", old.id()), json!({"overlapSeconds": 600})).await.expect(200);
        assert_eq!(published(api).await, sorted([old.id().to_owned(), new.id().to_owned()]));
        let signers = async |count| {
            api.publish(json!({"merchantId": name})).await;
            let request = receiver.wait_for(count).await.pop().unwrap();
            [&old, &new].map(|key| is_signed_by(&request, name, key))
        };
        assert_eq!(signers(1).await, [true, has_room]);
        clock.advance(minutes(11)).await;
        assert_eq!(signers(2).await, [false, true]);
        assert_eq!(published(api).await, [new.id()]);

        api.delete(&format!("signing-keys/{name}")).await.expect_problem(409, name);
        api.delete(&format!("webhooks/{}", webhook.id())).await.expect(204);
        api.delete(&format!("signing-keys/{}", new.id())).await.expect(204);
        assert!(api.list("signing-keys").await.is_empty());
    }
}

#[apply(on_both_databases)]
async fn an_imported_key_is_checked_sealed_and_never_read_back(site: Site) {
    let (node, pair) =
        (site.payhook("api").start().await, rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    let (api, pem) = (&node.api, pair.serialize_pem());
    let import = async |algorithm, pem: &str| {
        api.post("signing-keys", json!({"name": "own", "algorithm": algorithm, "privateKey": pem})).await
    };
    import("rsa", &pem).await.expect_problem(422, "is a key for `p256`");
    import("p256", &pair.public_key_pem()).await.expect_problem(422, "private key in PEM");
    import("p256", &pem.replace("BEGIN ", "BEGIN ENCRYPTED ")).await.expect_problem(422, "passphrase");
    let key = import("p256", &format!("\u{feff}  {}", pem.replace('\n', "\r\n  "))).await.expect(201);
    assert_eq!(key.text("publicKey"), pair.public_key_pem());
    assert!(!api.get("signing-keys").await.text.contains("PRIVATE"));
    let hex = if site.is_postgres() { "encode(private_key, 'hex')" } else { "lower(hex(private_key))" };
    let stored = site.sql().await.rows(&format!("SELECT {hex} FROM payhook_signing_keys")).await.concat();
    assert!(!stored[0].contains(&hex::encode(&pair.serialize_der()[36..68])));
    let tester = api.in_mode("test", "admin", None).await;
    tester.post_empty("signing-keys/own/rotate").await.expect(403);
}

#[tokio::test]
async fn without_its_key_a_delivery_waits_and_uses_no_attempt() {
    let mut site = Site::sqlite();
    let (server, receiver) = (with_examples(&mut site).serve().await, willing_receiver());
    let create =
        async || server.api.post("signing-keys", json!({"name": "plaid", "algorithm": "p256"})).await.expect(201);
    create().await;
    server.api.create_webhook(json!({"provider": "plaid", "url": receiver.url()})).await;
    site.sql().await.execute("DELETE FROM payhook_signing_keys").await;
    assert!(server.api.list("signing-keys").await.is_empty());
    let event = server.api.publish(json!({})).await;
    eventually("the log to say so", async || server.stderr().contains("does not exist yet")).await;
    assert!(site.payhook("doctor").run().await.stdout.contains("plaid cannot sign"));
    create().await;
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
}
