//! Taking and renewing the lease that covers all of a dispatcher's lanes.

use std::time::{Duration, Instant};

use payhook_shared::store::{LeaseLost, Session, Store};
use tokio::sync::watch;

const AFTER_ERROR: Duration = Duration::from_millis(250);

/// Other dispatchers take a renewal as the sign that this one is there to have its share.
const LONGEST_GAP: Duration = Duration::from_secs(2);

pub struct Lease {
    pub session: Session,
    length: Duration,
    /// When the last renewal that worked was asked for.
    renewed: watch::Sender<Instant>,
}

impl Lease {
    /// Waits for the database if it is away.
    pub async fn take(store: &Store, length: Duration) -> Lease {
        loop {
            let asked = Instant::now();
            match store.open_session(length).await {
                Ok(session) => return Lease { session, length, renewed: watch::Sender::new(asked) },
                Err(error) => tracing::warn!(%error, "could not take a lease"),
            }
            tokio::time::sleep(4 * AFTER_ERROR).await;
        }
    }

    /// Goes by the monotonic clock, so a process that was frozen knows it on waking.
    pub fn holds(&self, now: Instant) -> bool {
        now.saturating_duration_since(*self.renewed.borrow()) < self.length.mul_f32(0.9)
    }

    /// Renews until another dispatcher has taken the lanes.
    pub fn keep(&self, store: Store) -> impl Future<Output = LeaseLost> + use<> {
        let (session, length, renewed) = (self.session, self.length, self.renewed.clone());
        let gap = (length / 4).min(LONGEST_GAP);
        async move {
            let mut wait = gap;
            loop {
                tokio::time::sleep(wait).await;
                let asked = Instant::now();
                wait = match store.renew_session(session, length).await {
                    Ok(Ok(())) => {
                        renewed.send_replace(asked);
                        gap
                    }
                    Ok(Err(lost)) => return lost,
                    Err(error) => {
                        tracing::warn!(%error, "could not renew the lease");
                        AFTER_ERROR
                    }
                };
            }
        }
    }
}
