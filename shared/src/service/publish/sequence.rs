//! The order of acceptance is that of the uids, and so must hold whatever the nodes' clocks say.
//!
//! A uid that is a little ahead is followed. One that is far ahead is not, or every later event would carry its time.
//! They get a logical time just after it instead, until the clocks have caught up.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use uuid::Uuid;

use crate::base::id::{self, SKEW};
use crate::base::time::Time;
use crate::store::events;
use crate::store::sql::{On, Result};

/// An event that is dated further ahead goes last. With a logical time, one that is scheduled holds up its key.
const HOPELESS: Duration = Duration::from_secs(24 * 3600);

/// The greatest uid that was found to be far ahead.
#[derive(Default)]
pub struct Sequence(Mutex<Uuid>);

impl Sequence {
    fn ahead(&self) -> Uuid {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has new events come after all that are stored.
    pub async fn catch_up(&self, mut on: On<'_>, now: Time) -> Result<()> {
        let mut last = events::last_before((&mut on).into(), now + HOPELESS).await?;
        if let Some(ahead) = last.filter(|last| id::time_of(*last) >= now + SKEW) {
            *self.0.lock().unwrap_or_else(PoisonError::into_inner) = ahead;
            last = events::last_before(on, now + SKEW).await?;
        }
        last.into_iter().for_each(id::follow);
        Ok(())
    }

    /// Where an event would be one that `first` has to come after, and does not.
    pub fn ranges_past(&self, first: Uuid, now: Time) -> [(Uuid, Uuid); 2] {
        let horizon = id::first_at(now + SKEW);
        [(first, horizon), (horizon.max(self.ahead()).max(first), id::first_at(now + HOPELESS))]
    }

    pub fn logical_time(&self, uid: Uuid) -> Option<Time> {
        Some(Time(id::time_of(self.ahead()).0 + 1)).filter(|time| *time > id::time_of(uid))
    }
}
