//! Operators' provider files, right and wrong.

use std::path::Path;
use std::sync::Arc;

use super::*;

const FILE: &str = r#"description = "Acme"
body = '{"ref": "evt ${id}", "try": ${attempt}, "event": {"kind": ${type}}, "data": ${data}}'
timeout_ms = 5000
[headers]
X-Acme = "ts=${now_unix_ms};sig=${signature};"
[signature]
text = "${type}:${attempt}:${now_unix_ms}:${body}"
algorithm = "hmac-sha512"
[retry]
schedule = [1, 2]
"#;

pub(super) fn load(source: &str) -> Result<Arc<Provider>, String> {
    let mut providers = BUILT_IN.clone();
    providers.add(Path::new("acme.toml"), source).map_err(|error| error.to_string())?;
    Ok(providers.get("acme").unwrap().clone())
}

#[test]
fn an_operators_provider_signs_and_verifies() {
    let acme = load(FILE).unwrap();
    let request = render(&acme, "secret", &Message { event_id: "a\"b", event_type: "счёт", ..SAMPLE });
    assert_eq!(request.body, r#"{"ref":"evt a\"b","try":1,"event":{"kind":"счёт"},"data":{}}"#);
    assert!(holds(&acme, &request, &acme.signing_key("secret").unwrap()));
    assert!(["x-ACME", "Content-Type", "user-agent", "Webhook-Id"].iter().all(|name| acme.sets_header(name)));
    assert!(!acme.sets_header("Authorization"));
}

#[test]
fn a_form_with_no_form_field_has_a_field_for_each_member() {
    let source = "extends = 'github'\nencoding = 'form'\n[headers]\n[signature]\nprefix = ''\nfield = 'sign'\n\
                  text = '${sorted_fields}${secret}'\nalgorithm = 'md5'";
    let acme = load(source).unwrap();
    let request = render(&acme, "k", &Message { data: r#"{"b":"x y+","a":1,"n":null}"#, ..SAMPLE });
    assert_eq!(request.body, "b=x+y%2B&a=1&sign=f6eb0161a2f1242d0cad12ed594c464d");
    assert!(holds(&acme, &request, &acme.signing_key("k").unwrap()));
}

#[test]
fn extends_merges_tables_but_replaces_headers() {
    let acme =
        load("extends = 'stripe'\n[headers]\nAcme = '${now_unix},${signature}'\n[retry]\nschedule = [7]").unwrap();
    assert!(acme.sets_header("acme") && !acme.sets_header("stripe-signature"));
    assert_eq!((acme.retry_schedule(), acme.disables_on_gone()), (&[7][..], true));
}

#[test]
fn a_fault_is_reported_with_its_line_and_cause() {
    for (right, wrong, line, cause) in [
        ("timeout_ms = 5000", "timeout_ms = ", 3, "quoted"),
        ("timeout_ms = 5000", "timeout = 5000", 3, "unknown field `timeout`"),
        ("timeout_ms = 5000", "timeout_ms = 0", 3, "1 to 60000"),
        ("timeout_ms = 5000", "extends = 'paypal'", 3, "built-in provider"),
        ("timeout_ms = 5000", "timeout_ms = 1\nform_field = 'p'", 4, "encoding"),
        ("${attempt},", "${attempts},", 2, "`${attempts}` is not a placeholder"),
        ("${attempt},", "1 2,", 2, "not JSON"),
        ("${signature};", "${signature", 5, "never closed"),
        ("${signature};", "${signature}\\n", 5, "one line"),
        ("${signature};", "", 6, "goes nowhere"),
        ("X-Acme", "Host", 5, "not a provider's to set"),
        ("X-Acme", "'X Acme'", 5, "header name"),
        ("hmac-sha512", "rot13", 8, "hmac-sha256"),
        ("hmac-sha512", "md5", 7, "forge"),
        ("algorithm =", "field = 'sign'\nalgorithm =", 7, "cannot hold ${body}"),
        ("${body}", "${listed_fields}", 7, "[signature.listed_fields]"),
        ("[1, 2]", "[1, -2]", 10, "-2"),
        ("[1, 2]", "[9999999]", 10, "30 days"),
        ("[1, 2]", "[]\n[success]\nstatuses = [302]", 12, "200 to 299"),
        ("[1, 2]", "[]\n[test]\ndata = '[]'", 12, "JSON object"),
    ] {
        let error = load(&FILE.replace(right, wrong)).unwrap_err();
        assert!(error.starts_with(&format!("acme.toml, line {line}: ")) && error.contains(cause), "{wrong}: {error}");
    }
}

#[test]
fn a_file_cannot_take_a_built_in_name() {
    let error = BUILT_IN.clone().add(Path::new("QIWI.toml"), FILE).unwrap_err();
    assert!(error.to_string().contains("already a provider named `qiwi`"));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_body_template_is_refused_or_gives_json(
        value in r#"([\[\]", я\\1]|\$\{|\$\{(id|type|data|attempt|test)\}|"\$\{(id|data)\}"){1,4}"#,
    ) {
        if let Ok(acme) = load(&FILE.replace("${attempt},", &format!("{value},"))) {
            let message = Message { event_id: "\"\\", event_type: "\"", data: r#"{"a":"\""}"#, ..SAMPLE };
            let body = acme.rebuild(&message, "").unwrap().body;
            prop_assert!(serde_json::from_str::<serde::de::IgnoredAny>(&body).is_ok(), "{}", body);
        }
    }
}
