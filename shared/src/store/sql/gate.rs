//! Getting tables to oneself for a migration on PostgreSQL, without a deadlock.
//!
//! Transactions lock tables in no common order. So each first passes a gate, which a migration shuts. What is left are
//! single statements, and processes of formats 1 and 2. For those it asks for all its tables at once, and lets go and
//! asks again before PostgreSQL would take the wait for a deadlock.

use super::transaction::GATE;
use super::{Engine, Result, Tx, postgres};

/// In the order in which they are locked: first those that a publish and a recording begin with.
pub(super) const TABLES: &str = "api_keys merchants merchant_erasures dispatchers events delivery_queue \
    webhook_deliveries delivery_attempts webhooks webhook_health lanes lane_wakeups stats_journal stats_backlog \
    stats_buckets dashboard_passes payhook_outbox payhook_outbox_rejected payhook_jobs payhook_batch_keys \
    payhook_requests payhook_signing_keys payhook_references payhook_subscriptions payhook_audit payhook_event_types \
    payhook_outages payhook_mail payhook_nodes payhook_provider_files payhook_data_keys payhook_unwritten_files \
    payhook_tombstones payhook_api_versions payhook_receipts payhook_sources payhook_state";

/// Each try waits longer than the last. Together they stay well below the others' `lock_timeout`.
const TRIES: u32 = 12;
const FIRST_WAIT_MS: u32 = 30;
const GATE_WAIT_MS: u32 = 2000;

impl Tx {
    /// Locks those of payhook's tables that the script names, or fails as busy.
    pub(super) async fn take_tables(&mut self, script: &str) -> Result<()> {
        if self.engine() == Engine::Sqlite {
            return Ok(());
        }
        let named = Vec::from_iter(TABLES.split(' ').filter(|table| script.contains(table))).join(" ");
        let existing = "SELECT string_agg(name, ', ') AS names FROM unnest(string_to_array($1, ' ')) AS name
            WHERE to_regclass(name) IS NOT NULL";
        let existing: Option<String> = self.query(existing).bind(named).one(&mut *self).await?.get("names")?;
        self.run_script(&format!("SET LOCAL lock_timeout = {GATE_WAIT_MS}; SELECT pg_advisory_xact_lock({GATE}, 0)"))
            .await?;
        if let Some(tables) = existing {
            self.run_script("SAVEPOINT tables").await?;
            for attempt in 1..=TRIES {
                let wait = attempt * FIRST_WAIT_MS;
                match self.run_script(&format!("SET LOCAL statement_timeout = {wait}; LOCK TABLE {tables}")).await {
                    Err(error) if error.is_busy() && attempt < TRIES => self.run_script("ROLLBACK TO tables").await?,
                    result => {
                        result?;
                        break;
                    }
                }
            }
        }
        self.run_script(postgres::LIFT_LIMITS).await
    }
}
