//! The pool of either database. It is deadpool, because sqlx's own pings each connection that comes back, with no time
//! limit: that costs a round trip, and a server that went silent would keep every place in the pool.

use deadpool::managed::{Manager, Object, Pool, PoolError, QueueMode};

use super::{Result, StoreError};

/// Lends the connection that was used last, so that few have their caches filled.
pub(super) fn new<M: Manager>(manager: M, size: u32) -> Result<Pool<M>> {
    let pool = Pool::builder(manager).max_size(size.max(1) as usize).queue_mode(QueueMode::Lifo).build();
    pool.map_err(|error| StoreError::Setup(error.to_string()))
}

pub(super) async fn lend<M: Manager<Error: Into<StoreError>>>(pool: &Pool<M>) -> Result<Object<M>> {
    pool.get().await.map_err(|error| match error {
        PoolError::Backend(error) => error.into(),
        _ => sqlx::Error::PoolClosed.into(),
    })
}
