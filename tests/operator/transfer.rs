//! `payhook import` and `export`.

use crate::support::*;

#[apply(on_both_databases)]
async fn a_spreadsheets_file_is_imported_once_with_each_bad_row_named(site: Site) {
    let server = site.payhook("api").start().await;
    let text = "Webhooks, March;;;;\r\n\r\nMerchant ID; URL ;EVENTS;Secret;description;Ordered;Remarks\r\n\
        a;http://127.0.0.1:1/a;paid, refund.*;secret-a;\"Café;\r\nüber zwei Zeilen\";TRUE;call first\r\n;;;;;\r\n\r\n\
        b;ftp://127.0.0.1/b;*;secret-b;;\r\nc;http://127.0.0.1:1/c;*;1,23457E+17;;\r\nd;http://127.0.0.1:1/d;*;secret-d\r\n\
        e;http://127.0.0.1:1/e;*;secret-e;\"open\r\nf;http://127.0.0.1:1/f;*;secret-f\r\n";
    let utf16 = Vec::from_iter(
        "\u{feff}".encode_utf16().chain(text.replace(';', "\t").encode_utf16()).flat_map(u16::to_le_bytes),
    );
    let runs = [
        (" --dry-run", utf16, "Would import 2, already there 0"),
        ("", Vec::from_iter(text.chars().map(|letter| letter as u8)), "Imported 2, already there 0"),
        ("", format!("\u{feff}{text}").into_bytes(), "Imported 0, already there 2"),
    ];
    for (option, bytes, summary) in runs {
        site.write("webhooks.csv", bytes);
        let finished = site.payhook(&format!("import webhooks.csv{option}")).run().await;
        assert_eq!(finished.stdout, format!("{summary}, refused 3.\n"), "{}", finished.stderr);
        for cause in ["line 8: `url`", "line 9: `secret` has been rounded", "line 11: a quotation mark"] {
            assert!(finished.stderr.contains(cause), "{cause} is not in {}", finished.stderr);
        }
        finished.failed_with("run it again");
    }
    let webhooks = server.api.list("webhooks").await;
    assert_eq!(webhooks.len(), 2);
    webhooks[1]
        .assert_has(json!({"events": ["paid", "refund.*"], "description": "Café;\nüber zwei Zeilen", "ordered": true}));
    assert_eq!(
        server.api.get(&format!("webhooks/{}/secret", webhooks[1].id())).await.expect(200)["secret"],
        "secret-a"
    );
    site.write("typo.csv", "merchantId,url,events,secrett\n");
    site.payhook("import typo.csv").run().await.failed_with("did you mean `secret`");
    site.write("own.csv", "merchantId,url,events,secret,provider\na,http://127.0.0.1:1/,*,secret-a,acme\n");
    site.payhook("import own.csv").run().await.failed_with("--providers-dir");
}

#[apply(on_both_databases)]
async fn export_gives_what_import_takes(site: Site) {
    let server = site.payhook("api").start().await;
    let fields = json!({
        "url": "http://us%2Fer:p%40ss@127.0.0.1:1/?a=1,2", "secret": "+secret", "description": "'=1+1 \"Оплата\"", "externalId": "007",
        "headers": {"X-Token": "t"}, "filter": {"amount": {"gte": 100}}, "metadata": {"a": [1]}, "retrySchedule": [], "status": "paused",
    });
    for fields in [fields, json!({"description": "=1+1"}), json!({"mode": "test", "rateLimit": 5})] {
        server.api.create_webhook(fields).await;
    }
    let export = async |site: &Site, format| site.payhook("export").set("format", format).run().await.succeeded();
    let lines = async |site: &Site| sorted(export(site, "jsonl").await.lines().map(str::to_owned));
    assert!(!export(&site, "csv").await.contains(",\"="));
    for format in ["csv", "jsonl"] {
        let other = Site::sqlite();
        other.payhook("migrate").run().await.succeeded();
        other.write("file", export(&site, format).await);
        assert_eq!(other.payhook("import file").run().await.succeeded(), "Imported 3, already there 0, refused 0.\n");
        assert_eq!(lines(&other).await, lines(&site).await);
    }
    assert_eq!(server.api.list("audit?action=secret.revealed").await[0]["actor"]["name"], "command line");
}

async fn secret_of(api: &Api, merchant: &str) -> (Value, String) {
    let webhook = api.list(&format!("webhooks?merchantId={merchant}")).await.pop().unwrap();
    let secret = api.get(&format!("webhooks/{}/secret", webhook.id())).await.expect(200).text("secret").to_owned();
    (webhook, secret)
}

#[apply(on_both_databases)]
async fn a_databases_export_is_read_as_it_is_meant_and_a_correction_needs_update(site: Site) {
    let server = site.payhook("api").start().await;
    let text = "merchant_id,Merchant Name,Callback URL,events,secret,is_active,timeout_ms\n\
        a,Tea,http://127.0.0.1:1/a,\"{order.paid,order.refunded}\",NULL,t,\\N\n\
        b,Pot,http://127.0.0.1:1/b,\"['x', 'y']\",wrong,f,NULL\n\
        c,Cup,http://127.0.0.1:1/c,*,one,t,\nc,Cup,http://127.0.0.1:1/c,*,two,t,\n";
    let import = async |text: &str, more: &str| {
        let file = site.write("old.csv", text);
        site.payhook(&format!("import {file} {more}")).args(["--map", "Callback URL=url"]).run().await
    };
    let first = import(text, "").await;
    assert!(
        first.stderr.contains("line 5: warning: The merchant has a webhook with the same URL and another secret"),
        "{first:?}"
    );
    assert_eq!(first.succeeded(), "Imported 4, already there 0, refused 0.\n");
    let ((a, generated), (b, _)) = (secret_of(&server.api, "a").await, secret_of(&server.api, "b").await);
    a.assert_has(json!({"events": ["order.paid", "order.refunded"], "status": "active"}));
    b.assert_has(json!({"events": ["x", "y"], "status": "disabled"}));
    assert!(generated.len() > 20);
    assert_eq!(import(text, "").await.succeeded(), "Imported 0, already there 4, refused 0.\n");

    let corrected = text.replace("wrong", "right");
    import(&corrected, "").await.failed_with("line 3: differs from the stored webhook in secret");
    import(&corrected, "--update --dry-run").await.succeeded();
    assert_eq!(secret_of(&server.api, "b").await.1, "wrong");
    assert_eq!(
        import(&corrected, "--update").await.succeeded(),
        "Imported 0, updated 1, already there 3, refused 0.\n"
    );
    assert_eq!(
        (secret_of(&server.api, "b").await.1, secret_of(&server.api, "a").await.1),
        ("right".to_owned(), generated)
    );
    for (word, cause) in
        [("#NAME?", "a spreadsheet's error"), ("#ИМЯ?", "a spreadsheet's error"), ("None", "missing value")]
    {
        import(&text.replace("wrong", word), "--update").await.failed_with(cause);
    }
    site.payhook("import old.csv").run().await.failed_with("--map");
}

#[apply(on_both_databases)]
async fn json_is_read_in_any_usual_shape_and_a_row_that_the_store_refuses_is_named(site: Site) {
    let server = site.payhook("api").start().await;
    server.api.post("app", json!({"name": "Renamed", "uid": "first"})).await.expect(201);
    server.api.patch("app/first", json!({"uid": "second"})).await.expect(200);
    let row = |merchant: Value| json!({"merchant_id": merchant, "url": "http://127.0.0.1:1/", "events": "a b", "timeoutMs": "5000", "secret": "s", "active": 0});
    let many = Value::from_iter((10..1210).map(|number| row(json!(number))));
    for (text, count) in
        [(format!("{many:#}"), 1200), (json!({"data": [row(json!(1))]}).to_string(), 1), (row(json!(2)).to_string(), 1)]
    {
        site.write("file", text);
        assert_eq!(
            site.payhook("import file").run().await.succeeded(),
            format!("Imported {count}, already there 0, refused 0.\n")
        );
    }
    secret_of(&server.api, "1209")
        .await
        .0
        .assert_has(json!({"events": ["a", "b"], "timeoutMs": 5000, "status": "disabled"}));
    site.write("file", format!("{}\n{}", row(json!(3)), row(json!("second"))));
    let run = site.payhook("import file").run().await;
    assert_eq!(run.stdout, "Imported 1, already there 0, refused 1.\n");
    run.failed_with("line 2:");
}
