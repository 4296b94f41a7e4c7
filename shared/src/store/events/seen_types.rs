//! The types that stored events have.

use crate::domain::access::mode::Mode;
use crate::store::sql::{Database, Result};

/// How many of a merchant's newest events say which types it gets.
const RECENT: usize = 2000;

/// The first that start with `prefix`, by a leap through the index for each.
pub async fn starting_with(db: &Database, prefix: &str, limit: usize) -> Result<Vec<String>> {
    let sql = format!(
        "WITH RECURSIVE seen (name) AS (SELECT (SELECT type FROM events WHERE type >= $1 AND type < $2 ORDER BY type LIMIT 1)
            UNION ALL SELECT (SELECT type FROM events WHERE type > name AND type < $2 ORDER BY type LIMIT 1) FROM seen WHERE name IS NOT NULL)
         SELECT name FROM seen WHERE name IS NOT NULL LIMIT {limit}"
    );
    db.query(sql).bind(prefix).bind(format!("{prefix}{}", char::MAX)).map(db, |row| row.get("name")).await
}

pub async fn recent_of_merchant(db: &Database, merchant_id: &str, mode: Mode, limit: usize) -> Result<Vec<String>> {
    let newest = format!("({})", db.dialect().uids_of_merchant("TRUE", "DESC", RECENT));
    let query =
        db.query(format!("SELECT type, test, livemode FROM events WHERE {}", db.dialect().among("uid", &newest)));
    let mut types = std::collections::BTreeSet::new();
    for row in query.bind(merchant_id).all(db).await? {
        if !row.get::<bool>("test")? && mode.admits(row.get("livemode")?) {
            types.insert(row.get::<String>("type")?);
        }
    }
    Ok(types.into_iter().take(limit).collect())
}
