//! The functions that a placeholder's value can pass through. Their errors never quote a value, which may be a secret.

use std::fmt::Write;

use chrono::{DateTime, FixedOffset};
use chrono_tz::Tz;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_encode};
use url::{Position, Url, form_urlencoded};

use super::ciphers::{Cipher, Keying};
use super::digests::{DigestFormat, Hash};
use super::value::Value;
use crate::base::{json, xml};

const PHP_FORM: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const RFC_3986: &AsciiSet = &PHP_FORM.remove(b'~');
const JAVASCRIPT: &AsciiSet = &RFC_3986.remove(b'!').remove(b'*').remove(b'\'').remove(b'(').remove(b')');

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// Gives text, a number or the like.
    Text,
    /// Gives bytes, which have to be spelled before they are sent.
    Bytes,
    /// Gives bytes if it gets them.
    Same,
    /// Arranges JSON, so a mask in it stays a mask. Takes null.
    Layout,
    /// Looks only at the arguments that it needs, so the evaluator runs it.
    Choice,
}

/// The value and then the arguments, with the most bytes that the result may have.
pub(super) struct Given<'a, 'v>(pub &'a [Value<'v>], pub usize);

type Outcome = Result<Value<'static>, String>;

#[derive(Debug)]
pub(super) struct Function {
    pub name: &'static str,
    /// The least and the most.
    pub arguments: (usize, usize),
    pub kind: Kind,
    pub run: fn(Given<'_, '_>) -> Outcome,
}

const fn function(
    name: &'static str,
    arguments: (usize, usize),
    kind: Kind,
    run: fn(Given<'_, '_>) -> Outcome,
) -> Function {
    Function { name, arguments, kind, run }
}

const NONE: (usize, usize) = (0, 0);
const ONE: (usize, usize) = (1, 1);

pub(super) static FUNCTIONS: &[Function] = &[
    function("base64", NONE, Kind::Text, |given| text(DigestFormat::Base64.encode(&given.bytes(0)))),
    function("base64url", NONE, Kind::Text, |given| text(DigestFormat::Base64url.encode(&given.bytes(0)))),
    function("base64url_padded", NONE, Kind::Text, |given| text(DigestFormat::Base64urlPadded.encode(&given.bytes(0)))),
    function("hex", NONE, Kind::Text, |given| text(hex::encode(given.bytes(0)))),
    function("from_base64", NONE, Kind::Bytes, |given| {
        bytes(DigestFormat::Base64.decode(&given.text(0)).ok_or("it is not Base64")?)
    }),
    function("from_hex", NONE, Kind::Bytes, |given| {
        bytes(DigestFormat::Hex.decode(&given.text(0)).ok_or("it is not hex")?)
    }),
    function("url_encode", NONE, Kind::Text, |given| text(given.percent(RFC_3986))),
    function("form_encode", NONE, Kind::Text, |given| text(given.percent(PHP_FORM).replace("%20", "+"))),
    function("js_encode", NONE, Kind::Text, |given| text(given.percent(JAVASCRIPT))),
    function("ascii", NONE, Kind::Text, |given| text(given.percent(CONTROLS))),
    function("xml_escape", NONE, Kind::Text, |given| text(quick_xml::escape::escape(given.text(0)))),
    function("md5", NONE, Kind::Bytes, |given| given.digest(Hash::Md5)),
    function("sha1", NONE, Kind::Bytes, |given| given.digest(Hash::Sha1)),
    function("sha256", NONE, Kind::Bytes, |given| given.digest(Hash::Sha256)),
    function("sha384", NONE, Kind::Bytes, |given| given.digest(Hash::Sha384)),
    function("sha512", NONE, Kind::Bytes, |given| given.digest(Hash::Sha512)),
    function("sha3_256", NONE, Kind::Bytes, |given| given.digest(Hash::Sha3_256)),
    function("hmac_md5", ONE, Kind::Bytes, |given| given.digest(Hash::Md5)),
    function("hmac_sha1", ONE, Kind::Bytes, |given| given.digest(Hash::Sha1)),
    function("hmac_sha256", ONE, Kind::Bytes, |given| given.digest(Hash::Sha256)),
    function("hmac_sha384", ONE, Kind::Bytes, |given| given.digest(Hash::Sha384)),
    function("hmac_sha512", ONE, Kind::Bytes, |given| given.digest(Hash::Sha512)),
    function("hmac_sha3_256", ONE, Kind::Bytes, |given| given.digest(Hash::Sha3_256)),
    function("crc32", NONE, Kind::Text, |given| json(crc32fast::hash(&given.bytes(0)).to_string())),
    function("aes_gcm", (2, 3), Kind::Bytes, |given| given.seal(Cipher::AesGcm)),
    function("aes_cbc", (2, 2), Kind::Bytes, |given| given.seal(Cipher::AesCbc)),
    function("des3_cbc", (2, 2), Kind::Bytes, |given| given.seal(Cipher::Des3Cbc)),
    function("upper", NONE, Kind::Text, |given| text(given.text(0).to_uppercase())),
    function("lower", NONE, Kind::Text, |given| text(given.text(0).to_lowercase())),
    function("trim", NONE, Kind::Text, |given| text(given.text(0).trim())),
    function("length", NONE, Kind::Text, |given| json(given.bytes(0).len().to_string())),
    function("first", ONE, Kind::Same, |given| slice(&given, |length, count| 0..count.min(length))),
    function("last", ONE, Kind::Same, |given| slice(&given, |length, count| length.saturating_sub(count)..length)),
    function("replace", (2, 2), Kind::Text, replace),
    function("before", ONE, Kind::Text, |given| text(given.text(0).split(&*given.text(1)).next().unwrap_or_default())),
    function("after", ONE, Kind::Text, |given| text(given.text(0).split_once(&*given.text(1)).unwrap_or_default().1)),
    function("wrap", (2, 2), Kind::Text, |given| text([given.text(1), given.text(0), given.text(2)].concat())),
    function("text", NONE, Kind::Text, |given| text(str::from_utf8(&given.bytes(0)).or(Err("it is not UTF-8"))?)),
    function("number", NONE, Kind::Text, number),
    function("decimals", ONE, Kind::Text, decimals),
    function("shift", ONE, Kind::Text, shift),
    function("date", (1, 2), Kind::Text, date),
    function("url_part", ONE, Kind::Text, url_part),
    function("get", ONE, Kind::Text, |given| json(json::member(&given.json(), &given.text(1)).unwrap_or("null"))),
    function("from_json", NONE, Kind::Text, from_json),
    function("with", (2, 2), Kind::Layout, with),
    function("without", (1, 32), Kind::Layout, without),
    function("flatten", (1, 2), Kind::Layout, |given| {
        let (open, close) = (given.text(1), given.text(2));
        json(json::flattened(&given.json(), |step, _| [&open, step, &close].concat(), given.1).ok_or(TOO_LARGE)?)
    }),
    function("sort_keys", NONE, Kind::Layout, |given| json(json::sorted(&given.json()))),
    function("javascript", NONE, Kind::Layout, |given| json(json::javascript_form(&given.json()))),
    function("php", NONE, Kind::Layout, |given| given.escaping(|character| character == '/' || !character.is_ascii())),
    function("escape_unicode", NONE, Kind::Layout, |given| given.escaping(|character| !character.is_ascii())),
    function("escape", ONE, Kind::Layout, |given| {
        let picked = given.text(1);
        given.escaping(|character| picked.contains(character))
    }),
    function("spaced", NONE, Kind::Layout, |given| json(json::spaced(&given.json()))),
    function("indent", (0, 1), Kind::Layout, indent),
    function("json", NONE, Kind::Layout, |given| text(given.json())),
    function("form", (0, 1), Kind::Layout, form),
    function("xml", (1, 2), Kind::Layout, |given| {
        text(xml::Writer { cdata: given.text(2) == "true", most_bytes: given.1 }.write(&given.text(1), &given.json())?)
    }),
    function("equals", ONE, Kind::Layout, |given| json((given.text(0) == given.text(1)).to_string())),
    function("default", ONE, Kind::Choice, |_| json("null")),
    function("if", (2, 2), Kind::Choice, |_| json("null")),
];

pub(super) const TOO_LARGE: &str = "the result would be over 128 times the size of the event";

impl Given<'_, '_> {
    /// Empty for an argument that was left out.
    fn text(&self, index: usize) -> std::borrow::Cow<'_, str> {
        self.0.get(index).map(Value::text).unwrap_or_default()
    }

    fn bytes(&self, index: usize) -> std::borrow::Cow<'_, [u8]> {
        self.0.get(index).map(Value::bytes).unwrap_or_default()
    }

    fn json(&self) -> std::borrow::Cow<'_, str> {
        self.0.first().map(Value::json).unwrap_or_default()
    }

    fn count(&self, most: usize) -> Result<usize, String> {
        let count = self.text(1).parse().ok().filter(|count| *count <= most);
        count.ok_or_else(|| format!("its argument must be a whole number up to {most}"))
    }

    fn percent(&self, escaped: &'static AsciiSet) -> String {
        percent_encode(&self.bytes(0), escaped).to_string()
    }

    fn digest(&self, hash: Hash) -> Outcome {
        bytes(hash.of(self.0.get(1).map(Value::bytes).as_deref(), &self.bytes(0)))
    }

    fn seal(&self, cipher: Cipher) -> Outcome {
        let keying = Keying { key: &self.bytes(1), iv: &self.bytes(2), associated: &self.bytes(3) };
        bytes(cipher.seal(keying, self.bytes(0).into_owned())?)
    }

    fn escaping(&self, picks: impl Fn(char) -> bool) -> Outcome {
        json(json::escaping(&self.json(), picks))
    }
}

fn text(text: impl Into<String>) -> Outcome {
    Ok(Value::text_of(text.into()))
}

fn json(json: impl Into<String>) -> Outcome {
    Ok(Value::json_of(json.into()))
}

fn bytes(bytes: Vec<u8>) -> Outcome {
    Ok(Value::Bytes(bytes.into()))
}

fn slice(given: &Given<'_, '_>, range: fn(usize, usize) -> std::ops::Range<usize>) -> Outcome {
    let count = given.count(1 << 20)?;
    if let Some(Value::Bytes(all)) = given.0.first() {
        return bytes(all[range(all.len(), count)].to_vec());
    }
    let all: Vec<char> = given.text(0).chars().collect();
    text(String::from_iter(&all[range(all.len(), count)]))
}

fn replace(given: Given<'_, '_>) -> Outcome {
    let (whole, old, new) = (given.text(0), given.text(1), given.text(2));
    if whole.matches(&*old).count().saturating_mul(new.len()) > given.1 {
        return Err(TOO_LARGE.into());
    }
    text(whole.replace(&*old, &new))
}

fn number(given: Given<'_, '_>) -> Outcome {
    let digits = given.text(0);
    let is_number =
        json::Decimal::parse(&digits).is_some() && serde_json::from_str::<serde::de::IgnoredAny>(&digits).is_ok();
    if is_number { json(digits) } else { Err("it is not a number".into()) }
}

/// Adds or drops zeros. It never rounds: the number may be money.
fn decimals(given: Given<'_, '_>) -> Outcome {
    let (written, places) = (given.text(0), given.count(32)?);
    let (whole, fraction) = written.split_once('.').unwrap_or((&written, ""));
    let fraction = fraction.trim_end_matches('0');
    if json::Decimal::parse(&written).is_none() || written.contains(['e', 'E']) || fraction.len() > places {
        return Err(format!("it is not a plain number with at most {places} decimals"));
    }
    text(if places == 0 { whole.to_owned() } else { format!("{whole}.{fraction:0<places$}") })
}

/// Moves the decimal point to the right, or with a negative count to the left, and keeps every digit.
fn shift(given: Given<'_, '_>) -> Outcome {
    let (written, is_near) = (given.text(0), |places: &isize| (-64..=64).contains(places));
    let places =
        given.text(1).parse().ok().filter(is_near).ok_or("its argument must be a whole number from -64 to 64")?;
    let (plain, exponent) = written.split_once(['e', 'E']).unwrap_or((&written, "0"));
    let exponent = exponent.parse().ok().filter(|_| json::Decimal::parse(&written).is_some()).filter(is_near);
    let (sign, plain) = plain.strip_prefix('-').map_or(("", plain), |rest| ("-", rest));
    let (whole, fraction) = plain.split_once('.').unwrap_or((plain, ""));
    let point = whole.len().cast_signed() + places + exponent.ok_or("it is not a number")?;
    let digits = "0".repeat(point.min(0).unsigned_abs()) + whole + fraction;
    let point = point.max(0).unsigned_abs();
    let digits = digits.clone() + &"0".repeat(point.saturating_sub(digits.len()));
    let (whole, fraction) = digits.split_at_checked(point).ok_or("it is not a number")?;
    let whole = Some(whole.trim_start_matches('0')).filter(|whole| !whole.is_empty()).unwrap_or("0");
    json([sign, whole, if fraction.is_empty() { "" } else { "." }, fraction].concat())
}

fn date(given: Given<'_, '_>) -> Outcome {
    let written = given.text(0);
    let time = written.parse().ok().and_then(DateTime::from_timestamp_millis);
    let time = time.or_else(|| Some(DateTime::parse_from_rfc3339(&written).ok()?.to_utc()));
    let time = time.ok_or("it is neither Unix milliseconds nor an RFC 3339 time")?;
    let (zone, format, mut out) = (given.0.get(2).map_or("+00:00".into(), Value::text), given.text(1), String::new());
    let written = match (zone.parse::<FixedOffset>(), zone.parse::<Tz>()) {
        (Ok(offset), _) => write!(out, "{}", time.with_timezone(&offset).format(&format)),
        (_, Ok(zone)) => write!(out, "{}", time.with_timezone(&zone).format(&format)),
        _ => return Err("its zone must read like '+08:00' or 'Europe/Madrid'".into()),
    };
    written.or(Err("its format is not one of strftime"))?;
    text(out)
}

fn url_part(given: Given<'_, '_>) -> Outcome {
    let url = Url::parse(&given.text(0)).or(Err("it is not a URL"))?;
    match &*given.text(1) {
        "scheme" => text(url.scheme()),
        "host" => text(url.host_str().unwrap_or_default()),
        "port" => json(url.port_or_known_default().unwrap_or_default().to_string()),
        "authority" => text(&url[Position::BeforeHost..Position::AfterPort]),
        "origin" => text(url.origin().ascii_serialization()),
        "path" => text(url.path()),
        "query" => text(url.query().unwrap_or_default()),
        "target" => text(&url[Position::BeforePath..Position::AfterQuery]),
        _ => Err("a URL's parts are scheme, host, port, authority, origin, path, query and target".into()),
    }
}

fn from_json(given: Given<'_, '_>) -> Outcome {
    let written = given.text(0);
    serde_json::from_str::<serde::de::IgnoredAny>(&written).or(Err("it is not JSON"))?;
    json(json::minify(&written, 128).map_err(|error| error.to_string())?)
}

fn with(given: Given<'_, '_>) -> Outcome {
    let (mut object, path) = (given.json().into_owned(), given.text(1));
    let ((parent, name), value) = (path.rsplit_once('.').unwrap_or(("", &path)), given.0.get(2).map(Value::json));
    let is_put = json::put_member(&mut object, parent, name, &value.unwrap_or_default());
    if is_put { json(object) } else { Err("there is no object to put the member in".into()) }
}

fn without(given: Given<'_, '_>) -> Outcome {
    let mut object = given.json().into_owned();
    for path in given.0.iter().skip(1).map(Value::text) {
        let (parent, name) = path.rsplit_once('.').unwrap_or(("", &path));
        json::remove_member(&mut object, parent, name);
    }
    json(object)
}

fn indent(given: Given<'_, '_>) -> Outcome {
    let (step, mut out) = (" ".repeat(if given.0.len() > 1 { given.count(8)? } else { 2 }), String::new());
    for piece in json::indented(&given.json()) {
        match piece {
            json::Piece::Layout(layout) => out.push_str(&layout.replace("  ", &step)),
            other => out.push_str(other.text()),
        }
        if out.len() > given.1 {
            return Err(TOO_LARGE.into());
        }
    }
    json(out)
}

/// A field for each member that is not null, or one named field that holds the whole.
fn form(given: Given<'_, '_>) -> Outcome {
    let document = given.json();
    let mut form = form_urlencoded::Serializer::new(String::with_capacity(2 * document.len()));
    match given.0.get(1) {
        Some(field) => form.append_pair(&field.text(), &document),
        None => form.extend_pairs(
            json::members(&document)
                .filter(|(_, value)| *value != "null")
                .map(|(key, value)| (json::plain_text(key), json::plain_text(value))),
        ),
    };
    text(form.finish())
}
