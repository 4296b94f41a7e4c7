//! Rows of `payhook_nodes`, and finishing an upgrade once no older one is alive.

use uuid::Uuid;

use crate::base::time::Time;
use crate::domain::operator::node::{Node, SILENT};
use crate::store::sql::{Database, Migration, On, Result, Row, Rows, StoreError, Tx, own_format};

pub async fn live(on: On<'_>, now: Time) -> Result<Vec<Node>> {
    let query = on.query("SELECT id, name, version, format FROM payhook_nodes WHERE seen_at > $1 ORDER BY id");
    let read = |row: &Row| {
        Ok(Node {
            id: row.get("id")?,
            name: row.get("name")?,
            version: row.get("version")?,
            format: row.number("format")?,
        })
    };
    query.bind(now - SILENT).map(on, read).await
}

/// Gives the oldest format whose release may run. No upgrade is finished while the transaction lasts.
pub async fn note_alive(
    tx: &mut Tx,
    Node { id, name, version, format }: &Node,
    key_revision: i64,
    now: Time,
) -> Result<usize> {
    let mut rows = Rows::new("payhook_nodes", "id, name, version, format, seen_at, key_revision").replacing(4);
    rows.push([
        (*id).into(),
        name.as_str().into(),
        version.as_str().into(),
        (*format).into(),
        now.into(),
        key_revision.into(),
    ]);
    rows.insert(tx).await?;
    tx.query("SELECT oldest_format FROM payhook_state").one(tx).await?.number("oldest_format")
}

pub async fn leave(db: &Database, id: Uuid) -> Result<()> {
    db.query("DELETE FROM payhook_nodes WHERE id = $1").bind(id).write_alone(db).await.map(drop)
}

/// Forgets those that were killed.
pub async fn prune(db: &Database, now: Time) -> Result<bool> {
    let gone = db.query("SELECT id FROM payhook_nodes WHERE seen_at < $1").bind(now - SILENT);
    db.delete_among("payhook_nodes", "id", gone.map(db, |row| row.get::<Uuid>("id")).await?).await
}

pub async fn webhooks_of_newer_releases(db: &Database) -> Result<usize> {
    if db.format_version().await? <= own_format() {
        return Ok(0);
    }
    let query = db.query("SELECT count(*) AS found FROM webhooks WHERE needs_format > $1 AND status <> 'deleted'");
    query.bind(own_format()).one(db).await?.number("found")
}

impl Database {
    /// The servers that run on it, from format 3 on.
    pub async fn live_nodes(&self) -> Result<Vec<Node>> {
        live(self.into(), self.now().await?).await
    }

    /// Ends the upgrade to the last of the migrations, after which older releases are refused. False if none is open.
    pub async fn finish_upgrade(&self, migrations: &[Migration]) -> Result<bool> {
        let now = self.now().await?;
        self.contract(migrations, async |tx| {
            let older = live(tx.into(), now).await?.into_iter().filter(|node| node.format < migrations.len());
            let older = Vec::from_iter(older.map(|node| node.to_string())).join("; ");
            match older.is_empty() {
                true => Ok(()),
                false => Err(StoreError::Setup(format!("an older release still runs; stop or upgrade it: {older}"))),
            }
        })
        .await
    }
}
