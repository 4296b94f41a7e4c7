//! A statement and its arguments. Its text comes from this crate alone; every value is bound.

use sqlx::postgres::PgArguments;
use sqlx::query::Query as Statement;
use sqlx::{AssertSqlSafe, Postgres};

use super::connect::Pools;
use super::error::within;
use super::transaction::Open;
use super::{Database, Engine, Result, Row, StoreError, Tx, Value};
use crate::key::Scope;

#[must_use]
pub struct Query {
    pub(super) engine: Engine,
    sql: String,
    values: Vec<Value>,
}

/// Where a query runs.
pub enum On<'a> {
    Pool(&'a Database),
    Tx(&'a mut Tx),
}

impl<'a> From<&'a Database> for On<'a> {
    fn from(database: &'a Database) -> On<'a> {
        On::Pool(database)
    }
}

impl<'a> From<&'a mut Tx> for On<'a> {
    fn from(tx: &'a mut Tx) -> On<'a> {
        On::Tx(tx)
    }
}

impl<'a> From<&'a mut On<'_>> for On<'a> {
    fn from(on: &'a mut On<'_>) -> On<'a> {
        match on {
            On::Pool(database) => On::Pool(database),
            On::Tx(tx) => On::Tx(tx),
        }
    }
}

impl Query {
    pub(super) fn new(engine: Engine, sql: String) -> Query {
        Query { engine, sql, values: Vec::new() }
    }

    pub fn engine(&self) -> Engine {
        self.engine
    }

    /// Binds the next `$n` of the text.
    pub fn bind(mut self, value: impl Into<Value>) -> Query {
        self.values.push(value.into());
        self
    }

    /// Binds a value and gives its `$n`.
    pub fn param(&mut self, value: impl Into<Value>) -> String {
        self.values.push(value.into());
        format!("${}", self.values.len())
    }

    pub fn push(mut self, sql: &str) -> Query {
        self.sql.push(' ');
        self.sql.push_str(sql);
        self
    }

    /// Adds `AND {comparison} $n`, if there is a value.
    pub fn and(mut self, comparison: &str, value: Option<impl Into<Value>>) -> Query {
        let Some(value) = value else { return self };
        let param = self.param(value);
        self.push(&format!("AND {comparison} {param}"))
    }

    /// Confines the query to a scope, without inviting the planner to search by merchant.
    pub fn within(self, scope: &Scope, column: &str) -> Query {
        self.and(&format!("{column} || '' ="), scope.merchant_id())
    }

    /// Binds values and gives a subquery, in brackets, that yields them; `None` if there are none.
    pub fn set(&mut self, values: impl IntoIterator<Item: Into<Value>>) -> Option<String> {
        let values: Vec<Value> = values.into_iter().map(Into::into).collect();
        let item = if values.first()?.is_binary() { "unhex(value)" } else { "value" };
        Some(match self.engine {
            Engine::Postgres => format!("(SELECT unnest({}))", self.param(Value::Array(values))),
            Engine::Sqlite => {
                format!("(SELECT {item} FROM json_each({}))", self.param(Value::Array(values).to_json().to_string()))
            }
        })
    }

    /// Adds the condition that `column` is one of `values`.
    pub fn one_of(mut self, column: &str, values: impl IntoIterator<Item: Into<Value>>) -> Query {
        let condition = self.set(values).map_or("FALSE".to_owned(), |set| self.engine.among(column, &set));
        self.push(&condition)
    }

    fn for_postgres(self) -> Result<Statement<'static, Postgres, PgArguments>> {
        let mut arguments = PgArguments::default();
        self.values.iter().try_for_each(|value| value.add_to_postgres(&mut arguments)).map_err(sqlx::Error::Encode)?;
        Ok(sqlx::query_with(AssertSqlSafe(self.sql), arguments))
    }

    pub async fn execute(self, tx: &mut Tx) -> Result<u64> {
        match &mut tx.open {
            Open::Sqlite(open) => within(tx.patience, open.execute(self.sql, self.values)).await,
            Open::Postgres(open) => within(tx.patience, open.execute(self.for_postgres()?)).await,
        }
    }

    async fn fetch_in(self, tx: &mut Tx) -> Result<Vec<Row>> {
        Ok(match &mut tx.open {
            Open::Sqlite(open) => wrap(within(tx.patience, open.fetch(self.sql, self.values)).await?, Row::Sqlite),
            Open::Postgres(open) => wrap(within(tx.patience, open.fetch(self.for_postgres()?)).await?, Row::Postgres),
        })
    }

    async fn fetch_alone(self, pools: &Pools) -> Result<Vec<Row>> {
        Ok(match pools {
            Pools::Sqlite(pool) => {
                let mut lent = pool.lend(None).await?;
                wrap(within(self.engine.patience(), lent.fetch(self.sql, self.values)).await?, Row::Sqlite)
            }
            Pools::Postgres(pool) => wrap(pool.fetch(self.for_postgres()?).await?, Row::Postgres),
        })
    }

    /// Runs the one statement that stores a group of publishes in PostgreSQL, as its own transaction.
    pub async fn commit_alone(self, database: &Database) -> Result<Vec<Row>> {
        self.fetch_alone(&database.publisher).await
    }

    pub async fn all<'a>(self, on: impl Into<On<'a>>) -> Result<Vec<Row>> {
        // Boxed, or every future that might query would be kilobytes larger, and be copied for each request.
        match on.into() {
            On::Tx(tx) => Box::pin(self.fetch_in(tx)).await,
            On::Pool(database) => Box::pin(self.fetch_alone(&database.readers)).await,
        }
    }

    pub async fn map<'a, T>(self, on: impl Into<On<'a>>, read: impl FnMut(&Row) -> Result<T>) -> Result<Vec<T>> {
        self.all(on).await?.iter().map(read).collect()
    }

    pub async fn optional<'a>(self, on: impl Into<On<'a>>) -> Result<Option<Row>> {
        Ok(self.all(on).await?.into_iter().next())
    }

    pub async fn one<'a>(self, on: impl Into<On<'a>>) -> Result<Row> {
        self.optional(on).await?.ok_or(StoreError::Database(sqlx::Error::RowNotFound))
    }
}

fn wrap<R>(rows: Vec<R>, variant: fn(R) -> Row) -> Vec<Row> {
    rows.into_iter().map(variant).collect()
}

impl On<'_> {
    pub fn engine(&self) -> Engine {
        match self {
            On::Pool(database) => database.engine(),
            On::Tx(tx) => tx.engine(),
        }
    }

    pub fn query(&self, sql: impl Into<String>) -> Query {
        Query::new(self.engine(), sql.into())
    }
}
