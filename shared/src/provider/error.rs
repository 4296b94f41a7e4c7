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
