//! Taking, keeping and giving up a dispatcher's lease.

use std::time::Duration;

use crate::service::handle::Store;
use crate::store::queue::lanes;
use crate::store::queue::leases::{self, LeaseLost, Session};
use crate::store::sql::{Lock, Result};

impl Store {
    pub async fn open_session(&self, lease: Duration) -> Result<Session> {
        let (mut tx, now) = (self.db.write().await?, self.clock.lease_now());
        let session = leases::open(&mut tx, now, now + lease, self.signals.port.get().copied()).await?;
        tx.commit().await.map(|()| session)
    }

    /// Works even after the lease has run out, so long as nobody has taken the lanes.
    pub async fn renew_session(&self, session: Session, lease: Duration) -> Result<Result<(), LeaseLost>> {
        let (mut tx, now) = (self.db.write().await?, self.clock.lease_now());
        let renewed = leases::renew(&mut tx, session, now, now + lease).await?;
        tx.commit().await.map(|()| if renewed { Ok(()) } else { Err(LeaseLost) })
    }

    /// Hands every lane over at once, rather than when the lease runs out.
    pub async fn close_session(&self, session: Session) -> Result<()> {
        let mut tx = self.db.write().await?;
        tx.lock(Lock::Lanes).await?;
        leases::close(&mut tx, session).await?;
        lanes::free(&mut tx, &[session], self.clock.now()).await?;
        tx.commit().await
    }
}
