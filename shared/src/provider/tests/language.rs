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
        // FIPS 202's digest of "abc"; the HMAC and the Triple DES are from OpenSSL.
        (
            "${'abc' | sha3_256 | first(6) | hex} ${'abc' | hmac_sha3_256(secret) | first(6) | hex}",
            "3a985da74fe2 09b6dbab8d11",
        ),
        (
            "${'1234' | des3_cbc('0123456789abcdefghijklmn', '0000000000000000' | from_hex) | hex} ${'?' | base64url_padded}",
            "0b65897074365a6c Pw==",
        ),
        (
            "${1250 | shift(-2)} ${data.a.z | shift(2)} ${'-5' | shift(-3)} ${0.07 | shift(1)} ${9007199254740993 | shift(2)} ${1e3 | shift(-1)}",
            "12.50 150 -0.005 0.7 900719925474099300 100",
        ),
        (
            "${now_unix_ms | date('%H:%M %z', 'Europe/Madrid')} ${1690000000000 | date('%z', 'Europe/Madrid')} ${merchant_id}",
            "23:13 +0100 +0200 merchant",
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

#[test]
fn a_form_names_what_is_in_an_array_and_signs_all_of_it() {
    let signed =
        "[headers]\nFields = '${fields.all | ascii}|${sorted_fields | ascii}'\n[fields.all]\neach = '${value}'";
    for (style, body) in [
        ("repeat", "a=1&a=2&b%5Bc%5D=3"),
        ("brackets", "a%5B%5D=1&a%5B%5D=2&b%5Bc%5D=3"),
        ("indexed", "a%5B0%5D=1&a%5B1%5D=2&b%5Bc%5D=3"),
    ] {
        let provider =
            file(&format!("body = '${{data}}'\nencoding = 'form'\nform_arrays = '{style}'"), signed).unwrap();
        let sent = request(&provider, r#"{"a":[1,2],"b":{"c":3}}"#).unwrap();
        let plain = body.replace("%5B", "[").replace("%5D", "]");
        assert_eq!((&*sent.body, header(&sent, "fields")), (body, &*format!("1&2&3|{plain}")));
    }
}

#[test]
fn a_body_among_claims_is_its_text_and_a_files_own_names_stay() {
    let tables = "define.merchant_id = 'own'\nheaders.A = '${signature}${merchant_id}'\n\
        signature = { claims = '{\"body\": ${body}}', algorithm = 'hmac-sha256' }";
    let provider = file("body = '${data}'", tables).unwrap();
    let rebuilt = provider.rebuild(&Message { data: r#"{"a":1}"#, ..SAMPLE }, "").unwrap();
    assert_eq!(rebuilt.signed_text.unwrap(), r#"{"body":"{\"a\":1}"}"#);
    assert!(header(&request(&provider, "{}").unwrap(), "a").ends_with("own"));
    let error = file("body = '{\"at\": ${now_unix_ms | date(\"%F\", \"Nowhere\")}}'", "").unwrap_err();
    assert!(error.contains("`body` cannot work") && error.contains("Europe/Madrid"), "{error}");
}

#[test]
fn whatever_is_made_from_the_secret_is_verified() {
    let signature = "\nsignature = { text = '${body}', algorithm = 'hmac-sha256' }";
    let key = "secret | sha256";
    for (body, tables) in [
        ("${data}", "insert.sum = '${unsigned_body | wrap(secret, \"\") | sha256 | hex}'".to_owned()),
        ("${data}", "headers.Sum = '${data.b | hmac_md5(secret) | base64}'".to_owned()),
        ("${data}", format!("headers.Sign = '${{signature | base64}}'{signature}")),
        ("${data}", format!("headers.Sign = '${{signature | upper | first(40)}}'{signature}")),
        (
            &format!(r#"{{"n": ${{nonce | first(12)}}, "c": ${{data | aes_gcm({key}, nonce | first(12)) | base64}}}}"#),
            String::new(),
        ),
        (
            &format!(r#"{{"c": ${{data | aes_cbc({key}, nonce | first(16)) | hex | upper}}}}"#),
            "headers.Iv = '${nonce}'".to_owned(),
        ),
        (&format!(r#"{{"c": ${{data | des3_cbc({key} | first(24), "12345678") | hex}}}}"#), String::new()),
    ] {
        let provider = file(&format!("body = '''{body}'''"), &tables).unwrap();
        let sent = request(&provider, r#"{"b":"12.50"}"#).unwrap();
        let headers = HeaderMap::from_iter(sent.headers.clone());
        let holds = |body: &str, secret: Option<&str>| {
            let secret = secret.map(|secret| provider.signing_key(secret).unwrap());
            let request =
                Received { url: None, headers: &headers, body, secret: secret.as_ref(), values: &[], public_key: None };
            matches!(
                provider.verify_received(request),
                Ok(Verification::Signed { holds: true, .. } | Verification::EmptyTest)
            )
        };
        let forged = sent.body.replace("12.50", "99.50").replace(r#""c":""#, r#""c":"AAAA"#);
        let verdicts = [
            holds(&sent.body, Some("key")),
            holds(&sent.body, Some("other")),
            holds(&sent.body, None),
            holds(&forged, Some("key")),
        ];
        assert_eq!(verdicts, [true, false, false, false], "{body} {tables}");
    }
}

#[test]
fn the_manual_shows_what_every_function_gives() {
    let manual = include_str!("../../../../docs/provider-files.md");
    let table = manual.split_once("## Functions").unwrap().1.split_once("## Lists").unwrap().0.replace("\\|", "|");
    let data = table.split('`').nth(3).unwrap();
    for row in table.lines().filter(|line| line.starts_with("| `")) {
        let cells = Vec::from_iter(row.split('`'));
        let source =
            format!("description = ''\ntimeout_ms = 1\nretry.schedule = []\ntest.data = '{data}'\nencoding = 'text'");
        let provider = load(&format!("{source}\nbody = '''${{{}}}'''", cells[1])).unwrap();
        assert_eq!(request(&provider, data).unwrap().body, cells[3], "{row}");
    }
    let words = Vec::from_iter(table.split(|letter: char| !letter.is_alphanumeric() && letter != '_'));
    functions::FUNCTIONS.iter().for_each(|function| assert!(words.contains(&function.name), "{}", function.name));
}
