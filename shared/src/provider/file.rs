//! The keys of a provider file, and the checks between them.

use http::HeaderName;
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::error::MAX_LISTED_FIELDS;
use super::fields::ListedFields;
use super::signing::{Algorithm, DigestFormat, SecretRule};
use super::template::{BodyTemplate, SignedTextTemplate, Template, Variable};
use crate::base::json;

const MAX_TIMEOUT_MS: u32 = 60_000;
const MAX_WAITS: usize = 50;
const MAX_WAIT_SECONDS: u32 = 30 * 24 * 60 * 60;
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

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Protocol {
    pub title: Option<String>,
    pub description: String,
    pub body: BodyTemplate,
    #[serde(default)]
    pub data: DataForm,
    #[serde(default)]
    pub encoding: Encoding,
    pub form_field: Option<String>,
    pub timeout_ms: u32,
    #[serde(default)]
    pub allow_callback_url: bool,
    #[serde(default)]
    headers: IndexMap<String, String>,
    pub signature: SignatureRule,
    #[serde(default)]
    pub secret: SecretRule,
    #[serde(default)]
    pub success: SuccessRule,
    pub retry: RetryRule,
    #[serde(default)]
    pub test: TestEvent,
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
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SignatureRule {
    pub text: SignedTextTemplate,
    pub algorithm: Algorithm,
    #[serde(default)]
    pub digest: DigestFormat,
    #[serde(default)]
    pub prefix: String,
    /// What stands between two signatures, in a protocol that has room for both during a rotation.
    pub separator: Option<String>,
    /// The body's top-level field that takes the signature.
    pub field: Option<String>,
    pub listed_fields: Option<ListedFields>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SuccessRule {
    pub statuses: Option<Vec<u16>>,
    pub body: Option<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RetryRule {
    pub schedule: Vec<u32>,
    #[serde(default)]
    pub jitter_percent: u8,
    #[serde(default)]
    pub obey_retry_after: bool,
    #[serde(default)]
    pub disable_on_gone: bool,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct TestEvent {
    #[serde(rename = "type")]
    pub event_type: String,
    pub data: JsonObject,
    /// Sent unsigned in place of the body when a test event's data is `{}`.
    pub empty_body: Option<BodyTemplate>,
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

/// A key whose value is well-formed but cannot work.
pub(super) struct Fault {
    /// Dotted, as `signature.text`.
    pub key: String,
    pub cause: String,
}

fn require(holds: bool, key: &str, cause: &str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(Fault { key: key.to_owned(), cause: cause.to_owned() }) }
}

impl Protocol {
    /// Gives the file's headers, and those that every request has.
    pub fn check(&self) -> Result<Vec<(HeaderName, Template)>, Fault> {
        let headers = self.all_headers()?;
        self.check_body()?;
        self.check_signature(headers.iter().any(|(_, value)| value.uses(Variable::Signature)))?;
        self.check_delivery()?;
        Ok(headers)
    }

    fn all_headers(&self) -> Result<Vec<(HeaderName, Template)>, Fault> {
        let content_type = match self.encoding {
            Encoding::Json => "application/json",
            Encoding::Form => "application/x-www-form-urlencoded",
        };
        let user_agent = concat!("payhook/", env!("CARGO_PKG_VERSION"));
        let mut sources =
            IndexMap::from([("content-type", content_type), ("user-agent", user_agent), ("webhook-id", "${id}")]);
        for (name, value) in &self.headers {
            let key = format!("headers.{name}");
            let same_name = |other: &str| other.eq_ignore_ascii_case(name);
            require(!RESERVED_HEADERS.into_iter().any(same_name), &key, "is not a provider's to set; remove it")?;
            require(self.headers.keys().filter(|other| same_name(other)).count() == 1, &key, "is given twice")?;
            sources.retain(|default, _| !same_name(default));
            sources.insert(name, value);
        }
        let compile = |(name, value): (&str, &str)| {
            let fault = |cause: String| Fault { key: format!("headers.{name}"), cause };
            let header = HeaderName::try_from(name).map_err(|_| fault("is not a valid header name".into()))?;
            Ok((header, Template::header(value).map_err(|cause| fault(format!("is wrong: {cause}")))?))
        };
        sources.into_iter().map(compile).collect()
    }

    fn check_body(&self) -> Result<(), Fault> {
        require(
            self.form_field.is_none() || self.encoding == Encoding::Form,
            "form_field",
            "needs encoding = \"form\"",
        )?;
        let sample = self.body.sample();
        require(
            self.data == DataForm::AsPublished || json::javascript_form(&sample) == sample,
            "body",
            "must be written as JavaScript would when data = \"javascript\": no 1.0, needless escape or repeated key",
        )?;
        let event_type = &self.test.event_type;
        require(
            !event_type.trim().is_empty() && !event_type.contains(char::is_control),
            "test.type",
            "must be one line of text",
        )?;
        require(
            self.test.empty_body.is_none() || self.signature.field.is_some(),
            "test.empty_body",
            "needs signature.field: it is sent unsigned, which a signature header cannot be",
        )
    }

    fn check_signature(&self, in_header: bool) -> Result<(), Fault> {
        let rule = &self.signature;
        let text = &rule.text.0;
        require(
            in_header || rule.field.is_some(),
            "signature",
            "goes nowhere; put ${signature} in one of the [headers], or name a `field` of the body",
        )?;
        require(
            rule.algorithm.is_keyed() || text.uses(Variable::Secret),
            "signature.text",
            "must hold ${secret} unless the algorithm is an HMAC, or anyone could forge the signature",
        )?;
        require(
            rule.field.is_none() || !text.uses(Variable::Body),
            "signature.text",
            "cannot hold ${body} when the signature goes into the body; use ${sorted_fields} or ${listed_fields}",
        )?;
        let is_printable = |text: &str| text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        require(is_printable(&rule.prefix), "signature.prefix", "must be printable ASCII")?;
        require(
            rule.separator.as_ref().is_none_or(|separator| !separator.is_empty() && is_printable(separator)),
            "signature.separator",
            "must be printable ASCII, and not empty",
        )?;
        let uses_list = text.uses(Variable::ListedFields);
        let Some(listed) = &rule.listed_fields else {
            return require(!uses_list, "signature.text", "holds ${listed_fields}, so add [signature.listed_fields]");
        };
        require(uses_list, "signature.listed_fields", "is not used; put ${listed_fields} in signature.text")?;
        require(
            (1..=MAX_LISTED_FIELDS).contains(&listed.paths.len())
                && listed.paths.iter().all(|path| !path.is_empty() && !path.contains(',')),
            "signature.listed_fields.paths",
            &format!("must list 1 to {MAX_LISTED_FIELDS} dotted paths, one to a string"),
        )?;
        require(
            json::lookup(&self.body.sample(), &listed.within).is_some_and(|found| found.starts_with('{')),
            "signature.listed_fields.within",
            "must be the path of an object in the body",
        )
    }

    fn check_delivery(&self) -> Result<(), Fault> {
        let (retry, success) = (&self.retry, &self.success);
        require((1..=MAX_TIMEOUT_MS).contains(&self.timeout_ms), "timeout_ms", "must be 1 to 60000")?;
        require(
            retry.schedule.len() <= MAX_WAITS && retry.schedule.iter().all(|wait| *wait <= MAX_WAIT_SECONDS),
            "retry.schedule",
            "may hold 50 waits, in seconds, each at most 30 days",
        )?;
        require(retry.jitter_percent <= 100, "retry.jitter_percent", "must be 0 to 100")?;
        require(self.secret.overlap_seconds <= MAX_WAIT_SECONDS, "secret.overlap_seconds", "must be at most 30 days")?;
        require(
            success.statuses.as_ref().is_none_or(|all| !all.is_empty() && all.iter().all(|s| (200..300).contains(s))),
            "success.statuses",
            "must list statuses from 200 to 299; leave it out to accept them all",
        )?;
        require(
            success.body.as_ref().is_none_or(|body| body.trim() == body),
            "success.body",
            "must not begin or end with white space, which is dropped from answers",
        )
    }
}
