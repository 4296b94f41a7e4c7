//! The code on a webhook's page, as it stands there, against real deliveries.

use std::path::Path;

use super::Visitor;
use crate::support::*;

const DATA: &str = r#"{"txnId": "1", "type": "IN", "account": "+7 Иван & 100% a/b=🎉 \"\\\n\u2028,}", "10": "ten", "9": "nine",
    "sum": {"amount": 0.00000001, "currency": 643}, "orderAmount": 12345678901234567890, "remark": "", "fee": null,
    "paid": false, "Meta": {"z": {}, "2": [], "a": [1.50, "\u00e9 <"]}}"#;

fn snippet(page: &str, id: &str) -> String {
    let code = page.split_once(&format!(r#"<code id="{id}">"#)).unwrap().1.split_once("</code>").unwrap().0;
    ['"', '\'', '<', '>', '&']
        .iter()
        .fold(code.to_owned(), |code, sign| code.replace(&format!("&#{};", *sign as u32), &sign.to_string()))
}

async fn run(folder: &Path, program: &Path, arguments: &[&str]) -> String {
    let output = tokio::process::Command::new(program).args(arguments).current_dir(folder).output().await.unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{program:?} {arguments:?} in {folder:?}: {printed}");
    printed.trim().to_owned()
}

/// A real request with its secret, then four that must not pass.
async fn cases(api: &Api, receiver: &Receiver, webhook: &Value, values: &Value) -> Vec<Value> {
    let event = format!(r#"{{"merchantId": {}, "type": "счёт.paid", "data": {DATA}}}"#, webhook["merchantId"]);
    api.post(&format!("webhooks/{}/secret/rotate", webhook.id()), json!({"overlapSeconds": 3600})).await.expect(200);
    api.post("events", event).await.expect(202);
    let request = &receiver.wait_for(1).await[0];
    let headers =
        Value::from_iter(request.headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap())));
    let real = json!({"body": request.text(), "headers": headers, "secret": webhook["secret"]});
    let other_secret =
        api.create_webhook(json!({"provider": webhook["provider"], "values": values})).await["secret"].clone();
    let forged = [
        json!({"secret": other_secret}),
        json!({"body": request.text().replace("643", "840")}),
        json!({"body": "", "headers": {}}),
        json!({"body": r#"{"payment":{"signFields":"a.b"},,"\x":}"#}),
    ];
    [json!({})].into_iter().chain(forged).map(|change| merged(real.clone(), change)).collect()
}

#[tokio::test]
async fn each_snippet_takes_a_real_delivery_and_no_forged_one() {
    let [Some(node), Some(python), Some(php), Some(phpcs), Some(go), Some(gofmt)] =
        ["node", "python3", "php", "phpcs", "go", "gofmt"].map(needs_program)
    else {
        return;
    };
    let mut site = Site::sqlite();
    for name in ["shopify", "paystack", "slack"] {
        site.write(
            &format!("own/{name}.toml"),
            std::fs::read(repository_path(&format!("examples/providers/{name}.toml"))).unwrap(),
        );
    }
    let own = site.path("own").display().to_string();
    let server = site.set("providers-dir", own).serve().await;
    let (api, visitor) = (&server.api, Visitor::with_key(&server.api, ADMIN_KEY).await);
    for provider in api.get("providers").await.expect(200).items("data") {
        let (name, receiver) = (provider.text("name"), Receiver::answering(200));
        let needed = provider.items("values").iter().filter(|value| value["required"] == true);
        let values = Value::from_iter(needed.map(|value| (value.text("name"), "shop")));
        let fields = json!({"merchantId": name, "provider": name, "url": receiver.url(), "values": values});
        let webhook = api.create_webhook(fields).await;
        let page = visitor.read(&format!("/webhooks/{}", webhook.id())).await;
        if !page.contains("verify-node") {
            assert!(
                ["slack", "shopify", "sqs"].contains(&name) && page.contains("see the text that is signed"),
                "{name}"
            );
            continue;
        }
        let (cases, folder) = (cases(api, &receiver, &webhook, &values).await, site.path(name));
        site.write(&format!("{name}/cases.json"), json!(cases).to_string());
        for (id, extension) in [("node", "mjs"), ("python", "py"), ("php", "php"), ("go", "go")] {
            site.write(&format!("{name}/verify.{extension}"), snippet(&page, &format!("verify-{id}")));
            std::fs::copy(
                repository_path(&format!("tests/dashboard/drivers/run.{extension}")),
                folder.join(format!("run.{extension}")),
            )
            .unwrap();
        }
        for (program, arguments) in [
            (&node, &["run.mjs"][..]),
            (&python, &["run.py"]),
            (&php, &["run.php"]),
            (&go, &["run", "run.go", "verify.go"]),
        ] {
            assert_eq!(run(&folder, program, arguments).await, "10000", "{name} in {program:?}");
        }
        run(&folder, &go, &["vet", "run.go", "verify.go"]).await;
        run(&folder, &phpcs, &["--standard=PSR12", "verify.php"]).await;
        assert_eq!(run(&folder, &gofmt, &["-d", "run.go", "verify.go"]).await, "");
    }
}
