//! Reading the audit log, and noting who saw a secret.

use crate::base::page::{Page, Paging};
use crate::domain::access::audit::{AuditRecord, Deed};
use crate::domain::access::key::Scope;
use crate::domain::history::search::AuditFilter;
use crate::domain::webhooks::webhook::Webhook;
use crate::service::handle::Store;
use crate::store::access::audit;
use crate::store::sql::Result;

impl Store {
    pub async fn audit_records(
        &self,
        scope: &Scope,
        filter: &AuditFilter,
        paging: Paging,
    ) -> Result<Page<AuditRecord>> {
        let _turn = self.reading(scope).await?;
        audit::list(&self.db, scope, self.mode, filter, paging).await
    }

    /// Must have ended before their secrets are shown.
    pub async fn note_secrets_seen(&self, webhooks: &[Webhook]) -> Result<()> {
        let mut tx = self.write().await?;
        for webhook in webhooks {
            self.audit(&mut tx, Deed::to_webhook("secret.revealed", webhook)).await?;
        }
        tx.commit().await
    }
}
