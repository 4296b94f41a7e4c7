//! One way to talk to both databases, so that a query is written once.

mod connect;
mod error;
mod pool;
mod postgres;
mod query;
mod row;
mod rows;
mod sqlite;
mod transaction;
mod value;

pub use connect::{Database, Engine};
pub(super) use error::despite_races;
pub use error::{Result, StoreError};
pub(super) use query::{On, Query};
pub(super) use row::Row;
pub(super) use rows::Rows;
pub(super) use sqlite::{Access, connect as connect_sqlite};
pub(super) use transaction::{Lock, Tx};
pub(super) use value::Value;
