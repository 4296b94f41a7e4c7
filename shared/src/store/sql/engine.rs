//! Which database it is.

use std::time::Duration;

use super::{Result, StoreError};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Sqlite,
    Postgres,
}

/// What stands between payhook and PostgreSQL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pooler {
    /// Found out at the start.
    Auto,
    /// Nothing, or a pooler that gives each connection a session of its own.
    None,
    Transaction,
}

impl Engine {
    pub fn of(url: &str) -> Result<Engine> {
        match url.trim().split_once(':') {
            Some(("sqlite", _)) => Ok(Engine::Sqlite),
            Some(("postgres" | "postgresql", _)) => Ok(Engine::Postgres),
            _ => Err(StoreError::Setup("the database URL must start with sqlite:// or postgres://".into())),
        }
    }

    /// How long a statement may take before the database counts as away. SQLite's includes the wait for its writer.
    pub(super) fn patience(self) -> Duration {
        Duration::from_secs(self.pick(15, 8))
    }

    pub(super) fn pick<T>(self, sqlite: T, postgres: T) -> T {
        match self {
            Engine::Sqlite => sqlite,
            Engine::Postgres => postgres,
        }
    }
}
