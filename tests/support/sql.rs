//! Direct SQL on a test's database.

use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, Connection, PgConnection, Row, SqliteConnection};

use super::PATIENCE;

/// One connection, so `BEGIN` and `COMMIT` work as statements.
pub enum Sql {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

impl Sql {
    pub async fn connect(url: &str) -> Self {
        if url.starts_with("postgres") {
            // PgBouncer refuses extra_float_digits.
            let options = url.parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
            return Self::Postgres(PgConnection::connect_with(&options).await.unwrap());
        }
        let options = url.parse::<SqliteConnectOptions>().unwrap().busy_timeout(PATIENCE);
        Self::Sqlite(SqliteConnection::connect_with(&options).await.unwrap())
    }

    /// Runs one statement or several, and gives the number of rows changed.
    pub async fn execute(&mut self, sql: &str) -> u64 {
        self.try_execute(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    pub async fn try_execute(&mut self, sql: &str) -> sqlx::Result<u64> {
        let statements = sqlx::raw_sql(AssertSqlSafe(sql));
        Ok(match self {
            Self::Sqlite(connection) => statements.execute(connection).await?.rows_affected(),
            Self::Postgres(connection) => statements.execute(connection).await?.rows_affected(),
        })
    }

    /// Every value as text, and NULL as an empty one.
    pub async fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        let query = sqlx::raw_sql(AssertSqlSafe(sql));
        let text = |bytes: Option<Vec<u8>>| String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned();
        let rows: sqlx::Result<Vec<Vec<String>>> = match self {
            Self::Sqlite(connection) => query.fetch_all(connection).await.map(|rows| {
                rows.iter().map(|row| (0..row.len()).map(|at| text(row.get_unchecked(at))).collect()).collect()
            }),
            Self::Postgres(connection) => query.fetch_all(connection).await.map(|rows| {
                let cell = |row: &sqlx::postgres::PgRow, at| row.get_unchecked::<Option<String>, _>(at);
                rows.iter().map(|row| (0..row.len()).map(|at| cell(row, at).unwrap_or_default()).collect()).collect()
            }),
        };
        rows.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// `count("events")`, or `count("events WHERE ...")`.
    pub async fn count(&mut self, rows: &str) -> usize {
        self.rows(&format!("SELECT COUNT(*) FROM {rows}")).await[0][0].parse().unwrap()
    }
}
