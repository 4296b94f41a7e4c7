//! Merchants, who exist from their first use.

use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::Store;
use super::sql::{Result, Rows};
use crate::id;
use crate::key::Scope;
use crate::page::{Page, Paging};
use crate::time::Time;

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Merchant {
    pub id: String,
    pub created_at: Time,
    #[serde(skip)]
    uid: Uuid,
}

/// Rows that add those of the merchants who are not there yet.
pub(super) fn first_use<'a>(merchant_ids: impl IntoIterator<Item = &'a str>, now: Time) -> Rows {
    let mut rows = Rows::new("merchants", "id, uid").on_conflict("DO NOTHING");
    merchant_ids.into_iter().for_each(|merchant_id| rows.push([merchant_id.into(), id::new(now).into()]));
    rows
}

impl Store {
    /// `search` finds those whose id contains it, in either case.
    pub async fn merchants(&self, scope: &Scope, search: Option<&str>, paging: Paging) -> Result<Page<Merchant>> {
        let mut query = self.db.query("SELECT id, uid FROM merchants WHERE TRUE").and("id =", scope.merchant_id());
        if let Some(search) = search {
            let (find, search) = (self.db.engine().pick("instr", "strpos"), query.param(search.to_ascii_lowercase()));
            query = query.push(&format!("AND {find}(lower(id), {search}) > 0"));
        }
        let query = query.and("uid <", paging.before()).push(&format!("ORDER BY uid DESC LIMIT {}", paging.rows()));
        let merchants = query
            .map(&self.db, |row| {
                Ok(Merchant { id: row.get("id")?, uid: row.get("uid")?, created_at: id::time_of(row.get("uid")?) })
            })
            .await?;
        Ok(paging.page(merchants, |merchant| merchant.uid))
    }
}
