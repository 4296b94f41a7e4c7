//! Checks on what people send, shared by the API, the dashboard and the outbox.

use url::Url;

use super::webhooks::address_guard::Guard;
use super::webhooks::url_typos;

/// Readable but wrong. Displays as a sentence that starts with the field.
#[derive(Debug, Clone, thiserror::Error)]
#[error("`{field}` {reason}")]
pub struct Invalid {
    pub field: String,
    pub reason: String,
    pub too_large: bool,
}

impl Invalid {
    pub fn new(field: impl Into<String>, reason: impl ToString) -> Invalid {
        Invalid { field: field.into(), reason: reason.to_string(), too_large: false }
    }
}

/// The operator's limits on input; each is the flag of the same name.
#[derive(Debug, Clone)]
pub struct Limits {
    pub max_event_bytes: usize,
    pub max_nesting: usize,
    pub max_batch_events: usize,
    pub max_batch_bytes: usize,
    pub max_url_length: usize,
    pub max_webhooks: usize,
    pub max_schedule_waits: usize,
}

impl Limits {
    /// The most that is read for one event. White space does not count toward its limit, so this is a batch's.
    pub fn max_event_text_bytes(&self) -> usize {
        self.max_batch_bytes.max(self.max_event_bytes.saturating_add(1 << 16))
    }
}

/// What input is held to.
#[derive(Debug, Clone)]
pub struct Rules {
    pub limits: Limits,
    pub guard: Guard,
    /// The dotted paths in an event's data whose values are references.
    pub reference_paths: Vec<String>,
    /// Events and subscriptions are held to the event catalogue.
    pub strict_event_types: bool,
}

impl Rules {
    /// A URL that deliveries may go to. It can still hold credentials.
    pub fn url(&self, field: &str, text: &str) -> Result<Url, Invalid> {
        let (text, longest) = (text.trim(), self.limits.max_url_length);
        if text.chars().count() > longest {
            return Err(Invalid::new(field, format!("is longer than {longest} characters (--max-url-length)")));
        }
        // The parser would drop these in silence.
        if text.contains(char::is_control) {
            return Err(Invalid::new(field, "holds a line break or another control character"));
        }
        let scheme = text.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
        if !text.split(['?', '#']).next().is_some_and(|start| start.contains("://"))
            && !matches!(scheme.as_deref(), Some("http" | "https"))
        {
            return Err(Invalid::new(
                field,
                "must be a whole URL that starts with https://, such as https://example.com/hook",
            ));
        }
        let mut url = Url::parse(text).map_err(|error| match error {
            url::ParseError::InvalidPort if text.contains('@') => Invalid::new(field, url_typos::ESCAPE_CREDENTIALS),
            _ => Invalid::new(field, format!("must be a whole URL such as https://example.com/hook: {error}")),
        })?;
        self.guard.check_url(&url).map_err(|refusal| Invalid::new(field, format!("is refused: {refusal}")))?;
        if let Some(reason) = url_typos::misreading(text, &url) {
            return Err(Invalid::new(field, reason));
        }
        url.set_fragment(None);
        Ok(url)
    }
}

/// One line of text, without the spaces around it.
pub fn line<'a>(field: &str, text: &'a str, longest: usize) -> Result<&'a str, Invalid> {
    let text = text.trim();
    if text.is_empty() || text.chars().count() > longest {
        return Err(Invalid::new(field, format!("must be 1 to {longest} characters")));
    }
    if text.contains(char::is_control) {
        return Err(Invalid::new(field, "holds a line break or another control character"));
    }
    Ok(text)
}

pub fn merchant_id(text: &str) -> Result<&str, Invalid> {
    line("merchantId", text, 128)
}

pub fn event_type<'a>(field: &str, text: &'a str) -> Result<&'a str, Invalid> {
    line(field, text, 255)
}

/// A channel, or a name as Svix's API takes it.
pub fn label<'a>(field: &str, text: &'a str, longest: usize) -> Result<&'a str, Invalid> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:+".contains(&byte);
    if (1..=longest).contains(&text.len()) && text.bytes().all(is_allowed) {
        return Ok(text);
    }
    Err(Invalid::new(field, format!("must be 1 to {longest} ASCII letters, digits, and - _ . : or +")))
}
