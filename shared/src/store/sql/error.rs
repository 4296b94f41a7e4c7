use std::time::Duration;

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Database(sqlx::Error),
    #[error("the database did not answer in time")]
    TimedOut,
    #[error("a stored value cannot be read: {0}")]
    Unreadable(String),
    /// Stops the start; the text says how to mend it.
    #[error("{0}")]
    Setup(String),
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> StoreError {
        StoreError::Database(error)
    }
}

impl StoreError {
    fn code(&self) -> Option<String> {
        match self {
            StoreError::Database(sqlx::Error::Database(error)) => error.code().map(Into::into),
            _ => None,
        }
    }

    /// Whether another transaction got in the way, so that trying again at once can work.
    pub(crate) fn is_race(&self) -> bool {
        matches!(self, StoreError::Database(sqlx::Error::Database(error)) if error.is_unique_violation())
            || matches!(self.code().as_deref(), Some("40001" | "40P01"))
    }

    /// Whether SQLite refused a NULL in this `table.column`.
    pub(crate) fn is_null_in(&self, column: &str) -> bool {
        matches!(self, StoreError::Database(sqlx::Error::Database(error))
            if error.kind() == sqlx::error::ErrorKind::NotNullViolation && error.message().ends_with(column))
    }

    /// Whether the fault lies with the rows concerned, and not with the database being away, busy or full.
    pub fn is_about_data(&self) -> bool {
        const SQLITE_TOO_BIG_CONSTRAINT_MISMATCH: [u32; 3] = [18, 19, 20];
        match (self, self.code()) {
            // PostgreSQL's classes for data, constraints, program limits and triggers.
            (_, Some(code)) if code.len() == 5 => ["22", "23", "54", "P0"].iter().any(|class| code.starts_with(class)),
            (_, Some(code)) => {
                code.parse::<u32>().is_ok_and(|code| SQLITE_TOO_BIG_CONSTRAINT_MISMATCH.contains(&(code & 0xFF)))
            }
            (StoreError::Unreadable(_), _) => true,
            _ => false,
        }
    }
}

/// Runs a transaction again if it lost a race. Writers lock rows of the queue in no common order, so they can deadlock.
pub async fn despite_races<T, F: Future<Output = Result<T>>>(transaction: impl Fn() -> F) -> Result<T> {
    for _ in 0..4 {
        match transaction().await {
            Err(error) if error.is_race() => {}
            result => return result,
        }
    }
    transaction().await
}

/// A database that has gone silent must not hold its caller for ever.
pub(super) async fn within<T>(patience: Duration, work: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(patience, work).await.map_err(|_| StoreError::TimedOut)??)
}
