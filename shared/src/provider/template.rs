//! Texts with `${placeholders}`, compiled once when a provider is loaded.

use std::fmt::{self, Write};

use chrono::{DateTime, SecondsFormat};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use serde::Deserialize;
use serde::de::IgnoredAny;
use uuid::Uuid;

use super::Message;
use crate::base::json;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Variable {
    Id,
    Type,
    Livemode,
    Test,
    WebhookId,
    DeliveryId,
    FailedAttempts,
    Attempt,
    Created(TimeFormat),
    Now(TimeFormat),
    Data,
    Signature,
    Body,
    SortedFields,
    ListedFields,
    Secret,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum TimeFormat {
    Unix,
    UnixMs,
    Rfc3339,
    Rfc3339Ms,
}

/// A made-up event to check a file with.
pub(super) const SAMPLE: Message<'static> = Message {
    event_id: "id",
    event_type: "sample",
    created_ms: 1_700_000_000_000,
    livemode: true,
    data: "{}",
    test: false,
    webhook_id: Uuid::nil(),
    delivery_id: Uuid::nil(),
    failed_attempts: 0,
    now_ms: 1_700_000_000_000,
};

type Names = &'static [(&'static str, Variable)];

const ANYWHERE: Names = &[
    ("id", Variable::Id),
    ("type", Variable::Type),
    ("livemode", Variable::Livemode),
    ("test", Variable::Test),
    ("webhook_id", Variable::WebhookId),
    ("delivery_id", Variable::DeliveryId),
    ("failed_attempts", Variable::FailedAttempts),
    ("attempt", Variable::Attempt),
    ("created_unix", Variable::Created(TimeFormat::Unix)),
    ("created_unix_ms", Variable::Created(TimeFormat::UnixMs)),
    ("created_rfc3339", Variable::Created(TimeFormat::Rfc3339)),
    ("created_rfc3339_ms", Variable::Created(TimeFormat::Rfc3339Ms)),
    ("now_unix", Variable::Now(TimeFormat::Unix)),
    ("now_unix_ms", Variable::Now(TimeFormat::UnixMs)),
    ("now_rfc3339", Variable::Now(TimeFormat::Rfc3339)),
    ("now_rfc3339_ms", Variable::Now(TimeFormat::Rfc3339Ms)),
];
const IN_BODY: Names = &[("data", Variable::Data)];
const IN_HEADER: Names = &[("signature", Variable::Signature)];
const IN_SIGNED_TEXT: Names = &[
    ("body", Variable::Body),
    ("sorted_fields", Variable::SortedFields),
    ("listed_fields", Variable::ListedFields),
    ("secret", Variable::Secret),
];

#[derive(Debug, Clone)]
pub(super) enum Part {
    Literal(String),
    Value(Variable),
}

/// Plain text: a header's value, or what is signed.
#[derive(Debug, Clone)]
pub(super) struct Template {
    pub parts: Vec<Part>,
}

impl Template {
    fn parse(mut source: &str, also: Names) -> Result<Self, String> {
        let mut parts = Vec::new();
        while let Some((literal, rest)) = source.split_once("${") {
            let (name, rest) = rest.split_once('}').ok_or("a `${` is never closed with `}`")?;
            let known = || also.iter().chain(ANYWHERE);
            let (_, variable) = known().find(|(known, _)| *known == name.trim()).ok_or_else(|| {
                let names: Vec<&str> = known().map(|(name, _)| *name).collect();
                format!("`${{{name}}}` is not a placeholder here; use one of {}", names.join(", "))
            })?;
            parts.extend([Part::Literal(literal.to_owned()), Part::Value(*variable)]);
            source = rest;
        }
        parts.push(Part::Literal(source.to_owned()));
        parts.retain(|part| !matches!(part, Part::Literal(text) if text.is_empty()));
        Ok(Self { parts })
    }

    pub fn header(source: &str) -> Result<Self, String> {
        if source.bytes().any(|byte| !(b' '..=b'~').contains(&byte)) {
            return Err("a header's value must be printable ASCII on one line".into());
        }
        Self::parse(source, IN_HEADER)
    }

    pub fn body(source: &str) -> Result<Self, String> {
        Self::parse(source, IN_BODY)
    }

    pub fn variables(&self) -> impl Iterator<Item = Variable> {
        self.parts.iter().filter_map(|part| if let Part::Value(variable) = part { Some(*variable) } else { None })
    }

    pub fn uses(&self, variable: Variable) -> bool {
        self.variables().any(|used| used == variable)
    }

    /// What each placeholder stands for in `text`, if it has this form. Each runs up to the literal after it.
    pub fn capture(&self, mut text: &str) -> Option<Vec<(Variable, String)>> {
        let mut captured = Vec::new();
        for (index, part) in self.parts.iter().enumerate() {
            match part {
                Part::Literal(literal) => text = text.strip_prefix(literal)?,
                Part::Value(variable) => {
                    let end = match &self.parts[index + 1..] {
                        [] => text.len(),
                        [Part::Literal(last)] => text.strip_suffix(last)?.len(),
                        [Part::Literal(next), ..] => text.find(next)?,
                        [Part::Value(_), ..] => return None,
                    };
                    captured.push((*variable, text[..end].to_owned()));
                    text = &text[end..];
                }
            }
        }
        text.is_empty().then_some(captured)
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.parts.iter().try_for_each(|part| match part {
            Part::Literal(literal) => f.write_str(literal),
            Part::Value(variable) => write!(f, "${{{}}}", variable.name()),
        })
    }
}

#[derive(Debug, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct SignedTextTemplate(pub Template);

impl TryFrom<String> for SignedTextTemplate {
    type Error = String;

    fn try_from(source: String) -> Result<Self, String> {
        Template::parse(&source, IN_SIGNED_TEXT).map(Self)
    }
}

impl Variable {
    pub fn name(self) -> &'static str {
        let mut names = [ANYWHERE, IN_BODY, IN_HEADER, IN_SIGNED_TEXT].into_iter().flatten();
        names.find(|(_, variable)| *variable == self).map_or("", |(name, _)| name)
    }

    /// Appends a fact about the message as plain ASCII. The caller writes the other variables.
    pub fn push_text(self, out: &mut String, message: &Message<'_>) {
        let _ = match self {
            Self::Id => write!(out, "{}", utf8_percent_encode(message.event_id, CONTROLS)),
            Self::Type => write!(out, "{}", utf8_percent_encode(message.event_type, CONTROLS)),
            Self::Livemode => write!(out, "{}", message.livemode),
            Self::Test => write!(out, "{}", message.test),
            Self::WebhookId => write!(out, "{}", message.webhook_id),
            Self::DeliveryId => write!(out, "{}", message.delivery_id),
            Self::FailedAttempts => write!(out, "{}", message.failed_attempts),
            Self::Attempt => write!(out, "{}", message.failed_attempts.saturating_add(1)),
            Self::Created(format) => format.write(out, message.created_ms),
            Self::Now(format) => format.write(out, message.now_ms),
            Self::Data | Self::Signature | Self::Body | Self::SortedFields | Self::ListedFields | Self::Secret => {
                Ok(())
            }
        };
    }

    fn is_json_string(self) -> bool {
        match self {
            Self::Id | Self::Type | Self::WebhookId | Self::DeliveryId => true,
            Self::Created(format) | Self::Now(format) => matches!(format, TimeFormat::Rfc3339 | TimeFormat::Rfc3339Ms),
            _ => false,
        }
    }
}

impl TimeFormat {
    fn write(self, out: &mut String, ms: i64) -> fmt::Result {
        let precision = match self {
            Self::Unix => return write!(out, "{}", ms.div_euclid(1000)),
            Self::UnixMs => return write!(out, "{ms}"),
            Self::Rfc3339 => SecondsFormat::Secs,
            Self::Rfc3339Ms => SecondsFormat::Millis,
        };
        out.write_str(&DateTime::from_timestamp_millis(ms).unwrap_or_default().to_rfc3339_opts(precision, true))
    }
}

/// A JSON object in which a placeholder stands for a value, or for part of a string.
#[derive(Debug, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct BodyTemplate {
    parts: Vec<BodyPart>,
}

#[derive(Debug)]
enum BodyPart {
    Literal(String),
    Value(Variable),
    InString(Variable),
}

impl TryFrom<String> for BodyTemplate {
    type Error = String;

    fn try_from(source: String) -> Result<Self, String> {
        let source = Template::body(&source)?;
        let as_written = Self::compile(&source, |_| true).sample();
        if let Err(error) = serde_json::from_str::<IgnoredAny>(&as_written) {
            let cause = error.to_string();
            let cause = cause.split(" at line ").next().unwrap_or_default();
            return Err(format!("the body is not JSON: {cause} on its line {}", error.line()));
        }
        if !as_written.trim_start().starts_with('{') {
            return Err("the body must be a JSON object, or `${data}`".into());
        }
        Ok(Self::compile(&source, |character| !character.is_ascii_whitespace()))
    }
}

impl BodyTemplate {
    /// `keep` picks among the characters outside strings.
    fn compile(source: &Template, keep: fn(char) -> bool) -> Self {
        let (mut in_string, mut escaped) = (false, false);
        let parts = source.parts.iter().map(|part| match part {
            Part::Value(variable) if in_string => BodyPart::InString(*variable),
            Part::Value(variable) => BodyPart::Value(*variable),
            Part::Literal(text) => {
                let mut text = text.clone();
                text.retain(|character| {
                    in_string ^= character == '"' && !escaped;
                    escaped = character == '\\' && !escaped;
                    in_string || keep(character)
                });
                BodyPart::Literal(text)
            }
        });
        Self { parts: parts.collect() }
    }

    /// The template as JSON, with every placeholder inside a string.
    pub fn pattern(&self) -> String {
        let piece = |part: &BodyPart| match part {
            BodyPart::Literal(text) => text.clone(),
            BodyPart::Value(variable) => format!("\"${{{}}}\"", variable.name()),
            BodyPart::InString(variable) => format!("${{{}}}", variable.name()),
        };
        self.parts.iter().map(piece).collect()
    }

    pub fn sample(&self) -> String {
        self.render(&SAMPLE, SAMPLE.data)
    }

    pub fn render(&self, message: &Message<'_>, data: &str) -> String {
        let mut body = String::with_capacity(data.len() + 384);
        let push_in_string = |body: &mut String, variable: Variable| match variable {
            Variable::Id => json::push_escaped(body, message.event_id),
            Variable::Type => json::push_escaped(body, message.event_type),
            Variable::Data => json::push_escaped(body, data),
            _ => variable.push_text(body, message),
        };
        for part in &self.parts {
            match *part {
                BodyPart::Literal(ref text) => body.push_str(text),
                BodyPart::Value(Variable::Data) => body.push_str(data),
                BodyPart::Value(variable) if variable.is_json_string() => {
                    body.push('"');
                    push_in_string(&mut body, variable);
                    body.push('"');
                }
                BodyPart::Value(variable) | BodyPart::InString(variable) => push_in_string(&mut body, variable),
            }
        }
        body
    }
}
