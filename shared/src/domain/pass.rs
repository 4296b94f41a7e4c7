//! Sessions of the dashboard, and the portal links that start them.

use super::key::Role;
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
    pub role: Role,
    pub merchant_id: Option<String>,
    pub expires_at: Time,
}
