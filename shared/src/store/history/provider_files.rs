//! The provider files that requests have been made with.

use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use crate::base::time::Time;
use crate::provider::Providers;
use crate::store::sql::{Database, Result, Rows, Tx};

const MOST_READ: usize = 50;

pub async fn keep(tx: &mut Tx, providers: &Providers, now: Time) -> Result<()> {
    let mut rows = Rows::new("payhook_provider_files", "name, hash, stored_at, sources").on_conflict("DO NOTHING");
    for provider in providers.iter() {
        let sources = json!(provider.sources).to_string();
        rows.push([
            provider.name().into(),
            xxh3_64(sources.as_bytes()).cast_signed().into(),
            now.into(),
            sources.into(),
        ]);
    }
    rows.insert(tx).await
}

/// The sources of each form that the provider has had, first those that are likeliest to have been in use at this time.
pub async fn around(db: &Database, name: &str, time: Time) -> Result<Vec<Vec<String>>> {
    let sql = format!(
        "SELECT sources FROM payhook_provider_files WHERE name = $1 ORDER BY stored_at > $2, stored_at DESC LIMIT {MOST_READ}"
    );
    db.query(sql).bind(name).bind(time).map(db, |row| row.json("sources")).await
}
