//! Why a publish is refused.

use std::sync::Arc;

use crate::store::sql::StoreError;

/// `index` is the event's place in its batch.
#[derive(Debug, Clone, thiserror::Error)]
pub enum PublishError {
    #[error("an earlier event with this {by} has a different `{field}`; use a new {by} for a new event")]
    Conflict { index: usize, by: &'static str, field: &'static str },
    #[error(
        "`callbackUrl` needs a webhook that takes this event, is not pulled, and whose provider allows one; this merchant has none"
    )]
    NoCallbackWebhook { index: usize },
    #[error(
        "`callbackUrl` on a test event needs a webhook of mode test; one for both modes would send its live signature there"
    )]
    NoTestCallbackWebhook { index: usize },
    #[error("{}", StoreError::NameTaken)]
    NameTaken { index: usize },
    #[error("the key has been revoked")]
    Revoked,
    #[error("the database refused the event: {0}")]
    Refused(Arc<StoreError>),
    #[error("too many events are waiting to be stored")]
    Overloaded,
    #[error("{0}")]
    Unavailable(Arc<StoreError>),
}
