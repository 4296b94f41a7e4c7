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
