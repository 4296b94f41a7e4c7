//! Tables that rows only pass through. While an old snapshot is open, PostgreSQL keeps their deleted rows, and a read
//! from the start steps over them all. So reads start at a floor, below which no row is left and none can still come.

use std::sync::atomic::Ordering::Relaxed;

use super::{Database, Engine, Result};

/// The floors are found anew after this many steps, in case a row was given a key by hand.
const STEPS_TRUSTED: usize = 60;

#[derive(Debug, Clone, Copy)]
pub enum Passing {
    Wakeups,
    Journal,
    Outbox,
}

const TABLES: [(&str, &str); 3] = [("lane_wakeups", "id"), ("stats_journal", "id"), ("payhook_outbox", "position")];

/// On its way to becoming a floor.
#[derive(Default, Clone, Copy)]
enum Mark {
    #[default]
    None,
    /// The last key that had been drawn. Its transaction may have had no id yet.
    Drawn(i64),
    /// Every row up to the key comes from a transaction whose id is below `before`.
    Bounded { key: i64, before: i64 },
}

#[derive(Default)]
pub struct Trails {
    marks: [Mark; 3],
    steps: usize,
}

impl Database {
    /// Must be asked before the snapshot that it is used in is taken.
    pub(in crate::store) fn floor(&self, table: Passing) -> i64 {
        Some(self.floors[table as usize].load(Relaxed)).filter(|floor| *floor != 0).unwrap_or(i64::MIN)
    }
}

impl Trails {
    /// Call it about once a second.
    pub async fn advance(&mut self, db: &Database) -> Result<()> {
        if db.engine() == Engine::Sqlite {
            return Ok(());
        }
        self.steps += 1;
        for (passing, (table, key)) in [Passing::Wakeups, Passing::Journal, Passing::Outbox].into_iter().zip(TABLES) {
            let sql = format!(
                "SELECT (SELECT {key} FROM {table} WHERE {key} >= $1 ORDER BY {key} LIMIT 1) AS least,
                    (SELECT CASE WHEN has_sequence_privilege(name, 'SELECT, USAGE') THEN pg_sequence_last_value(to_regclass(name)) END
                        FROM pg_get_serial_sequence('{table}', '{key}') AS name) AS drawn,
                    txid_snapshot_xmin(txid_current_snapshot()) AS oldest, txid_snapshot_xmax(txid_current_snapshot()) AS next"
            );
            let (floor, mark) = (db.floor(passing), &mut self.marks[passing as usize]);
            let from = if self.steps.is_multiple_of(STEPS_TRUSTED) { i64::MIN } else { floor };
            let row = db.query(sql).bind(from).one(db).await?;
            let (least, drawn): (Option<i64>, Option<i64>) = (row.get("least")?, row.get("drawn")?);
            let mut floor = floor;
            *mark = match (*mark, drawn) {
                // The sequence was set back, or has never been used.
                (_, drawn) if drawn.is_none_or(|drawn| drawn.saturating_add(1) < floor) => {
                    floor = i64::MIN;
                    Mark::None
                }
                (Mark::Drawn(key), _) => Mark::Bounded { key, before: row.get("next")? },
                (Mark::Bounded { before, .. }, _) if row.get::<i64>("oldest")? < before => *mark,
                (Mark::Bounded { key, .. }, Some(drawn)) => {
                    floor = key.min(drawn).saturating_add(1);
                    Mark::Drawn(drawn)
                }
                (_, drawn) => drawn.map_or(Mark::None, Mark::Drawn),
            };
            db.floors[passing as usize].store(least.map_or(floor, |least| least.min(floor)), Relaxed);
        }
        Ok(())
    }
}
