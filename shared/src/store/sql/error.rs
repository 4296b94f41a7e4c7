use std::time::Duration;

use rusqlite::{ErrorCode, ffi};

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{}", in_words(.0))]
    Database(sqlx::Error),
    #[error("{0}")]
    Sqlite(rusqlite::Error),
    #[error("the database did not answer in time")]
    TimedOut,
    #[error("a stored value cannot be read: {0}")]
    Unreadable(String),
    /// Stops the start; the text says how to mend it.
    #[error("{0}")]
    Setup(String),
    #[error("`merchantId` is another merchant's `uid`; use that merchant's id, or another name")]
    NameTaken,
    /// A request's field, and why it does not fit what is stored.
    #[error("`{0}` {1}")]
    Field(&'static str, String),
    #[error("this {0} needs a newer release of payhook than this node has")]
    NeedsNewerRelease(&'static str),
    #[error(
        "the data key {0} is missing, or is sealed with another master key than this process has; restart it with the \
         present master key, or restore that row of payhook_data_keys"
    )]
    MissingKey(i64),
}

/// The driver's own text ends with a line number of PostgreSQL's source.
fn in_words(error: &sqlx::Error) -> String {
    let sqlx::Error::Database(said) = error else { return error.to_string() };
    let fix = match said.code().as_deref() {
        Some("42501") if said.message().contains("schema") => {
            "; give payhook's role a schema of its own with CREATE SCHEMA NAME AUTHORIZATION ROLE, or GRANT USAGE, \
             CREATE on this one, or run `payhook migrate` as a role that may"
        }
        Some("42501") if said.message().contains("owner") => "; run `payhook migrate` as the role that owns the tables",
        Some("42501") => {
            "; GRANT SELECT, INSERT, UPDATE, DELETE on payhook's tables, and USAGE on their sequences, to its role"
        }
        Some("25006") => "; point the URL at the primary, or turn default_transaction_read_only off for payhook's role",
        Some("42P07") => "; give payhook a schema of its own",
        _ => "",
    };
    format!("{}{fix}", said.message())
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> StoreError {
        StoreError::Database(error)
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> StoreError {
        StoreError::Sqlite(error)
    }
}

impl StoreError {
    /// Whether PostgreSQL gave one of these codes, or a code of one of these classes.
    fn has_code(&self, starts: &[&str]) -> bool {
        let StoreError::Database(sqlx::Error::Database(error)) = self else { return false };
        error.code().is_some_and(|code| starts.iter().any(|start| code.starts_with(start)))
    }

    /// Whether another transaction got in the way, so that trying again at once can work.
    pub(crate) fn is_race(&self) -> bool {
        match self {
            StoreError::Sqlite(error) => matches!(
                error.sqlite_error().map(|error| error.extended_code),
                Some(ffi::SQLITE_CONSTRAINT_UNIQUE | ffi::SQLITE_CONSTRAINT_PRIMARYKEY)
            ),
            // A duplicate key, a failed serialisation or a deadlock.
            _ => self.has_code(&["23505", "40001", "40P01"]),
        }
    }

    /// Whether the fault lies with the rows concerned, and not with the database being away, busy or full.
    pub fn is_about_data(&self) -> bool {
        match self {
            StoreError::Unreadable(_) => true,
            StoreError::Sqlite(error) => matches!(
                error.sqlite_error_code(),
                Some(ErrorCode::TooBig | ErrorCode::ConstraintViolation | ErrorCode::TypeMismatch)
            ),
            // Data, constraints and triggers. No input reaches a program limit; refusing writes to avoid wraparound does.
            _ => self.has_code(&["22", "23", "P0"]),
        }
    }

    /// Whether an error about data lies with what is stored or with the database's encoding, and not with the request.
    pub(crate) fn is_operators_fault(&self) -> bool {
        matches!(self, StoreError::Unreadable(_)) || self.has_code(&["22P05", "23505"])
    }

    pub(super) fn is_servers_answer(&self) -> bool {
        self.has_code(&[""])
    }

    /// Whether it gave up waiting for a lock.
    pub(super) fn is_busy(&self) -> bool {
        self.has_code(&["55P03", "57014"])
            || matches!(self, StoreError::Sqlite(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy))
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
pub(super) async fn within<T, E: Into<StoreError>>(
    patience: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    tokio::time::timeout(patience, work).await.map_err(|_| StoreError::TimedOut)?.map_err(Into::into)
}
