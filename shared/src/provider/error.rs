//! Why a request cannot be made.

/// A publisher's list could otherwise repeat one large value until memory runs out.
pub(super) const MAX_LISTED_FIELDS: usize = 32;

/// Why an event can never be sent in this protocol.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RenderError {
    #[error("the event's data has no value for `{field}`, which {provider} signs")]
    MissingField { provider: String, field: String },
    #[error("`{field}` in the event's data must be a text of 1 to {MAX_LISTED_FIELDS} paths with commas between them")]
    FieldList { field: String },
    #[error("the value of the header {0} holds a character that HTTP does not allow")]
    Header(String),
}

/// Why a request cannot be made, as a sentence that quotes no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unsendable(pub(super) String);

#[derive(Debug)]
pub(super) enum Failure {
    Render(RenderError),
    /// The node at this place was not given a value.
    Unknown(usize),
    Function {
        key: String,
        source: String,
        cause: String,
    },
}

impl From<RenderError> for Failure {
    fn from(error: RenderError) -> Failure {
        Failure::Render(error)
    }
}

/// A key of a file whose value cannot work.
pub(super) struct Fault {
    /// Dotted, as `signature.text`.
    pub key: String,
    pub cause: String,
}

impl Fault {
    pub fn new(key: &str, cause: impl ToString) -> Fault {
        Fault { key: key.to_owned(), cause: cause.to_string() }
    }
}

pub(super) fn require(holds: bool, key: &str, cause: &str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(Fault::new(key, cause)) }
}
