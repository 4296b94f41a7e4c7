//! Who owns which lane. A dispatcher polls with a cheap read, and takes a turn, one at a time across the cluster,
//! to fold wake-ups into lanes, hand lanes back and claim due ones.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::Instrument;

use crate::base::time::Time;
use crate::domain::queue::effects::keep_earliest;
use crate::domain::queue::peers::Peers;
use crate::service::context::Context;
use crate::service::handle::Store;
use crate::store::queue::lanes::{self, Lookout, Outlook};
use crate::store::queue::leases::{self, LeaseLost, SILENT, Session};
use crate::store::queue::wakeups::{self, Wakeups};
use crate::store::sql::{Lock, Result, Tx, traced};
use crate::store::webhooks;

const CLAIMS_A_TURN: usize = 1000;

/// A lane left due this long goes to anyone, whatever their share.
const OVERDUE: Duration = Duration::from_millis(400);

/// A process's own wake-ups tell it nothing new, so they may gather for this long.
const OWN_WAKEUPS_WAIT: Duration = Duration::from_secs(1);

/// Wake-ups this old mean that no dispatcher is running.
const NEGLECTED: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub struct Poll {
    pub config_version: i64,
    /// The operator holds all sending.
    pub paused: bool,
    /// The number and version of each webhook that has changed since the version asked about.
    pub changed: Vec<(i64, i64)>,
    pub wants_turn: bool,
    /// When the next lane that nobody owns is due.
    pub next_due: Option<Time>,
    pub peers: Peers,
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
    /// Owned lanes that got work for these times, also those that this process was told of directly.
    pub work_from: BTreeMap<i64, Time>,
    /// The turn stopped at one of its limits.
    pub more: bool,
}

impl Store {
    pub async fn poll(&self, session: Session, config_version: Option<i64>) -> Result<Poll> {
        let (lease_now, own_wakeups_before) = (self.clock.lease_now(), self.clock.now() - OWN_WAKEUPS_WAIT);
        let origin = self.signals.origin;
        let lookout = Lookout { session, origin, own_wakeups_before, lease_now, renewed_since: lease_now - SILENT };
        let Outlook { config_version: current, paused, wants_turn, next_due, peers } =
            lanes::look(&self.db, &self.providers, lookout).await?;
        self.signals.alone.store(peers.count == 0, Relaxed);
        let changed = match config_version.filter(|known| *known != current) {
            Some(known) => webhooks::changed_since(&self.db, known).await?,
            None => Vec::new(),
        };
        Ok(Poll { config_version: current, paused, changed, wants_turn, next_due, peers })
    }

    /// Claims those of the lanes that nobody owns, without waiting for their wake-ups to be folded in.
    pub async fn claim_lanes(&self, session: Session, numbers: &BTreeSet<i64>) -> Result<Vec<i64>> {
        if numbers.is_empty() {
            return Ok(Vec::new());
        }
        lanes::claim_unowned(&self.db, session, &self.providers, numbers).instrument(traced("claim")).await
    }

    pub async fn take_turn(&self, session: Session, request: TurnRequest) -> Result<Result<Turn, LeaseLost>> {
        let mut tx = self.db.write().await?;
        tx.lock(Lock::Lanes).await?;
        let now = self.clock.now();
        let Some((peers, counted)) = self.meet_peers(&mut tx, session, now).await? else { return Ok(Err(LeaseLost)) };
        if !request.release.is_empty() {
            lanes::release(&mut tx, session, request.release, now).await?;
        }
        let Wakeups { all, news: mut woken, more } = wakeups::take(&self.db, &mut tx, self.signals.origin).await?;
        // An owned lane's row need not say so: it is made due if its owner dies, and worked out when handed back.
        let (work_from, others): (BTreeMap<_, _>, _) =
            all.into_iter().partition(|(number, _)| request.owned.contains(number));
        lanes::make_due(&mut tx, others).await?;
        let flagged = lanes::take_flagged(&mut tx, session, request.unsure).await?;
        let (kept, forgotten): (Vec<_>, Vec<_>) =
            flagged.into_iter().partition(|(number, _)| request.owned.contains(number));
        let mut claimed: Vec<i64> = forgotten.into_iter().map(|(number, _)| number).collect();
        woken.retain(|number, _| request.owned.contains(number));
        kept.into_iter().for_each(|(number, due_at)| keep_earliest(&mut woken, number, due_at.min(now)));

        let due = lanes::claimable(&mut tx, &self.providers, now, request.room.min(CLAIMS_A_TURN)).await?;
        let owned = request.owned.len() + claimed.len();
        let fair = peers.share(owned + due.len()).saturating_sub(owned);
        let taken = due.iter().enumerate().filter(|(index, (_, due_at))| *index < fair || *due_at < now - OVERDUE);
        let taken: Vec<i64> = taken.map(|(_, (number, _))| *number).collect();
        if !taken.is_empty() {
            lanes::claim(&mut tx, session, &taken).await?;
        }
        if counted != owned + taken.len() {
            leases::count_lanes(&mut tx, session, owned + taken.len()).await?;
        }
        tx.commit().await?;
        let more = more || taken.len() == CLAIMS_A_TURN;
        claimed.extend(taken);
        Ok(Ok(Turn { claimed, woken, work_from, more }))
    }

    /// Frees the lanes of dispatchers whose lease has run out, and counts the rest. Also gives how many lanes the
    /// session is known to have. `None` if it is gone.
    async fn meet_peers(&self, tx: &mut Tx, session: Session, now: Time) -> Result<Option<(Peers, usize)>> {
        let lease_now = self.clock.lease_now();
        let (mut own_lanes, mut expired, mut peers) = (None, false, Peers::default());
        for lease in leases::all(tx).await? {
            if lease.session == session {
                own_lanes = Some(lease.lanes);
            } else if lease.until < lease_now {
                expired = true;
            } else if lease.renewed_at > lease_now - SILENT {
                peers = Peers { count: peers.count + 1, lanes: peers.lanes + lease.lanes };
            }
        }
        if own_lanes.is_some() && expired {
            let gone = leases::close_expired(tx, session, lease_now).await?;
            lanes::free(tx, &gone, now).await?;
        }
        Ok(own_lanes.map(|lanes| (peers, lanes)))
    }

    /// The providers that this process lacks and that due deliveries are waiting for.
    pub async fn missing_providers(&self) -> Result<Vec<String>> {
        lanes::missing_providers(&self.db, &self.providers, self.clock.now()).await
    }
}

/// Keeps wake-ups from piling up while no dispatcher runs. True if more are waiting.
pub async fn fold_neglected_wakeups(context: &Context) -> Result<bool> {
    if wakeups::oldest(&context.db).await?.is_none_or(|time| time > context.clock.now() - NEGLECTED) {
        return Ok(false);
    }
    let mut tx = context.db.write().await?;
    tx.lock(Lock::Lanes).await?;
    let wakeups = wakeups::take(&context.db, &mut tx, 0).await?;
    lanes::make_due(&mut tx, wakeups.all).await?;
    tx.commit().await.map(|()| wakeups.more)
}
