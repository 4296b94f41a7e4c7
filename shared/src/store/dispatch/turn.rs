//! Who owns which lane. A dispatcher polls with a cheap read, and takes a turn, one at a time across the cluster,
//! to fold wake-ups into lanes, hand lanes back and claim due ones.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::session::{self, LeaseLost, Session};
use crate::store::Store;
use crate::store::effects::{self, keep_earliest};
use crate::store::queue::{QUEUE, from_where};
use crate::store::sql::{Lock, Query, Result, Rows, Tx};
use crate::time::Time;

const WAKEUPS_A_TURN: usize = 2000;
const CLAIMS_A_TURN: usize = 1000;

/// A lane left due this long goes to anyone, whatever their share.
const OVERDUE: Duration = Duration::from_millis(400);

/// A dispatcher that has not renewed for this long gets no share.
const SILENT: Duration = Duration::from_secs(3);

/// A process's own wake-ups tell it nothing new, so they may gather for this long.
const OWN_WAKEUPS_WAIT: Duration = Duration::from_secs(1);

/// Wake-ups this old mean that no dispatcher is running.
const NEGLECTED: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub struct Poll {
    pub config_version: i64,
    /// The number and version of each webhook that has changed since the version asked about.
    pub changed: Vec<(i64, i64)>,
    pub wants_turn: bool,
    /// When the next lane that nobody owns is due.
    pub next_due: Option<Time>,
    pub peers: Peers,
}

/// The other dispatchers that are at work.
#[derive(Debug, Clone, Copy, Default)]
pub struct Peers {
    count: usize,
    lanes: usize,
}

impl Peers {
    /// How many lanes each dispatcher would have if theirs and these were spread evenly.
    pub fn share(self, other_lanes: usize) -> usize {
        (self.lanes + other_lanes).div_ceil(self.count + 1)
    }
}

#[derive(Debug)]
pub struct TurnRequest {
    /// The lanes that the dispatcher keeps.
    pub owned: HashSet<i64>,
    /// Those it hands back, with nothing in flight or unrecorded.
    pub release: Vec<i64>,
    /// How many more it can take.
    pub room: usize,
    /// The last turn ended in an error, so it may own lanes that it does not know of.
    pub unsure: bool,
}

#[derive(Debug)]
pub struct Turn {
    pub claimed: Vec<i64>,
    /// Owned lanes that have work at these times.
    pub woken: BTreeMap<i64, Time>,
    /// The turn stopped at one of its limits.
    pub more: bool,
}

struct Wakeups {
    all: BTreeMap<i64, Time>,
    /// Those that the dispatcher of this process has not been told of directly.
    news: BTreeMap<i64, Time>,
    more: bool,
}

async fn take_wakeups(tx: &mut Tx, origin: i64) -> Result<Wakeups> {
    let oldest = tx.engine().among("id", &format!("(SELECT id FROM lane_wakeups ORDER BY id LIMIT {WAKEUPS_A_TURN})"));
    let rows = tx.query(format!("DELETE FROM lane_wakeups WHERE {oldest} RETURNING origin, entries")).all(tx).await?;
    let mut wakeups = Wakeups { all: BTreeMap::new(), news: BTreeMap::new(), more: rows.len() == WAKEUPS_A_TURN };
    for row in rows {
        let is_news = row.get::<i64>("origin")? != origin;
        for (number, due_at) in effects::read_wakeups(&row)? {
            keep_earliest(&mut wakeups.all, number, due_at);
            if is_news {
                keep_earliest(&mut wakeups.news, number, due_at);
            }
        }
    }
    Ok(wakeups)
}

async fn make_due(tx: &mut Tx, lanes: impl IntoIterator<Item = (i64, Time)>) -> Result<()> {
    let sooner = "(webhook_number) DO UPDATE SET due_at = excluded.due_at WHERE lanes.due_at IS NULL OR lanes.due_at > excluded.due_at";
    let mut rows = Rows::new("lanes", "webhook_number, owner, due_at").on_conflict(sooner);
    lanes.into_iter().for_each(|(number, due_at)| rows.push([number.into(), 0_i64.into(), due_at.into()]));
    rows.insert(tx).await
}

/// Work committed after this reads the queue has a wake-up of its own, which a later turn folds in.
async fn release(tx: &mut Tx, session: Session, numbers: Vec<i64>, now: Time) -> Result<()> {
    // A lane that is not active is due only for a test, or to cancel what a deleted webhook left.
    let queue = from_where(tx.engine(), QUEUE);
    let sql = format!(
        "UPDATE lanes SET owner = 0, due_at = (
            SELECT CASE WHEN first IS NULL THEN NULL WHEN status = 'active' AND first > $1 THEN first
                WHEN status IN ('active', 'deleted') OR first = 0 THEN $1 END
            FROM (SELECT status, (SELECT min(due_at) {queue} webhook_number = w.number) AS first
                FROM webhooks w WHERE w.number = lanes.webhook_number LIMIT 1) AS lane)
        WHERE owner + 0 = $2 AND"
    );
    tx.query(sql).bind(now).bind(session.0).one_of("webhook_number", numbers).execute(tx).await.map(drop)
}

impl Store {
    /// Adds the condition that this process can serve the lane `l`: it has the provider, or none is needed.
    fn servable(&self, query: Query) -> Query {
        let query = query
            .push("(SELECT status = 'deleted' OR")
            .one_of("provider", self.providers.iter().map(|provider| provider.name()));
        query.push("FROM webhooks WHERE number = l.webhook_number)")
    }

    pub async fn poll(&self, session: Session, config_version: Option<i64>) -> Result<Poll> {
        let lease_now = self.clock.lease_now();
        let sql = "SELECT config_version,
            EXISTS (SELECT 1 FROM lane_wakeups WHERE origin <> $1 OR created_at < $2)
                OR EXISTS (SELECT 1 FROM lanes WHERE owner = $3 AND due_at IS NOT NULL)
                OR EXISTS (SELECT 1 FROM dispatchers WHERE lease_until < $4) AS wants_turn,
            (SELECT count(*) FROM dispatchers WHERE renewed_at > $5 AND id <> $3) AS peers,
            (SELECT CAST(coalesce(sum(lanes), 0) AS BIGINT) FROM dispatchers WHERE renewed_at > $5 AND id <> $3) AS lanes,
            (SELECT due_at FROM lanes l WHERE owner = 0 AND due_at IS NOT NULL AND";
        let query =
            self.db.query(sql).bind(self.signals.origin).bind(self.clock.now() - OWN_WAKEUPS_WAIT).bind(session.0);
        let query = self.servable(query.bind(lease_now).bind(lease_now - SILENT));
        let row = query.push("ORDER BY due_at LIMIT 1) AS next_due FROM payhook_state").one(&self.db).await?;
        let (current, peers): (i64, usize) = (row.get("config_version")?, row.number("peers")?);
        self.signals.alone.store(peers == 0, Relaxed);
        let mut changed = Vec::new();
        if let Some(known) = config_version.filter(|known| *known != current) {
            let query = self.db.query("SELECT number, version FROM webhooks WHERE version > $1").bind(known);
            changed = query.map(&self.db, |row| Ok((row.get("number")?, row.get("version")?))).await?;
        }
        let peers = Peers { count: peers, lanes: row.number("lanes")? };
        Ok(Poll {
            config_version: current,
            changed,
            wants_turn: row.get("wants_turn")?,
            next_due: row.optional_time("next_due")?,
            peers,
        })
    }

    pub async fn take_turn(&self, session: Session, request: TurnRequest) -> Result<Result<Turn, LeaseLost>> {
        let mut tx = self.db.write().await?;
        tx.lock(Lock::Lanes).await?;
        let (now, lease_now) = (self.clock.now(), self.clock.lease_now());
        let dispatchers = tx.query("SELECT id, lanes, renewed_at, lease_until FROM dispatchers").all(&mut tx).await?;
        let (mut alive, mut expired, mut peers) = (false, false, Peers::default());
        for row in &dispatchers {
            if row.get::<i64>("id")? == session.0 {
                alive = true;
            } else if row.time("lease_until")? < lease_now {
                expired = true;
            } else if row.time("renewed_at")? > lease_now - SILENT {
                peers = Peers { count: peers.count + 1, lanes: peers.lanes + row.number::<usize>("lanes")? };
            }
        }
        if !alive {
            return Ok(Err(LeaseLost));
        }
        if expired {
            let gone = tx
                .query("DELETE FROM dispatchers WHERE lease_until < $1 AND id <> $2 RETURNING id")
                .bind(lease_now)
                .bind(session.0);
            let gone = gone.map(&mut tx, |row| row.get("id")).await?;
            session::free_lanes(&mut tx, gone, now).await?;
        }
        let released = request.release.clone();
        if !released.is_empty() {
            release(&mut tx, session, request.release, now).await?;
        }
        let Wakeups { all, news: mut woken, more } = take_wakeups(&mut tx, self.signals.origin).await?;
        // An owned lane's row need not say so: it is made due if its owner dies, and worked out when handed back.
        make_due(&mut tx, all.into_iter().filter(|(number, _)| !request.owned.contains(number))).await?;
        let flagged = if request.unsure { "" } else { "AND due_at IS NOT NULL" };
        let mine = tx
            .query(format!("UPDATE lanes SET due_at = NULL WHERE owner = $1 {flagged} RETURNING webhook_number"))
            .bind(session.0);
        let (kept, mut claimed): (Vec<i64>, Vec<i64>) = mine
            .map(&mut tx, |row| row.get("webhook_number"))
            .await?
            .into_iter()
            .partition(|number| request.owned.contains(number));
        woken.retain(|number, _| request.owned.contains(number));
        woken.extend(kept.into_iter().map(|number| (number, now)));

        let limit = request.room.min(CLAIMS_A_TURN);
        let due = tx
            .query("SELECT webhook_number, due_at FROM lanes l WHERE owner = 0 AND due_at <= $1 AND")
            .bind(now)
            .bind(limit);
        let due = self.servable(due).push("ORDER BY due_at LIMIT $2");
        let due: Vec<(i64, Time)> =
            due.map(&mut tx, |row| Ok((row.get("webhook_number")?, row.time("due_at")?))).await?;
        let owned = request.owned.len() + claimed.len();
        let fair = peers.share(owned + due.len()).saturating_sub(owned);
        let taken = due.iter().enumerate().filter(|(index, (_, due_at))| *index < fair || *due_at < now - OVERDUE);
        let taken: Vec<i64> = taken.map(|(_, (number, _))| *number).collect();
        if !taken.is_empty() {
            let claim = tx.query("UPDATE lanes SET owner = $1, due_at = NULL WHERE").bind(session.0);
            claim.one_of("webhook_number", taken.iter().copied()).execute(&mut tx).await?;
        }
        if !taken.is_empty() || !released.is_empty() || request.unsure {
            let count =
                tx.query("UPDATE dispatchers SET lanes = $1 WHERE id = $2").bind(owned + taken.len()).bind(session.0);
            count.execute(&mut tx).await?;
        }
        tx.commit().await?;
        let more = more || taken.len() == CLAIMS_A_TURN;
        claimed.extend(taken);
        Ok(Ok(Turn { claimed, woken, more }))
    }

    /// Keeps wake-ups from piling up while no dispatcher runs. True if more are waiting.
    pub(in crate::store) async fn fold_neglected_wakeups(&self) -> Result<bool> {
        let oldest = self.db.query("SELECT created_at FROM lane_wakeups ORDER BY id LIMIT 1");
        if oldest
            .map(&self.db, |row| row.time("created_at"))
            .await?
            .pop()
            .is_none_or(|time| time > self.clock.now() - NEGLECTED)
        {
            return Ok(false);
        }
        let mut tx = self.db.write().await?;
        tx.lock(Lock::Lanes).await?;
        let wakeups = take_wakeups(&mut tx, 0).await?;
        make_due(&mut tx, wakeups.all).await?;
        tx.commit().await.map(|()| wakeups.more)
    }

    /// The providers that this process lacks and that due deliveries are waiting for.
    pub async fn missing_providers(&self) -> Result<Vec<String>> {
        let sql = "SELECT DISTINCT (SELECT provider FROM webhooks WHERE number = l.webhook_number) AS provider
            FROM lanes l WHERE owner = 0 AND due_at <= $1 AND NOT";
        self.servable(self.db.query(sql).bind(self.clock.now())).map(&self.db, |row| row.get("provider")).await
    }
}
