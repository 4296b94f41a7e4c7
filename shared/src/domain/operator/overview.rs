//! The state of the whole installation, for metrics and `payhook doctor`.

use std::time::Duration;

#[derive(Debug, Clone, Copy)]
pub struct Overview {
    pub backlog: i64,
    /// Zero if nothing is due.
    pub oldest_due: Duration,
    pub dispatchers: i64,
    pub failing_webhooks: i64,
    /// Deliveries on which an API version fails, up to 10,000.
    pub held_by_versions: i64,
    pub rejected_outbox_rows: i64,
    /// Messages that wait in the source that is furthest behind.
    pub source_lag: i64,
    pub failing_sources: i64,
    pub erasures: i64,
    /// Stored jobs that have yet to end.
    pub jobs: i64,
    pub outbox_rows: i64,
    /// How long the first of them has waited.
    pub outbox_oldest: Duration,
    /// Mail that has yet to be sent, and how long the first has waited.
    pub mails: i64,
    pub mail_oldest: Duration,
    /// All sending is held.
    pub paused: bool,
    pub writable: bool,
    /// How long PostgreSQL has had to keep dead rows for some session or standby.
    pub oldest_snapshot: Duration,
}
