//! A dispatcher's lease. One row covers all its lanes, and its id is the fencing token: whoever finds the lease run
//! out deletes the row and frees the lanes, and nothing can be recorded under that id afterwards.

use std::time::Duration;

use crate::store::Store;
use crate::store::sql::{Lock, Result, Tx};
use crate::time::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Session(pub(super) i64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LeaseLost;

impl Session {
    /// Checks that the session lives, and keeps it alive until the transaction ends.
    pub(super) async fn holds(self, tx: &mut Tx) -> Result<bool> {
        let query = tx.query("SELECT id FROM dispatchers WHERE id = $1").push(tx.engine().pick("", "FOR KEY SHARE"));
        Ok(query.bind(self.0).optional(tx).await?.is_some())
    }
}

/// Makes the lanes of dispatchers that are gone due for anyone. Needs `Lock::Lanes`.
pub(super) async fn free_lanes(tx: &mut Tx, owners: Vec<i64>, now: Time) -> Result<()> {
    let query = tx.query("UPDATE lanes SET owner = 0, due_at = $1 WHERE").bind(now);
    query.one_of("owner", owners).execute(tx).await.map(drop)
}

impl Store {
    pub async fn open_session(&self, lease: Duration) -> Result<Session> {
        let (mut tx, session) = (self.db.write().await?, Session(rand::random_range(1..i64::MAX)));
        let now = self.clock.lease_now();
        let query = tx.query(
            "INSERT INTO dispatchers (id, renewed_at, lease_until, lanes, hint_port) VALUES ($1, $2, $3, 0, $4)",
        );
        query
            .bind(session.0)
            .bind(now)
            .bind(now + lease)
            .bind(self.signals.port.get().copied())
            .execute(&mut tx)
            .await?;
        tx.commit().await.map(|()| session)
    }

    /// Works even after the lease has run out, so long as nobody has taken the lanes.
    pub async fn renew_session(&self, session: Session, lease: Duration) -> Result<Result<(), LeaseLost>> {
        let mut tx = self.db.write().await?;
        let now = self.clock.lease_now();
        let query = tx.query("UPDATE dispatchers SET renewed_at = $1, lease_until = $2 WHERE id = $3");
        let renewed = query.bind(now).bind(now + lease).bind(session.0).execute(&mut tx).await? > 0;
        tx.commit().await.map(|()| if renewed { Ok(()) } else { Err(LeaseLost) })
    }

    /// Hands every lane over at once, rather than when the lease runs out.
    pub async fn close_session(&self, session: Session) -> Result<()> {
        let mut tx = self.db.write().await?;
        tx.lock(Lock::Lanes).await?;
        tx.query("DELETE FROM dispatchers WHERE id = $1").bind(session.0).execute(&mut tx).await?;
        free_lanes(&mut tx, vec![session.0], self.clock.now()).await?;
        tx.commit().await
    }
}
