//! Connections that can take a request, by origin.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::connection::Connection;

const LONGEST_IDLE: Duration = Duration::from_secs(30);

/// Each with when it was last used, the latest last.
type Idle = HashMap<Arc<str>, Vec<(Connection, Instant)>>;

#[derive(Default)]
pub struct Pool(Mutex<Idle>);

impl Pool {
    fn idle(&self) -> MutexGuard<'_, Idle> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The one used last, so that the spare ones expire. One that can be shared stays here too.
    pub fn take(&self, origin: &str) -> Option<Connection> {
        let mut idle = self.idle();
        let connections = idle.get_mut(origin)?;
        let (connection, _) = connections.pop()?;
        connections.extend(connection.share().map(|shared| (shared, Instant::now())));
        Some(connection)
    }

    /// One that can be shared replaces the rest.
    pub fn put(&self, origin: &Arc<str>, connection: Connection) {
        let mut idle = self.idle();
        let connections = idle.entry(origin.clone()).or_default();
        if connection.share().is_some() {
            connections.clear();
        }
        connections.push((connection, Instant::now()));
    }

    /// Closes those that have been idle too long, or that the other end has closed.
    pub fn sweep(&self) {
        let mut spent = Vec::new();
        self.idle().retain(|_, connections| {
            let is_spent = |(connection, used): &mut (Connection, Instant)| {
                used.elapsed() > LONGEST_IDLE || !connection.is_ready()
            };
            spent.extend(connections.extract_if(.., is_spent));
            !connections.is_empty()
        });
        // Outside the lock, as there may be thousands.
        drop(spent);
    }

    pub fn clear(&self) {
        self.idle().clear();
    }
}
