//! Sessions of the dashboard, and the portal links that start them.

use uuid::Uuid;

use super::key::Role;
use super::mode::Mode;
use crate::base::crypto::KeyHash;
use crate::base::time::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PassKind {
    Link,
    Session,
}

impl PassKind {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            PassKind::Link => "link",
            PassKind::Session => "session",
        }
    }
}

/// What the holder of a token may do, for as long as the key behind it is good.
#[derive(Debug, Clone)]
pub struct Pass {
    pub key_hash: KeyHash,
    /// The id of that key, if it is a stored one. Its text alone may be used again for another.
    pub key_id: Option<Uuid>,
    pub role: Role,
    pub mode: Mode,
    pub merchant_id: Option<String>,
    /// Who it is for, as the platform knows them.
    pub user: Option<String>,
    /// The way back to the platform.
    pub return_url: Option<String>,
    /// Which event types with a `feature` it shows.
    pub features: Vec<String>,
    pub expires_at: Time,
}
