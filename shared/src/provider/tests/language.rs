//! Functions, lists of fields and encodings. The digests are published ones, or from Python's `hashlib`.

use super::files::load;
use super::*;

const DATA: &str = r#"{"b":"я/ +*~","a":{"z":1.50,"y":[true,null]},"e":"","n":null,"Z":0,"p_2":"x","p_1":"y"}"#;

fn file(top: &str, tables: &str) -> Result<std::sync::Arc<Provider>, String> {
    load(&format!("description = ''\ntimeout_ms = 1\nretry.schedule = []\ntest.data = '{DATA}'\n{top}\n{tables}"))
}

fn request(provider: &Provider, data: &str) -> Result<Rendered, Unsendable> {
    let keys = Keys { current: &provider.signing_key("key").unwrap(), old: &[], pairs: &[] };
    provider.render_for(&Message { data, ..SAMPLE }, Recipient { url: "https://a.example:8/p?q=1", values: &[] }, keys)
}

fn text(template: &str, tables: &str) -> String {
    request(&file(&format!("encoding = 'text'\nbody = '''{template}'''"), tables).unwrap(), DATA).unwrap().body
}

#[test]
fn functions_compose() {
    for (template, expected) in [
        (
            "${data.b | url_encode} ${data.b | form_encode} ${data.b | js_encode}",
            "%D1%8F%2F%20%2B%2A~ %D1%8F%2F+%2B%2A%7E %D1%8F%2F%20%2B*~",
        ),
        (
            "${'123456789' | crc32} ${'abc' | sha1 | first(4) | hex | upper} ${'??>' | base64url}",
            "3421780262 A9993E36 Pz8-",
        ),
        (
            "${'The quick brown fox jumps over the lazy dog' | hmac_md5(secret) | hex}",
            "80070713463e7749b90c2dc24911e275",
        ),
        (
            "${data.a.z} ${data.a.z | decimals(3)} ${data.a.y.0} ${data.n | default('-')} ${data.x | default(7)}",
            "1.50 1.500 true - 7",
        ),
        // The first block is that of NIST SP 800-38A, F.2.1; the padding's is from OpenSSL.
        (
            "${'6bc1bee22e409f96e93d7e117393172a' | from_hex | aes_cbc('2b7e151628aed2a6abf7158809cf4f3c' | from_hex, \
          '000102030405060708090a0b0c0d0e0f' | from_hex) | hex}",
            "7649abac8119b246cee98e9b12e9197d8964e0b149c10b7b682e6e39aaeb731c",
        ),
        ("${url} ${url.authority} ${url.target}", "https://a.example:8/p?q=1 a.example:8 /p?q=1"),
        ("${now_unix_ms | date('%d.%m.%Y %H:%M', '+08:00')} ${'${'}", "15.11.2023 06:13 ${"),
        (
            "${data | without('e', 'n', 'p_1', 'p_2') | sort_keys | php}",
            r#"{"Z":0,"a":{"y":[true,null],"z":1.50},"b":"\u044f\/ +*~"}"#,
        ),
        (
            "${data.a | spaced} ${data.a | flatten('[', ']') | form}",
            r#"{"z": 1.50, "y": [true, null]} z=1.50&y%5B0%5D=true"#,
        ),
        ("${data.a | with('k.@id', '<') | xml('r')}", r#"<r><z>1.50</z><y>true</y><k id="&lt;"></k></r>"#),
        ("${data.Z | equals(0) | if('zero', data.x)} ${'a.b.c' | before('.')}${'a.b.c' | after('.')}", "zero ab.c"),
    ] {
        assert_eq!(text(template, ""), expected, "{template}");
    }
}

#[test]
fn fields_are_chosen_ordered_and_joined() {
    for (list, expected) in [
        ("nested = 'skip'", "Z=0&b=я/ +*~&e=&p_1=y&p_2=x"),
        ("prefix = 'p_'\norder = 'sent'\njoin = ':'", "p_2=x:p_1=y"),
        ("except = ['a', 'b']\nempty = 'skip'\norder = 'sorted-ignoring-case'", "p_1=y&p_2=x&Z=0"),
        ("names = ['a.z', 'x', 'key', 'Z']\nabsent = 'empty'\nadd.key = '${secret}'\neach = '${value}'", "1.50&&key&0"),
        ("prefix = 'p_'\nadd.p_11 = '${secret}'\neach = '${value}'\njoin = ''", "ykeyx"),
        ("prefix = 'p_'\neach = '${value}'\norder = 'sorted-text'", "x&y"),
    ] {
        assert_eq!(text("${fields.own}", &format!("[fields.own]\nfrom = '${{data}}'\n{list}")), expected, "{list}");
    }
}

#[test]
fn the_body_can_be_signed_before_its_signature_is_put_in() {
    let tables = "[insert]\n'meta.sign' = '${signature}'\n[query]\nq = '${signatures.url}'\n\
        [signature]\ntext = '${unsigned_body | base64}${secret}'\nalgorithm = 'md5'\n\
        [signatures.url]\ntext = '${url}${body}'\nalgorithm = 'hmac-md5'";
    let provider =
        file("body = '{${...data}, \"meta\": {\"n\": ${attempt}}}'\njson_style = 'escape(\"/\")'", tables).unwrap();
    let sent = request(&provider, r#"{"meta":0,"a":"/"}"#).unwrap();
    assert_eq!(sent.body, r#"{"meta":{"n":1,"sign":"4c32a805e8f7e697847472502b06dfc5"},"a":"\/"}"#);
    assert!(request(&provider, "{}").unwrap().body.starts_with(r#"{"meta":"#));
    let to = Recipient { url: "https://a.example:8/p?q=1", values: &[] };
    let rebuilt =
        provider.rebuild_for(&Message { data: r#"{"meta":0,"a":"/"}"#, ..SAMPLE }, to, &sent.signature).unwrap();
    assert_eq!((rebuilt.body, rebuilt.url, rebuilt.fingerprint), (sent.body, sent.url, sent.fingerprint));
}

#[test]
fn stages_stand_for_many_waits() {
    let waits = |schedule: &str| {
        load(&format!("extends = 'qiwi'\nretry.schedule = [{schedule}]")).map(|file| file.retry_schedule().to_vec())
    };
    assert_eq!(waits("5, '1m 30s', { every = '1h', for = '2h' }").unwrap(), [5, 90, 3600, 3600]);
    assert_eq!(waits("10, { every = 10, factor = 2, at_most = 30, until = 105 }").unwrap(), [10, 10, 20, 30, 30]);
    for (schedule, cause) in
        [("{ every = 0, for = 1 }", "1000 waits"), ("{ every = 1 }", "one of `times`"), ("'soon'", "not a wait")]
    {
        assert!(waits(schedule).unwrap_err().contains(cause), "{schedule}");
    }
}

#[test]
fn what_cannot_work_is_refused_or_bounded() {
    for (tables, cause) in [
        ("headers.A = '${body | sha256}'", "gives bytes"),
        ("headers.A = '${body | sha265 | hex}'", "did you mean `sha256`"),
        ("headers.A = '${hex(body)}'", "comes after its value"),
        ("headers.A = '${body | first}'", "takes 1"),
        ("headers.A = '${value}'", "`each`"),
        ("headers.A = '${values.shop}'", "add [values.shop]"),
        ("headers.A = '${data.absent}'", "no value for `absent`"),
        ("headers.A = '${a}'\ndefine = { a = '${b}', b = '${a}' }", "made from itself"),
        ("define.a = 'x'", "not used"),
        (
            "headers.A = '${signature}'\nsignature = { text = '${body}', algorithm = 'hmac-md5', key = 'fixed' }",
            "forge",
        ),
    ] {
        let error = file("body = '${data}'", tables).unwrap_err();
        assert!(error.contains(cause), "{tables}: {error}");
    }
    let doubling = file(&format!("encoding = 'text'\nbody = '${{data.e{}}}'", " | hex".repeat(40)), "").unwrap();
    assert!(request(&doubling, r#"{"e":"x"}"#).unwrap_err().to_string().contains("128 times"));
    let xml = file("body = '${data}'\nencoding = 'xml'\nxml_root = 'r'", "").unwrap();
    assert!(request(&xml, r#"{"a><b":1}"#).unwrap_err().to_string().contains("cannot be a name in XML"));
}

#[test]
fn what_extends_stripe_or_github_does_not_get_their_additions() {
    let sent = |provider: &Provider| render(provider, "key", &SAMPLE);
    let (stripe, github) = (load("extends = 'stripe'").unwrap(), load("extends = 'github'").unwrap());
    assert!(!sent(&stripe).body.contains("api_version") && !github.sets_header("x-hub-signature"));
    let body: serde_json::Value = serde_json::from_str(&sent(built_in("stripe")).body).unwrap();
    assert!(body["api_version"].is_string() && body["pending_webhooks"] == 1 && body["request"].is_object());
    assert_eq!(header(&sent(built_in("github")), "x-hub-signature"), "sha1=c9963b837183dc667106461b3de91d0885f539b3");
}
