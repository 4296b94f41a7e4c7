//! A request, as the client takes it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method};
use payhook_shared::delivery::ErrorKind;

use super::endpoint::Endpoint;
use super::failure::Failure;
use super::identity::Identity;
use super::trust::Trust;

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub endpoint: Arc<Endpoint>,
    pub merchant_id: Arc<str>,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// For the whole exchange.
    pub timeout: Duration,
    /// The webhook's own.
    pub identity: Option<Arc<Identity>>,
    /// Without that, it may present the operator's, which every merchant's receiver trusts.
    pub speaks_for_operator: bool,
    /// The webhook's own, beside the operator's.
    pub trust: Option<Arc<Trust>>,
    /// How much of the answer to keep; `--max-response-bytes` unless set.
    pub answer_bytes: Option<usize>,
}

impl Request {
    pub(super) fn timed_out(&self, kind: ErrorKind, what: &str) -> Failure {
        Failure { kind, message: format!("{what} within {} ms", self.timeout.as_millis()) }
    }
}
