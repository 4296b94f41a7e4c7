//! What requests took for granted when they routed their events, which the commit checks in the same breath.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use uuid::Uuid;

use crate::base::id;
use crate::store::events::publisher_ids::{By, Name};
use crate::store::merchants;
use crate::store::sql::{Database, Query, Result, Rows, Tx, unindexed_text};

const ORDER: i64 = -1;

pub struct Premises {
    /// By the premise's number: who relies on it.
    holders: Vec<Vec<usize>>,
    /// These two are mostly shared, and checked once.
    versions: HashMap<(Arc<str>, i64), usize>,
    keys: HashMap<Uuid, usize>,
    ids: Rows,
    idempotency_keys: Rows,
    given_ids: Rows,
    unused_uids: Option<[(Uuid, Uuid); 2]>,
}

/// Nothing has been stored.
pub struct Broken {
    pub holders: BTreeSet<usize>,
    /// An event lies in a range that was taken for unused.
    pub order: bool,
}

impl Premises {
    pub fn new() -> Premises {
        let names = |table| Rows::new(table, "premise, merchant, name");
        Premises {
            holders: Vec::new(),
            versions: HashMap::new(),
            keys: HashMap::new(),
            ids: names("ids"),
            idempotency_keys: names("idempotency_keys"),
            given_ids: names("given_ids"),
            unused_uids: None,
        }
    }

    pub fn has_version(&mut self, holder: usize, merchant_id: &Arc<str>, version: i64) {
        let number = *self.versions.entry((merchant_id.clone(), version)).or_insert(self.holders.len());
        self.rely(holder, number);
    }

    pub fn has_key(&mut self, holder: usize, key_id: Uuid) {
        let number = *self.keys.entry(key_id).or_insert(self.holders.len());
        self.rely(holder, number);
    }

    pub fn is_free(&mut self, holder: usize, (by, merchant_id, name): &Name) {
        let number = self.holders.len();
        self.rely(holder, number);
        let rows = if *by == By::Id { &mut self.ids } else { &mut self.idempotency_keys };
        rows.push([number.into(), merchant_id.into(), name.into()]);
        if let Some(uid) = id::uid_behind(name).filter(|uid| *by == By::Id && uid.get_version_num() == 7) {
            self.given_ids.push([number.into(), merchant_id.into(), uid.into()]);
        }
    }

    /// No event's uid lies strictly within these.
    pub fn are_unused(&mut self, ranges: [(Uuid, Uuid); 2]) {
        self.unused_uids = Some(ranges);
    }

    fn rely(&mut self, holder: usize, number: usize) {
        self.holders.resize_with(self.holders.len().max(number + 1), Vec::new);
        self.holders[number].push(holder);
    }

    /// The query selects the number of each premise that does not hold.
    fn into_query(self, mut query: Query) -> (Query, Vec<Vec<usize>>) {
        let (mut versions, mut keys) =
            (Rows::new("versions", "premise, merchant, known"), Rows::new("keys", "premise, key_id"));
        for ((merchant_id, version), number) in &self.versions {
            versions.push([(*number).into(), merchant_id.into(), (*version).into()]);
        }
        self.keys.iter().for_each(|(key_id, number)| keys.push([(*number).into(), (*key_id).into()]));
        let dialect = query.dialect();
        let taken =
            |column, rest: &str| format!("CROSS JOIN {}", dialect.find_for_each("events", "e", (column, "name"), rest));
        let mut branches = Vec::new();
        for (rows, is_broken) in [
            (versions, format!("WHERE known <> {}", merchants::version())),
            (keys, "WHERE (SELECT id FROM api_keys WHERE id = key_id) IS NULL".to_owned()),
            (self.ids, taken("id", "merchant_id = merchant")),
            (self.idempotency_keys, taken("idempotency_key", "merchant_id = merchant")),
            (self.given_ids, taken("uid", &format!("id IS NULL AND {} = merchant", unindexed_text("merchant_id")))),
        ] {
            if !rows.is_empty() {
                branches.push(format!("SELECT premise FROM {} {is_broken}", rows.bind_as_table(&mut query)));
            }
        }
        for (low, high) in self.unused_uids.into_iter().flatten() {
            let (low, high) = (query.param(low), query.param(high));
            let used = format!("SELECT uid FROM events WHERE uid > {low} AND uid < {high} ORDER BY uid LIMIT 1");
            branches.push(format!("SELECT CAST({ORDER} AS BIGINT) AS premise WHERE ({used}) IS NOT NULL"));
        }
        if branches.is_empty() {
            branches.push("SELECT 0 AS premise WHERE FALSE".to_owned());
        }
        (query.push(&branches.join(" UNION ALL ")), self.holders)
    }

    pub async fn check(self, tx: &mut Tx) -> Result<Result<(), Broken>> {
        let (query, holders) = self.into_query(tx.query(""));
        Ok(verdict(&query.map(tx, |row| row.get("premise")).await?, &holders))
    }

    /// Inserts into all the tables in one transaction, if every premise holds.
    pub async fn insert_if_holding(self, db: &Database, tables: Vec<Rows>) -> Result<Result<(), Broken>> {
        let (query, holders) = self.into_query(db.query(""));
        let broken = db.insert_unless(query, tables).await?;
        Ok(verdict(&broken.iter().map(|row| row.get("premise")).collect::<Result<Vec<_>>>()?, &holders))
    }
}

fn verdict(broken: &[i64], holders: &[Vec<usize>]) -> Result<(), Broken> {
    if broken.is_empty() {
        return Ok(());
    }
    let holders = broken.iter().filter_map(|number| holders.get(usize::try_from(*number).ok()?));
    Err(Broken { holders: holders.flatten().copied().collect(), order: broken.contains(&ORDER) })
}
