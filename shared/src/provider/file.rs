//! The keys of a provider file, and the checks that need no template read.

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::value::RawValue;
use uuid::Uuid;

use super::digests::DigestFormat;
use super::error::{Fault, require};
use super::fields::{FieldList, FormArrays, ListedFields};
use super::schedule::{MAX_WAIT_SECONDS, Schedule};
use super::secret::SecretRule;
use super::signing::Algorithm;
use crate::base::{json, xml};

const MAX_TIMEOUT_MS: u32 = 60_000;
const MAX_TEST_DATA_DEPTH: usize = 64;
const RESERVED_HEADERS: [&str; 10] = [
    "connection",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "webhook-id",
];

/// Templates by name.
pub(super) type Templates = IndexMap<String, String>;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Protocol {
    pub title: Option<String>,
    pub description: String,
    #[serde(default)]
    pub method: Method,
    pub body: String,
    #[serde(default)]
    pub data: DataForm,
    /// Functions that the body's JSON passes through.
    pub json_style: Option<String>,
    #[serde(default)]
    pub encoding: Encoding,
    pub form_field: Option<String>,
    #[serde(default)]
    pub form_arrays: FormArrays,
    pub xml_root: Option<String>,
    #[serde(default)]
    pub xml_cdata: bool,
    pub timeout_ms: u32,
    #[serde(default)]
    pub allow_callback_url: bool,
    #[serde(default)]
    pub follow_redirects: bool,
    #[serde(default)]
    pub keep_url_as_typed: bool,
    #[serde(default)]
    pub values: IndexMap<String, ValueRule>,
    #[serde(default)]
    pub define: Templates,
    #[serde(default)]
    pub fields: IndexMap<String, FieldList>,
    #[serde(default)]
    headers: Templates,
    #[serde(default)]
    pub query: Templates,
    /// By dotted path: the body's fields that are put in after signing.
    #[serde(default)]
    pub insert: Templates,
    pub signature: Option<SignatureRule>,
    #[serde(default)]
    pub signatures: IndexMap<String, SignatureRule>,
    #[serde(default)]
    pub secret: SecretRule,
    #[serde(default)]
    pub success: SuccessRule,
    pub retry: RetryRule,
    #[serde(default)]
    pub test: TestEvent,
    #[serde(default)]
    pub vectors: Vec<Vector>,
}

#[derive(Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum DataForm {
    #[default]
    AsPublished,
    Javascript,
}

#[derive(Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Encoding {
    #[default]
    Json,
    Form,
    Xml,
    /// The body's template is not JSON, and is sent as it comes out.
    Text,
}

#[derive(Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum Method {
    #[default]
    #[serde(alias = "post")]
    Post,
    #[serde(alias = "put")]
    Put,
    /// What would be the body goes into the query.
    #[serde(alias = "get")]
    Get,
}

/// What a file needs of each webhook.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ValueRule {
    pub description: String,
    /// Without one, a webhook must give the value.
    pub default: Option<String>,
    /// Whether it may be shown in the log of requests.
    #[serde(default)]
    pub public: bool,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SignatureRule {
    pub text: Option<String>,
    /// In place of `text`: the JSON of a JWT.
    pub claims: Option<String>,
    pub algorithm: Algorithm,
    /// An HMAC's key, where it is not the secret's.
    pub key: Option<String>,
    pub signing_key: Option<String>,
    pub digest: Option<DigestFormat>,
    #[serde(default)]
    pub prefix: String,
    pub separator: Option<String>,
    /// The body's top-level field that takes the signature.
    pub field: Option<String>,
    pub listed_fields: Option<ListedFields>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct SuccessRule {
    pub statuses: Option<Vec<u16>>,
    pub body: Option<String>,
    pub contains: Option<String>,
    /// By dotted path: a value, or a list of values of which one will do.
    pub json: serde_json::Map<String, serde_json::Value>,
    pub xml: serde_json::Map<String, serde_json::Value>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RetryRule {
    pub schedule: Schedule,
    #[serde(default)]
    pub jitter_percent: u8,
    #[serde(default)]
    pub obey_retry_after: bool,
    #[serde(default)]
    pub disable_on_gone: bool,
    /// Statuses that end the retries, from attempt `stop_after` on.
    #[serde(default)]
    pub stop_on: Vec<u16>,
    pub stop_after: Option<u32>,
}

/// An event, and what its request must be.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Vector {
    pub secret: Option<String>,
    pub public_key: Option<String>,
    pub url: Option<String>,
    pub values: Templates,
    pub id: Option<String>,
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    pub data: Option<JsonObject>,
    pub delivery_id: Option<Uuid>,
    pub now_ms: Option<i64>,
    pub signed_text: Option<String>,
    pub signature: Option<String>,
    pub body: Option<String>,
    pub query: Option<String>,
    pub headers: Templates,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct TestEvent {
    #[serde(rename = "type")]
    pub event_type: String,
    pub data: JsonObject,
    /// Sent unsigned in place of the body when a test event's data is `{}`.
    pub empty_body: Option<String>,
}

impl Default for TestEvent {
    fn default() -> Self {
        let data = JsonObject(r#"{"message":"This is a test event."}"#.to_owned());
        Self { event_type: "webhook.test".to_owned(), data, empty_body: None }
    }
}

#[derive(Debug, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct JsonObject(pub String);

impl TryFrom<String> for JsonObject {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let value: &RawValue = serde_json::from_str(&text).map_err(|error| format!("the data is not JSON: {error}"))?;
        if !value.get().starts_with('{') {
            return Err("the data must be a JSON object".into());
        }
        json::minify(value.get(), MAX_TEST_DATA_DEPTH).map(Self).map_err(|error| error.to_string())
    }
}

impl Protocol {
    /// Each with its placeholder, which is also its key in the file.
    pub fn signature_rules(&self) -> impl Iterator<Item = (String, &SignatureRule)> {
        let named = self.signatures.iter().map(|(name, rule)| (format!("signatures.{name}"), rule));
        self.signature.iter().map(|rule| ("signature".to_owned(), rule)).chain(named)
    }

    /// The file's headers, and those that every request has.
    pub fn all_headers(&self) -> Result<IndexMap<&str, &str>, Fault> {
        let content_type = match self.encoding {
            Encoding::Json => "application/json",
            Encoding::Form => "application/x-www-form-urlencoded",
            Encoding::Xml => "text/xml; charset=utf-8",
            Encoding::Text => "text/plain; charset=utf-8",
        };
        let user_agent = concat!("payhook/", env!("CARGO_PKG_VERSION"));
        let mut sources =
            IndexMap::from([("content-type", content_type), ("user-agent", user_agent), ("webhook-id", "${id}")]);
        if self.method == Method::Get {
            sources.shift_remove("content-type");
        }
        for (name, value) in &self.headers {
            let key = format!("headers.{name}");
            let same_name = |other: &str| other.eq_ignore_ascii_case(name);
            require(!RESERVED_HEADERS.into_iter().any(same_name), &key, "is not a provider's to set; remove it")?;
            require(self.headers.keys().filter(|other| same_name(other)).count() == 1, &key, "is given twice")?;
            require(is_printable(value), &key, "is wrong: a header's value must be printable ASCII on one line")?;
            sources.retain(|default, _| !same_name(default));
            sources.insert(name, value);
        }
        Ok(sources)
    }

    pub fn check(&self) -> Result<(), Fault> {
        self.check_body()?;
        self.signature_rules().try_for_each(|(key, rule)| rule.check(&key))?;
        self.check_delivery()
    }

    fn check_body(&self) -> Result<(), Fault> {
        let is = |encoding| self.encoding == encoding;
        if self.method == Method::Get {
            require(is(Encoding::Form), "method", "is GET, which sends the body as a query; add encoding = \"form\"")?;
            require(self.query.is_empty(), "query", "cannot be used with GET; put its fields in `body` or [insert]")?;
        }
        require(self.form_field.is_none() || is(Encoding::Form), "form_field", "needs encoding = \"form\"")?;
        require(
            self.form_arrays == FormArrays::Json || (is(Encoding::Form) && self.form_field.is_none()),
            "form_arrays",
            "needs encoding = \"form\", and no `form_field`",
        )?;
        require(self.xml_root.is_none() || is(Encoding::Xml), "xml_root", "needs encoding = \"xml\"")?;
        require(!self.xml_cdata || is(Encoding::Xml), "xml_cdata", "needs encoding = \"xml\"")?;
        require(self.xml_root.is_some() || !is(Encoding::Xml), "encoding", "is xml, so name the `xml_root` element")?;
        self.xml_root.as_deref().map(xml::checked_name).transpose().map_err(|cause| Fault::new("xml_root", cause))?;
        let has_field = !self.insert.is_empty() || self.signature_rules().any(|(_, rule)| rule.field.is_some());
        require(
            !is(Encoding::Text) || (!has_field && self.json_style.is_none()),
            "encoding",
            "is text, which has no fields to insert and no `json_style`",
        )?;
        let event_type = &self.test.event_type;
        require(
            !event_type.trim().is_empty() && !event_type.contains(char::is_control),
            "test.type",
            "must be one line of text",
        )?;
        require(
            self.test.empty_body.is_none() || has_field,
            "test.empty_body",
            "needs signature.field: it is sent unsigned, which a signature header cannot be",
        )
    }

    fn check_delivery(&self) -> Result<(), Fault> {
        let (retry, success) = (&self.retry, &self.success);
        require((1..=MAX_TIMEOUT_MS).contains(&self.timeout_ms), "timeout_ms", "must be 1 to 60000")?;
        require(retry.jitter_percent <= 100, "retry.jitter_percent", "must be 0 to 100")?;
        require(retry.stop_on.iter().all(|status| (200..600).contains(status)), "retry.stop_on", "must list statuses")?;
        require(
            retry.stop_after.is_none_or(|attempts| attempts > 0 && !retry.stop_on.is_empty()),
            "retry.stop_after",
            "must be 1 or more, and needs `stop_on`",
        )?;
        require(self.secret.overlap_seconds <= MAX_WAIT_SECONDS, "secret.overlap_seconds", "must be at most 30 days")?;
        require(self.secret.bytes.is_none_or(|bytes| (16..=32).contains(&bytes)), "secret.bytes", "must be 16 to 32")?;
        require(
            success.statuses.as_ref().is_none_or(|all| !all.is_empty() && all.iter().all(|s| (200..300).contains(s))),
            "success.statuses",
            "must list statuses from 200 to 299; leave it out to accept them all",
        )?;
        let tests =
            [success.body.is_some(), success.contains.is_some(), !success.json.is_empty(), !success.xml.is_empty()];
        require(
            tests.iter().filter(|given| **given).count() <= 1,
            "success",
            "takes one of `body`, `contains`, `json` and `xml`",
        )?;
        require(
            success
                .json
                .values()
                .chain(success.xml.values())
                .all(|wanted| !wanted.is_object() && *wanted != serde_json::json!([])),
            "success",
            "must give each field a value or a list of them; put a dotted path in quotes, as \"result.code\" = 0",
        )?;
        require(
            success.body.as_ref().is_none_or(|body| body.trim() == body),
            "success.body",
            "must not begin or end with white space, which is dropped from answers",
        )
    }
}

fn is_printable(text: &str) -> bool {
    text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
}

/// Whether a provider or a signing key may be called this.
pub fn is_name(name: &str) -> bool {
    (1..=64).contains(&name.len())
        && name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b"-_".contains(&b))
}

impl SignatureRule {
    fn check(&self, table: &str) -> Result<(), Fault> {
        let require = |holds, key: &str, cause| require(holds, &format!("{table}.{key}"), cause);
        require(self.text.is_some() != self.claims.is_some(), "text", "or `claims` must be given, but not both")?;
        require(
            self.claims.is_none() || (self.algorithm.jwt_name().is_some() && self.digest.is_none()),
            "claims",
            "make a JWT, which takes no `digest`, and only an HMAC with SHA-2, RSA, p256 or ed25519",
        )?;
        require(self.key.is_none() || matches!(self.algorithm, Algorithm::Hmac(_)), "key", "is for an HMAC alone")?;
        require(
            self.signing_key
                .as_deref()
                .is_none_or(|name| is_name(name) && matches!(self.algorithm, Algorithm::Private(_))),
            "signing_key",
            "is for RSA, p256 and ed25519 alone, and must be 1 to 64 lower-case letters, digits, - and _",
        )?;
        require(is_printable(&self.prefix), "prefix", "must be printable ASCII")?;
        require(
            self.separator.as_ref().is_none_or(|separator| !separator.is_empty() && is_printable(separator)),
            "separator",
            "must be printable ASCII, and not empty",
        )
    }
}
