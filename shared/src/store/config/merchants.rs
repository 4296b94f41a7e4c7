//! Rows of `merchants`.

use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::base::time::Time;
use crate::domain::key::Scope;
use crate::domain::merchant::Merchant;
use crate::store::sql::{Database, Result, Row, Rows, Tx};

/// Rows that add those of the merchants who are not there yet.
pub fn first_use<'a>(merchant_ids: impl IntoIterator<Item = &'a str>, now: Time) -> Rows {
    let mut rows = Rows::new("merchants", "id, uid").on_conflict("DO NOTHING");
    merchant_ids.into_iter().for_each(|merchant_id| rows.push([merchant_id.into(), id::new(now).into()]));
    rows
}

fn read_merchant(row: &Row) -> Result<Merchant> {
    let uid = row.get("uid")?;
    Ok(Merchant { id: row.get("id")?, uid, created_at: id::time_of(uid) })
}

pub async fn list(db: &Database, scope: &Scope, search: Option<&str>, paging: Paging) -> Result<Page<Merchant>> {
    let mut query = db.query("SELECT id, uid FROM merchants WHERE TRUE").and("id =", scope.merchant_id());
    if let Some(search) = search {
        let found = db.dialect().contains("lower(id)", &query.param(search.to_ascii_lowercase()));
        query = query.push("AND").push(&found);
    }
    let query = query.and("uid <", paging.before()).push(&format!("ORDER BY uid DESC LIMIT {}", paging.rows()));
    Ok(paging.page(query.map(db, read_merchant).await?, |merchant| merchant.uid))
}

/// False if there was none.
pub async fn delete(tx: &mut Tx, merchant_id: &str) -> Result<bool> {
    Ok(tx.query("DELETE FROM merchants WHERE id = $1").bind(merchant_id).execute(tx).await? > 0)
}
