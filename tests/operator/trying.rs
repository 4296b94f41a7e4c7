//! `payhook listen`, `verify` and `demo`.

use crate::support::*;

const STANDARD_SECRET: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
/// The test vector of Standard Webhooks.
const SAVED: &str = "POST /hook HTTP/1.1\n\
    webhook-id: msg_p5jXN8AQM9LWM0D4loKWxJek\n\
    Webhook-Timestamp: 1614265330\n\
    webhook-signature: v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=\n\
    Content-Length: 20\n\
    \n\
    {\"test\": 2432232314}";

fn after<'a>(text: &'a str, label: &str) -> &'a str {
    text.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next()).unwrap()
}

async fn test_outcome(api: &Api, fields: Value) -> Value {
    let webhook = api.create_webhook(merged(json!({"timeoutMs": 60_000}), fields)).await;
    api.post_empty(&format!("webhooks/{}/test?wait=true", webhook.id())).await.expect(200)
}

#[tokio::test]
async fn listen_verifies_and_answers_as_each_provider_expects() {
    let mut site = Site::sqlite();
    site.write("providers/acme.toml", "extends = 'stripe'\n[success]\nstatuses = [202]\nbody = 'OK'");
    site.set("providers-dir", "providers");
    let server = site.serve().await;
    for provider in server.api.get("providers").await.expect(200).items("data").iter().filter(|it| it["name"] != "sqs")
    {
        let name = provider.text("name");
        let mut listener = site.payhook("listen --provider").args([name]).start().await;
        let (url, secret) = (listener.api.url("/hook"), after(&listener.stdout(), "secret:").to_owned());
        let outcome = test_outcome(&server.api, json!({"provider": name, "url": url, "secret": secret})).await;
        assert_eq!(outcome["status"], "succeeded", "{name}");
        let verdict = if name == "qiwi" { "=> an empty test notification" } else { "=> the signature holds" };
        let printed = listener.stdout();
        assert!(printed.contains(verdict) && printed.contains(outcome.text("eventId")), "{printed}");
        listener.stop().await;
    }
}

#[tokio::test]
async fn listen_refuses_a_wrong_signature_and_shows_why() {
    let site = Site::sqlite();
    let server = site.serve().await;
    let listener = site.payhook("listen --provider cpay --secret hunter2").start().await;
    let outcome = test_outcome(&server.api, json!({"provider": "cpay", "url": listener.api.url("/hook")})).await;
    outcome.assert_has(json!({"status": "failed", "responseStatus": 401}));
    listener.api.post("/hook", "\u{1b}[2J").await.expect(401);

    let printed = listener.stdout();
    for part in ["does NOT hold", "&serviceFee=0.01&key=********", r#""orderStatus":14"#, "no field `param`"] {
        assert!(printed.contains(part), "no {part} in {printed}");
    }
    assert!(!printed.contains("hunter2") && !printed.contains('\u{1b}'));
}

async fn verify(site: &Site, saved: impl AsRef<[u8]>) -> Finished {
    let file = site.write("request.txt", saved);
    site.payhook("verify --provider standard --secret").args([STANDARD_SECRET, &file]).run().await
}

#[tokio::test]
async fn verify_reads_a_request_however_it_was_saved() {
    let site = Site::sqlite();
    let windows = format!("\u{feff}{}\r\n", SAVED.replace('\n', "\r\n"));
    for saved in [
        SAVED.into(),
        format!("{SAVED}\n").into_bytes(),
        SAVED.split_once('\n').unwrap().1.into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
    ] {
        let printed = verify(&site, saved).await.succeeded();
        assert!(printed.starts_with("signed text: msg_p5jXN8AQM9LWM0D4loKWxJek.1614265330.{\"test\": 2432232314}\n"));
        assert!(printed.ends_with("the signature holds\n"));
    }

    let (head, body) = SAVED.split_once("\n\n").unwrap();
    let headers = head.lines().skip(1).flat_map(|line| ["-H", line]);
    let command = site.payhook("verify --provider standard").set("secret", STANDARD_SECRET);
    command.args(headers).args([site.write("body.json", body)]).run().await.succeeded();
}

#[tokio::test]
async fn verify_says_why_a_signature_fails() {
    let site = Site::sqlite();
    let changed = verify(&site, SAVED.replace("314}", "315}")).await;
    assert!(changed.stdout.contains("found:       v1,g0hM9") && !changed.stdout.contains("expected:    v1,g0hM9"));
    changed.failed_with("does NOT hold");
    for (saved, cause) in [
        (SAVED.replace("\": 24", "\":24"), "19 bytes but Content-Length says 20"),
        (SAVED.replace("Webhook-Timestamp", "Date"), "no webhook-timestamp header"),
        (SAVED.replace("\n\n", "\n") + "\n", "empty line before the body"),
        (String::new(), "is empty"),
    ] {
        verify(&site, saved).await.failed_with(cause);
    }
    site.payhook("verify --provider paypal --secret s -").run().await.failed_with("sbtcpay, sbtcpay-bare");
    site.payhook("verify --provider qiwi --secret ! -").run().await.failed_with("Base64");
    site.payhook("verify --secret s absent.txt").run().await.failed_with("absent.txt");
}

#[tokio::test]
async fn the_demo_shows_live_traffic_and_leaves_nothing_behind() {
    let site = Site::sqlite();
    let temporary = site.path("temporary");
    std::fs::create_dir(&temporary).unwrap();
    let mut demo = site.payhook("demo").env("TMPDIR", temporary.display()).set("max-event-bytes", 1).start().await;
    let printed = eventually("the links", async || Some(demo.stdout()).filter(|text| text.contains("Ctrl-C"))).await;
    let api = demo.api.with_key(after(&printed, "admin key:"));

    for (merchant, provider, outcomes) in [
        ("coffee-cart", "sbtcpay", &["succeeded"][..]),
        ("book-shop", "qiwi", &["succeeded"]),
        ("tea-house", "qbitpay", &["succeeded", "retrying"]),
        ("game-store", "cpay", &["succeeded", "retrying"]),
        ("gift-cards", "bidali", &["retrying"]),
    ] {
        let webhook = &api.list(&format!("webhooks/merchant/{merchant}")).await[0];
        assert_eq!(webhook["provider"], provider);
        for outcome in outcomes {
            let path = format!("deliveries?merchantId={merchant}&status={outcome}");
            eventually(&path, async || !api.list(&path).await.is_empty()).await;
        }
    }

    for day in 0..7 {
        let (since, until) = (chrono::Utc::now() - days(day + 1), chrono::Utc::now() - days(day));
        let path = format!("deliveries?status=succeeded&since={}&until={}", rfc3339(since), rfc3339(until));
        assert!(!api.list(&path).await.is_empty(), "nothing {day} days ago");
    }

    let webhook = &api.list("webhooks/merchant/coffee-cart").await[0];
    api.change_webhook(webhook, json!({"secret": "not the receiver's"})).await;
    let outcome = api.post_empty(&format!("webhooks/{}/test?wait=true", webhook.id())).await.expect(200);
    assert_eq!(outcome["responseStatus"], 401, "the receivers verify");

    let link = after(&printed, "flaky").strip_prefix(&api.url("/")).unwrap();
    let opened = api.without_key().get(&format!("/{link}")).await;
    assert!(opened.status < 400, "{opened:?}");

    assert_eq!(std::fs::read_dir(&temporary).unwrap().count(), 1);
    demo.stop().await;
    assert_eq!(std::fs::read_dir(&temporary).unwrap().count(), 0);
    assert!(!site.path("payhook.db").exists(), "PAYHOOK_DATABASE_URL is ignored");
}
