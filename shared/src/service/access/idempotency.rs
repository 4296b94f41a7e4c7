//! Requests with an `Idempotency-Key`. The key is claimed, the request runs, and its answer is stored. After a crash
//! between those steps it runs again with the same `Once`, and so comes to the same result.

use std::time::Duration;

use serde_json::json;

use crate::base::id;
use crate::domain::access::idempotency::{Answer, Once};
use crate::service::handle::Store;
use crate::store::access::idempotency::{self, StoredRequest};
use crate::store::sql::{Result, StoreError};

pub const KEPT: Duration = Duration::from_secs(24 * 3600);

impl Store {
    /// Gives the first answer to the request with this `name`, running `work` if there is none. `None` if the name
    /// belongs to another request. An error that `is_refusal` has changed nothing, and frees the name.
    pub async fn once<E: From<StoreError>>(
        &self,
        name: &str,
        request: &str,
        work: impl AsyncFnOnce(Once) -> Result<Answer, E>,
        is_refusal: impl FnOnce(&E) -> bool,
    ) -> Result<Option<Answer>, E> {
        let _turn = self.idempotency_keys.take(name).await;
        let Some(stored) = self.claim(name, request).await? else { return Ok(None) };
        if let Some(answer) = &stored.answer {
            return Ok(Some(self.open_answer(&stored, answer)?));
        }
        let seed = self.cipher.open(&stored.seed, stored.uid.as_bytes()).and_then(|seed| seed.try_into().ok());
        match work(Once { id: stored.uid, seed: seed.ok_or_else(unreadable)? }).await {
            Ok(answer) => Ok(Some(self.keep_answer(&stored, answer).await?)),
            Err(error) if is_refusal(&error) => {
                let mut tx = self.write().await?;
                idempotency::release(&mut tx, stored.uid).await?;
                tx.commit().await?;
                Err(error)
            }
            Err(error) => Err(error),
        }
    }

    async fn claim(&self, name: &str, request: &str) -> Result<Option<StoredRequest>> {
        let (now, hash) = (self.clock.now(), self.cipher.hash(request).0.to_vec());
        let uid = id::new(now);
        let seed = self.cipher.seal(&rand::random::<[u8; 32]>(), uid.as_bytes());
        let new = StoredRequest { uid, request_hash: hash.clone(), seed, answer: None };
        let mut tx = self.write().await?;
        let stored = idempotency::claim(&mut tx, self.cipher.hash(name), new, now - KEPT).await?;
        tx.commit().await.map(|()| Some(stored).filter(|stored| stored.request_hash == hash))
    }

    /// Gives the answer that stands, which is another node's if that ran the request at the same time.
    async fn keep_answer(&self, stored: &StoredRequest, answer: Answer) -> Result<Answer> {
        let sealed = self.cipher.seal(json!(answer).to_string().as_bytes(), stored.uid.as_bytes());
        let mut tx = self.write().await?;
        let first = idempotency::answer(&mut tx, stored.uid, answer.merchant_id.as_deref(), sealed).await?;
        tx.commit().await?;
        first.map_or(Ok(answer), |first| self.open_answer(stored, &first))
    }

    fn open_answer(&self, stored: &StoredRequest, sealed: &[u8]) -> Result<Answer> {
        let json = self.cipher.open(sealed, stored.uid.as_bytes());
        json.and_then(|json| serde_json::from_slice(&json).ok()).ok_or_else(unreadable)
    }
}

fn unreadable() -> StoreError {
    StoreError::Unreadable("a request with an Idempotency-Key".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::testing::{Installation, advance};

    async fn answer(store: &Store, request: &str, work: Result<&str>) -> Result<Option<String>> {
        let work = async |_| work.map(|body| Answer { status: 200, body: body.to_owned(), merchant_id: None });
        Ok(store.once("key", request, work, |_| true).await?.map(|answer| answer.body))
    }

    #[tokio::test]
    async fn the_first_answer_stands_for_a_day_and_a_refusal_not_at_all() -> Result<()> {
        let (installation, minute) = (Installation::new(), Duration::from_secs(60));
        let store = installation.node().await;
        assert!(answer(&store, "refused", Err(unreadable())).await.is_err());
        assert_eq!(answer(&store, "request", Ok("first")).await?.as_deref(), Some("first"));
        advance(&store, KEPT - 10 * minute);
        assert_eq!(answer(&store, "request", Ok("second")).await?.as_deref(), Some("first"));
        assert_eq!(answer(&store, "another", Ok("second")).await?, None);
        advance(&store, 11 * minute);
        assert_eq!(answer(&store, "another", Ok("third")).await?.as_deref(), Some("third"));
        Ok(())
    }
}
