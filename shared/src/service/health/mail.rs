//! Handing stored mail to whoever sends it.

use std::time::Duration;

use crate::domain::health::mail::Mail;
use crate::service::handle::Store;
use crate::store::health::mail;
use crate::store::sql::Result;

/// So that mail goes out soon after its server is back.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

impl Store {
    /// The next mail to send, which no other process gets for the length of `lease`.
    pub async fn claim_mail(&self, lease: Duration) -> Result<Option<Mail>> {
        while let Some(mut next) = mail::next_due(&self.db, self.clock.now()).await? {
            next.merchant_name =
                self.merchant(&next.notice.merchant_id).await?.and_then(|merchant| merchant.profile.name);
            let mut tx = self.write().await?;
            if mail::claim(&mut tx, &next, self.clock.now() + lease).await? {
                return tx.commit().await.map(|()| Some(next));
            }
        }
        Ok(None)
    }

    /// It was sent, or else its recipient was refused for good.
    pub async fn finish_mail(&self, mail: &Mail, was_sent: bool) -> Result<()> {
        self.metrics.count_mail(if was_sent { "sent" } else { "refused" });
        mail::delete(&self.db, mail.id).await
    }

    pub async fn put_off_mail(&self, mail: &Mail, error: &str) -> Result<()> {
        self.metrics.count_mail("failed");
        let (mut tx, wait) = (self.write().await?, LONGEST_WAIT.min(Duration::from_secs(1 << mail.attempts.min(6))));
        mail::put_off(&mut tx, mail.id, error, self.clock.now() + wait).await?;
        tx.commit().await
    }
}
