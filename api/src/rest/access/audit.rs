//! The route of the audit log.

use actix_web::web::{Data, Json};
use actix_web::{HttpRequest, get};
use payhook_shared::audit::AuditRecord;
use payhook_shared::page::Page;

use crate::ops::access::audit::{self, AuditParams};
use crate::ops::{App, Caller};
use crate::problem::Result;
use crate::request::params;

/// List who changed what, and who saw a secret
#[utoipa::path(tag = "Operators", params(AuditParams), responses((status = 200, description = "Records.", body = Page<AuditRecord>)))]
#[get("/api/v1/audit")]
pub async fn list_audit_records(
    app: Data<App>,
    caller: Caller,
    request: HttpRequest,
) -> Result<Json<Page<AuditRecord>>> {
    audit::list(&app, &caller, params::query(&request)?).await.map(Json)
}
