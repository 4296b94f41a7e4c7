//! A statement and its arguments. Its text comes from this crate alone; every value is bound.

use sqlx::postgres::PgArguments;
use sqlx::query::Query as Statement;
use sqlx::{AssertSqlSafe, Postgres};

use super::database::Pools;
use super::error::within;
use super::transaction::Open;
use super::{Database, Dialect, Engine, Result, Row, StoreError, Tx, Value, plans, trace, unindexed_text};
use crate::base::crypto::Cipher;
use crate::domain::access::key::Scope;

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
    fn new(engine: Engine, sql: String) -> Query {
        Query { engine, sql, values: Vec::new() }
    }

    pub fn dialect(&self) -> Dialect {
        Dialect(self.engine)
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

    /// Makes all of it so far the first part of a `WITH`.
    pub(super) fn named(self, name: &str) -> Query {
        Query { sql: format!("WITH {name} AS ({})", self.sql), ..self }
    }

    /// Adds `AND {comparison} $n`, if there is a value.
    pub fn and(mut self, comparison: &str, value: Option<impl Into<Value>>) -> Query {
        let Some(value) = value else { return self };
        let param = self.param(value);
        self.push(&format!("AND {comparison} {param}"))
    }

    /// Confines the query to a scope, without inviting the planner to search by merchant.
    pub fn within(self, scope: &Scope, column: &str) -> Query {
        self.and(&format!("{} =", unindexed_text(column)), scope.merchant_id())
    }

    /// Ends a list: the last rows by `column`, through the index by merchant and that column if one is named.
    pub fn newest_of_merchant(mut self, merchant_id: Option<&str>, column: &str, limit: usize) -> Query {
        let Some(merchant_id) = merchant_id else { return self.push(&format!("ORDER BY {column} DESC LIMIT {limit}")) };
        let merchant = self.dialect().leading("merchant_id", &self.param(merchant_id));
        self.push(&format!("AND {merchant} ORDER BY merchant_id DESC, {column} DESC LIMIT {limit}"))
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
        let condition = self.set(values).map_or("FALSE".to_owned(), |set| self.dialect().among(column, &set));
        self.push(&condition)
    }

    fn for_postgres(self) -> Result<Statement<'static, Postgres, PgArguments>> {
        let mut arguments = PgArguments::default();
        self.values.iter().try_for_each(|value| value.add_to_postgres(&mut arguments)).map_err(sqlx::Error::Encode)?;
        Ok(sqlx::query_with(AssertSqlSafe(self.sql), arguments))
    }

    pub async fn execute(self, tx: &mut Tx) -> Result<u64> {
        trace::statement(&self.sql);
        if plans::is_wanted(&self.sql) {
            Box::pin(plans::log(tx, &self.sql, &self.values)).await?;
        }
        match &mut tx.open {
            Open::Sqlite(open) => within(tx.patience, open.execute(self.sql, self.values)).await,
            Open::Postgres(open) => within(tx.patience, open.execute(self.for_postgres()?)).await,
        }
    }

    async fn fetch_in(self, tx: &mut Tx) -> Result<Vec<Row>> {
        trace::statement(&self.sql);
        if plans::is_wanted(&self.sql) {
            Box::pin(plans::log(tx, &self.sql, &self.values)).await?;
        }
        Ok(match &mut tx.open {
            Open::Sqlite(open) => wrap(within(tx.patience, open.fetch(self.sql, self.values)).await?, Row::Sqlite),
            Open::Postgres(open) => wrap(within(tx.patience, open.fetch(self.for_postgres()?)).await?, Row::Postgres),
        })
    }

    pub(super) async fn fetch_alone(self, pools: &Pools) -> Result<Vec<Row>> {
        trace::statement(&self.sql);
        if plans::is_wanted(&self.sql) {
            Box::pin(async {
                plans::log(&mut pools.begin("BEGIN", &Cipher::default()).await?, &self.sql, &self.values).await
            })
            .await?;
        }
        Ok(match pools {
            Pools::Sqlite(pool) => {
                let mut lent = pool.lend(None).await?;
                wrap(within(self.engine.patience(), lent.fetch(self.sql, self.values)).await?, Row::Sqlite)
            }
            Pools::Postgres(pool) => wrap(pool.fetch(self.for_postgres()?).await?, Row::Postgres),
        })
    }

    /// Runs a statement that writes, as a transaction of its own.
    pub async fn write_alone(self, database: &Database) -> Result<Vec<Row>> {
        self.fetch_alone(&database.writers).await.inspect(|_| trace::commit())
    }

    /// Adds `AND column NOT IN`, if there are any values.
    pub fn but_none_of(mut self, column: &str, values: impl IntoIterator<Item: Into<Value>>) -> Query {
        let condition = self.set(values).map(|set| format!("AND {column} NOT IN {set}"));
        self.push(&condition.unwrap_or_default())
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
    pub(in crate::store) fn cipher(&self) -> Cipher {
        match self {
            On::Pool(database) => database.cipher.clone(),
            On::Tx(tx) => tx.cipher.clone(),
        }
    }

    pub(in crate::store) fn dialect(&self) -> Dialect {
        match self {
            On::Pool(database) => database.dialect(),
            On::Tx(tx) => tx.dialect(),
        }
    }

    pub(in crate::store) fn query(&self, sql: impl Into<String>) -> Query {
        Query::new(self.dialect().0, sql.into())
    }
}

impl Database {
    /// Deletes the rows whose `column` is one of `values`, in a transaction of its own. False if there are no values.
    pub(in crate::store) async fn delete_among(
        &self,
        table: &str,
        column: &str,
        values: Vec<impl Into<Value>>,
    ) -> Result<bool> {
        if values.is_empty() {
            return Ok(false);
        }
        let mut tx = self.write().await?;
        tx.query(format!("DELETE FROM {table} WHERE")).one_of(column, values).execute(&mut tx).await?;
        tx.commit().await.map(|()| true)
    }

    pub(in crate::store) fn query(&self, sql: impl Into<String>) -> Query {
        Query::new(self.engine(), sql.into())
    }
}

impl Tx {
    pub(in crate::store) fn query(&self, sql: impl Into<String>) -> Query {
        Query::new(self.engine(), sql.into())
    }
}
