//! Every file in examples/providers, against its maker's library where there is one.

use payhook_shared::provider::Providers;

use crate::dashboard::Visitor;
use crate::support::*;

/// Has the fields that any of the protocols signs.
fn data() -> Value {
    json!({
        "id": "7/1", "note": "Иван 支付宝 🎉 +&=%/ <a>]]>", "empty": "", "zero": 0, "paid": false,
        "pspReference": "p:1", "merchantReference": "Заказ +&=%/", "eventCode": "AUTHORISATION", "success": "true",
        "order_id": "заказ/7", "status_code": "200", "gross_amount": "0.00",
        "OutSum": "0.00", "InvId": 7, "Shp_user": "Иван+&=%/", "Shp_item": "", "shp_lower": "1", "SHP_upper": "2",
    })
}

async fn attempt_of(api: &Api, name: &str) -> (String, Value) {
    let data =
        merged(data(), if name == "adyen" { json!({"amount": {"value": 0, "currency": "EUR"}}) } else { json!({}) });
    let event = api.publish(json!({"merchantId": name, "type": "payment.paid", "data": data})).await;
    api.wait_for(&format!("deliveries/{}", event.delivery_id()), json!({"attempts": 1})).await;
    (event.delivery_id().to_owned(), api.attempts(event.delivery_id()).await.remove(0))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_example_passes_its_receiver_and_fails_it_with_a_wrong_key() {
    let (Some(node), python) = (needs_program("node"), repository_path(".venv/bin/python")) else { return };
    if !repository_path("tests/interop/node_modules/twilio").is_dir() || !python.exists() {
        return skip("the gateways' packages (run .ci/install/interop.sh)");
    }
    let (mut site, folder, port) = (Site::sqlite(), repository_path("examples/providers"), unused_port());
    let (server, providers) =
        (site.set("providers-dir", folder.display()).serve().await, Providers::load(Some(&folder)).unwrap());
    let names = Vec::from_iter(
        Providers::files_in(&folder).unwrap().iter().map(|file| file.file_stem().unwrap().display().to_string()),
    );
    assert_eq!(names.len(), 37);
    let (api, mut known, mut webhooks) = (&server.api, json!({"secrets": {}, "publicKeys": {}}), Vec::new());
    for name in &names {
        let provider = providers.get(name).unwrap();
        for (key, algorithm) in provider.signing_keys() {
            let key = api.post("signing-keys", json!({"name": key, "algorithm": algorithm})).await.expect(201);
            known["publicKeys"][name] = key["publicKey"].clone();
        }
        let values: Value = provider.values().map(|(name, _)| (name, "value")).collect();
        let url = format!("http://127.0.0.1:{port}/{name}?shop=a%20b");
        let fields =
            json!({"merchantId": name, "provider": name, "url": url, "retrySchedule": [], "timeoutMs": 60_000});
        webhooks.push(api.create_webhook(merged(fields, json!({"values": values}))).await);
        known["secrets"][name] = webhooks.last().unwrap()["secret"].clone();
    }
    known["jwks"] = api.without_key().get("/.well-known/jwks.json").await.expect(200);
    let (script, keys) = (repository_path("tests/interop/gateways.mjs"), site.write("keys.json", known.to_string()));
    let arguments = [script.display().to_string(), port.to_string(), keys, python.display().to_string()];
    let _receiver = Helper::start(&node, arguments, port).await;

    let (admin, reader) = (Visitor::with_key(api, ADMIN_KEY).await, Visitor::as_role(api, "read", None).await);
    let mut faults = Vec::new();
    for name in &names {
        let (delivery, attempt) = attempt_of(api, name).await;
        faults.extend((!attempt["error"].is_null()).then(|| format!("{name}: {attempt}")));
        for visitor in [&admin, &reader] {
            let page = visitor.get(&format!("/deliveries/{delivery}")).await.text;
            assert!(page.contains("Webhook-Id") && !page.contains("has changed since"), "{name}: {page}");
            assert!(!page.contains(known["secrets"].text(name)), "{name} shows its secret");
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));

    let at_once = json!({"overlapSeconds": 0});
    for (name, webhook) in names.iter().zip(&webhooks) {
        let secret = format!("webhooks/{}/secret", webhook.id());
        let rotated = if known["publicKeys"][name].is_null() { secret } else { format!("signing-keys/{name}") };
        api.post(&format!("{rotated}/rotate"), &at_once).await.expect(200);
    }
    outlast_a_second().await;
    for name in names.iter().filter(|name| *name != "mollie") {
        assert_eq!(attempt_of(api, name).await.1["responseStatus"], 401, "{name} with a wrong key");
    }
}
