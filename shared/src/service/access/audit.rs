//! Reading the audit log, and noting who saw a secret.

use serde_json::{Value, json};

use crate::base::page::{Page, Paging};
use crate::domain::access::audit::{AuditRecord, Deed};
use crate::domain::access::key::{Role, Scope};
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

    pub async fn note_sign_in(&self, role: Role) -> Result<()> {
        let (mut tx, deed) = (self.write().await?, Deed::new("staff.signed_in", None, None::<&str>));
        self.audit(&mut tx, deed.changing(&Value::Null, &json!({"role": role}))).await?;
        tx.commit().await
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
