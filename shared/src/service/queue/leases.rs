//! Taking, keeping and giving up a dispatcher's lease.

use crate::store::history::provider_files;
use std::sync::PoisonError;
use std::time::Duration;

use tokio::time::Instant;

use crate::service::handle::Store;
use crate::store::queue::lanes;
use crate::store::queue::leases::{self, Lease, LeaseLost, SILENT, Session};
use crate::store::sql::{Lock, Result, Tx};

/// Trouble counts as over once it has not been met for this long.
const TROUBLE_LASTS: Duration = Duration::from_secs(5);

impl Store {
    /// Notes that a delivery was postponed for a fault that only the operator can mend. True if that is news.
    pub fn report_trouble(&self, cause: &str) -> bool {
        let is_news = self.present_trouble().is_none_or(|known| known != cause);
        *self.trouble.lock().unwrap_or_else(PoisonError::into_inner) = Some((cause.to_owned(), Instant::now()));
        self.metrics.count_postponed();
        is_news
    }

    fn present_trouble(&self) -> Option<String> {
        let last = self.trouble.lock().unwrap_or_else(PoisonError::into_inner).clone();
        last.filter(|(_, met)| met.elapsed() < TROUBLE_LASTS).map(|(cause, _)| cause)
    }

    pub async fn open_session(&self, lease: Duration) -> Result<Session> {
        let (mut tx, now) = (self.db.write().await?, self.clock.lease_now());
        provider_files::keep(&mut tx, &self.providers, self.clock.now()).await?;
        let others = leases::all(&mut tx).await?;
        self.expire_abandoned(&mut tx, others).await?;
        let session =
            leases::open(&mut tx, now, now + lease, self.signals.port.get().copied(), self.db.presence()).await?;
        tx.commit().await.map(|()| session)
    }

    /// Ends those of the leases whose holder is known to be gone, or was this process.
    async fn expire_abandoned(&self, tx: &mut Tx, others: Vec<Lease>) -> Result<()> {
        for Lease { session, presence, .. } in others {
            if let Some(presence) = presence
                && self.db.is_own_or_gone(tx, presence).await?
            {
                leases::expire(tx, session).await?;
            }
        }
        Ok(())
    }

    /// Works even after the lease has run out, so long as nobody has taken the lanes.
    pub async fn renew_session(&self, session: Session, lease: Duration) -> Result<Result<(), LeaseLost>> {
        let renew = async {
            let (mut tx, now) = (self.db.write().await?, self.clock.lease_now());
            let mut silent = leases::all(&mut tx).await?;
            silent.retain(|other| other.renewed_at < now - SILENT);
            // After an outage every holder is silent, this one too, and the others are only on their way back.
            if silent.iter().all(|other| other.session != session) {
                self.expire_abandoned(&mut tx, silent).await?;
            }
            let renewed =
                leases::renew(&mut tx, session, now, now + lease, self.present_trouble(), self.db.presence()).await?;
            tx.commit().await.map(|()| if renewed { Ok(()) } else { Err(LeaseLost) })
        };
        let result = renew.await;
        self.note_write(&result);
        result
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::testing::{Installation, skip};

    #[tokio::test]
    async fn trouble_is_news_when_it_is_another_or_had_passed() {
        let installation = Installation::new();
        let store = installation.node().await;
        assert_eq!(["proxy", "proxy", "files"].map(|cause| store.report_trouble(cause)), [true, false, true]);
        skip(TROUBLE_LASTS).await;
        assert_eq!(store.present_trouble(), None);
        assert!(store.report_trouble("files"));
    }

    #[tokio::test]
    async fn a_lease_is_renewed_after_its_end_but_not_once_it_is_given_up() -> Result<()> {
        let installation = Installation::new();
        let store = installation.node().await;
        let session = store.open_session(Duration::ZERO).await?;
        assert!(store.renew_session(session, TROUBLE_LASTS).await?.is_ok());
        store.close_session(session).await?;
        assert!(store.renew_session(session, TROUBLE_LASTS).await?.is_err());
        Ok(())
    }
}
