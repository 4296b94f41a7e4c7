//! Live deliveries to receivers in other languages, and to verifiers that the providers publish.

mod gateways;

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command};

use crate::support::*;

const PAYMENT_PROVIDERS: [&str; 7] = ["sbtcpay", "sbtcpay-bare", "qbitpay", "qbitpay-hmac", "qiwi", "cpay", "bidali"];
/// Their receivers sign what they parsed. The others sign the bytes that came.
const SIGNED_AFTER_PARSING: [&str; 5] = ["sbtcpay-bare", "qbitpay", "qbitpay-hmac", "qiwi", "cpay"];

const TINY: &str = "0.00000001";
const TWENTY_DIGITS: &str = "12345678901234567890";
const AMOUNTS: [&str; 8] =
    ["1.10", "5.0", "0", "38737.70", TINY, TWENTY_DIGITS, "\"0.00000001\"", "\"12345678901234567890\""];

fn payment(amount: &str) -> String {
    format!(
        r#"{{"txnId": "1", "type": "IN", "account": "+7 Иван & 支付宝 100% a/b\/c=🎉\ud83c\udf89 \"\\\n\u2028",
            "sum": {{"amount": {amount}, "currency": 643}}, "orderAmount": {amount}, "10": "ten", "9": "nine",
            "remark": "", "fee": null, "paid": false, "Meta": {{"z": {{}}, "2": [], "a": [1.50, "\u00e9\u0000"]}}}}"#
    )
}

struct Script {
    child: Child,
    origin: String,
}

impl Script {
    async fn start(site: &Site, program: &Path, arguments: &[&str]) -> Self {
        let log = site.path("receiver.log");
        let output = File::create(&log).unwrap();
        let mut command = Command::new(program);
        command.args(arguments).current_dir(repository_path("tests/interop"));
        let child = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        let mut script = Self { child, origin: String::new() };
        script.origin = eventually("the receiver to listen", async || {
            let printed = fs::read_to_string(&log).unwrap();
            let port = printed.split_once("http://127.0.0.1:").and_then(|(_, rest)| rest.split_once([')', '\n']));
            port.map(|(port, _)| format!("http://127.0.0.1:{port}")).ok_or(printed.clone())
        })
        .await;
        script
    }

    /// Registers a webhook, for a merchant of its own, and tells the receiver its secret.
    async fn register(&self, api: &Api, provider: &str) -> Value {
        let fields = json!({"merchantId": provider, "provider": provider, "retrySchedule": [], "timeoutMs": 60_000});
        let webhook = api.create_webhook(fields).await;
        let mut url = reqwest::Url::parse(&format!("{}/{provider}", self.origin)).unwrap();
        url.query_pairs_mut().append_pair("secret", webhook.text("secret"));
        api.change_webhook(&webhook, json!({"url": url.as_str()})).await
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// The status with which the receiver answers a payment.
async fn answer_to(api: &Api, provider: &str, amount: &str) -> Value {
    let event = format!(r#"{{"merchantId": "{provider}", "type": "счёт.paid", "data": {}}}"#, payment(amount));
    let event = api.post("events", event).await.expect(202);
    let delivery = api.wait_for(&format!("deliveries/{}", event.delivery_id()), json!({"attempts": 1})).await;
    delivery["responseStatus"].clone()
}

/// `respelled` are the numbers that the language itself writes differently once it has parsed them.
async fn check(site: Site, receiver: Script, providers: &[&str], respelled: &[&str]) {
    let server = site.serve().await;
    let (api, receiver) = (&server.api, &receiver);
    let checks = providers.iter().map(async |&provider| {
        let webhook = receiver.register(api, provider).await;
        for amount in AMOUNTS {
            let is_lost = respelled.contains(&amount) && SIGNED_AFTER_PARSING.contains(&provider);
            let expected = if is_lost { 401 } else { 200 };
            assert_eq!(answer_to(api, provider, amount).await, expected, "{provider} with {amount}");
        }
        let rotate = format!("webhooks/{}/secret/rotate", webhook.id());
        api.post(&rotate, json!({"overlapSeconds": 3600})).await.expect(200);
        site.catch_up().await;
        assert_eq!(answer_to(api, provider, "1").await, 200, "{provider} with its old secret");
        api.post(&rotate, json!({"overlapSeconds": 0})).await.expect(200);
        site.catch_up().await;
        assert_eq!(answer_to(api, provider, "1").await, 401, "{provider} with a wrong secret");
    });
    futures_util::future::join_all(checks).await;
}

#[tokio::test]
async fn node_and_the_providers_own_packages_verify() {
    let Some(node) = needs_program("node") else { return };
    if !repository_path("tests/interop/node_modules").is_dir() {
        return skip("tests/interop/node_modules (run .ci/install/interop.sh)");
    }
    let site = Site::sqlite();
    let receiver = Script::start(&site, &node, &["receiver.mjs"]).await;
    let providers = [&PAYMENT_PROVIDERS[..], &["standard", "stripe", "github"]].concat();
    check(site, receiver, &providers, &[TWENTY_DIGITS]).await;
}

#[tokio::test]
async fn python_verifies() {
    let Some(python) = needs_program("python3") else { return };
    let site = Site::sqlite();
    let receiver = Script::start(&site, &python, &["receiver.py"]).await;
    check(site, receiver, &PAYMENT_PROVIDERS, &[TINY]).await;
}

#[tokio::test]
async fn php_verifies() {
    let Some(php) = needs_program("php") else { return };
    let site = Site::sqlite();
    let receiver = Script::start(&site, &php, &["-S", "127.0.0.1:0", "receiver.php"]).await;
    check(site, receiver, &PAYMENT_PROVIDERS, &[TINY, TWENTY_DIGITS]).await;
}
