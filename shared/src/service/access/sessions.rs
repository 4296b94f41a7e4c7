//! The dashboard's sessions, and the portal links that start them.

use crate::base::time::Time;
use serde_json::{Value, json};

use crate::domain::access::audit::Deed;
use crate::domain::access::session::{Pass, PassKind};
use crate::service::handle::Store;
use crate::store::access::sessions;
use crate::store::sql::Result;

impl Store {
    /// Gives the token, which is not stored.
    pub async fn issue_pass(&self, kind: PassKind, pass: &Pass) -> Result<String> {
        let token = hex::encode(rand::random::<[u8; 32]>());
        let mut tx = self.write().await?;
        sessions::insert(&mut tx, self.hash_key(&token), kind, pass).await?;
        if kind == PassKind::Link {
            let deed = Deed::new("portal_link.created", pass.merchant_id.as_deref(), None::<&str>).in_mode(pass.mode);
            let link = json!({"role": pass.role, "user": pass.user, "expiresAt": pass.expires_at});
            self.audit(&mut tx, deed.changing(&Value::Null, &link)).await?;
        }
        tx.commit().await.map(|()| token)
    }

    /// `None` if it is unknown or has expired. The caller must still check its key.
    pub async fn find_pass(&self, kind: PassKind, token: &str) -> Result<Option<Pass>> {
        sessions::find(&self.db, self.hash_key(token), kind, self.clock.now()).await
    }

    /// Also of one that has expired, for a week.
    pub async fn return_url(&self, token: &str) -> Result<Option<String>> {
        sessions::return_url(&self.db, self.hash_key(token)).await
    }

    /// Has the merchant's links and sessions end by this time: those of `users`, or with none all.
    pub async fn expire_passes(&self, merchant_id: &str, users: &[&str], end: Time) -> Result<()> {
        let mut tx = self.write().await?;
        sessions::expire(&mut tx, merchant_id, self.mode, users, end).await?;
        let deed = Deed::new("portal_link.expired", Some(merchant_id), None::<&str>).in_mode(self.mode);
        self.audit(&mut tx, deed.changing(&Value::Null, &json!({"expiresAt": end}))).await?;
        tx.commit().await
    }

    pub async fn end_pass(&self, token: &str) -> Result<()> {
        let mut tx = self.write().await?;
        sessions::delete(&mut tx, self.hash_key(token)).await?;
        tx.commit().await
    }
}
