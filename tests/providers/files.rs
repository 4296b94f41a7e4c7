//! `--providers-dir`.

use base64::prelude::*;
use hmac::{Hmac, KeyInit, Mac};

use super::BUILT_IN;
use super::*;

fn documented_example() -> &'static str {
    let (_, rest) = include_str!("../../docs/providers.md").split_once("acme.toml <<'END'\n").unwrap();
    rest.split_once("END\n").unwrap().0
}

#[apply(on_both_databases)]
async fn the_documented_example_works(mut site: Site) {
    site.write("providers/acme.toml", documented_example());
    site.set("providers-dir", "providers");
    let clock = site.clock();
    let server = site.serve().await;
    let receiver =
        Receiver::scripted(|request| Answer::status(200).body(if request.number == 1 { "NO" } else { "OK" }));
    server.api.create_webhook(json!({"provider": "acme", "url": receiver.url(), "secret": "hunter2"})).await;
    let event = server.api.publish(json!({"id": "7"})).await;
    server.api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;
    clock.advance(seconds(30)).await;
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 2).await;

    let request = &receiver.requests()[1];
    assert_eq!(request.text(), r#"{"reference":"acme-7","event":"payment.succeeded","payload":{"amount":100}}"#);
    let signed = format!("{}:{}", request.header("x-acme-time").unwrap(), request.text());
    let digest = Hmac::<sha2::Sha256>::new_from_slice(b"hunter2").unwrap().chain_update(signed).finalize().into_bytes();
    assert_eq!(request.header("x-acme-signature").unwrap(), BASE64_STANDARD.encode(digest));
}

#[tokio::test]
async fn files_saved_on_windows_load_the_same() {
    let site = Site::sqlite();
    let windows = format!("\u{feff}{}", documented_example().replace("Acme's", "Акме").replace('\n', "\r\n"));
    site.write("providers/Notepad.TOML", &windows);
    site.write("providers/powershell.toml", windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    site.write("providers/._notepad.toml", b"\0\x05\x16\x07");
    site.write("providers/README.md", "Not a provider.");
    let server = site.payhook("api --providers-dir providers").start().await;
    let listed = server.api.get("providers").await.expect(200);
    let added = &listed.items("data")[BUILT_IN..];
    assert_eq!(added.iter().map(|provider| provider.text("name")).collect::<Vec<_>>(), ["notepad", "powershell"]);
    for provider in added {
        provider.assert_has(json!({"description": "Акме callbacks", "retrySchedule": [30, 600]}));
    }
}

#[tokio::test]
async fn a_faulty_file_stops_the_start() {
    let site = Site::sqlite();
    site.write("typo/acme.toml", documented_example().replace("algorithm", "algoritm"));
    site.write("latin/acme.toml", b"description = 'caf\xe9'");
    site.write("hidden-ending/acme.toml.txt", documented_example());
    for (folder, cause) in [
        ("typo", "acme.toml, line 11: unknown field `algoritm`"),
        ("latin", "acme.toml: byte 18 (0xE9) is not valid UTF-8"),
        ("hidden-ending", "remove the .txt"),
        ("absent", "absent: cannot read the providers folder"),
    ] {
        site.payhook("serve --providers-dir").args([folder]).run().await.failed_with(cause);
    }
}

#[apply(on_both_databases)]
async fn a_dispatcher_without_the_provider_holds_its_deliveries(site: Site) {
    site.write("providers/acme.toml", documented_example());
    let server = site.payhook("api --providers-dir providers").start().await;
    let lacking = site.payhook("dispatcher").start().await;
    let (acme, other) = (Receiver::scripted(|_| Answer::status(200).body("OK")), willing_receiver());
    server.api.create_webhook(json!({"provider": "acme", "url": acme.url()})).await;
    let held = server.api.publish(json!({})).await;
    eventually("the dispatcher to say so", async || {
        lacking.stderr().lines().any(|line| line.contains("acme") && line.contains("--providers-dir"))
    })
    .await;

    server.api.create_webhook(json!({"merchantId": "other", "url": other.url()})).await;
    server.api.publish(json!({"merchantId": "other"})).await;
    other.wait_for(1).await;
    server.api.delivery(held.delivery_id()).await.assert_has(json!({"status": "pending", "attempts": 0}));

    let _able = site.payhook("dispatcher --providers-dir providers").start().await;
    server.api.wait_for_delivery(held.delivery_id(), "succeeded", 1).await;
}

#[tokio::test]
async fn an_own_file_named_sqs_stays_what_it_was_also_for_those_that_extend_it() {
    let mut site = Site::sqlite();
    site.write("providers/sqs.toml", "extends = 'standard'\ntimeout_ms = 1234");
    site.write("providers/child.toml", "extends = 'sqs'");
    let server = site.set("providers-dir", "providers").payhook("api").start().await;
    let own = server.api.list("providers").await.into_iter().filter(|provider| provider["timeoutMs"] == 1234);
    assert_eq!(sorted(own.map(|provider| provider.text("name").to_owned())), ["child", "sqs"]);
}
