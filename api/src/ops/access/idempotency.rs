//! Doing what is asked only once, however often it is asked.

use payhook_shared::store::Answer;

use crate::ops::{App, Caller};
use crate::problem::{Problem, Result};

/// Gives the first answer to the caller's request with this key. `request` tells one request from another.
pub async fn run(
    app: &App,
    caller: &Caller,
    key: &str,
    request: &str,
    work: impl AsyncFnOnce(&Caller) -> Result<Answer>,
) -> Result<Answer> {
    // By its id, an API key that is imported again finds no answer of the revoked one.
    let owner = caller.key_id.map_or_else(|| format!("{:?}", caller.key_hash.0), |id| id.to_string());
    let work = async |once| work(&Caller { once: Some(once), ..caller.clone() }).await;
    let answer = caller
        .store(app)
        .once(&format!("{owner}\n{key}"), request, work, |problem: &Problem| problem.status < 500)
        .await?;
    answer
        .ok_or_else(|| Problem::conflict("this Idempotency-Key came with another request; use a new key for a new one"))
}
