//! One way to talk to both databases, so that a query is written once. No other folder knows which one it is.

mod copy;
mod database;
mod dialect;
mod engine;
mod error;
mod lock;
mod migrate;
mod notify;
mod plans;
mod pool;
mod postgres;
mod query;
mod row;
mod rows;
mod server;
mod sqlite;
mod transaction;
mod value;

pub use copy::{Copied, CopySource};
pub use database::Database;
pub(super) use dialect::{Dialect, Newest, QUEUE, unindexed_number, unindexed_text};
pub use engine::Engine;
pub(crate) use error::despite_races;
pub use error::{Result, StoreError};
pub(crate) use lock::Lock;
pub use migrate::Migration;
pub(crate) use notify::HintRoute;
pub(crate) use query::On;
pub(super) use query::Query;
pub(super) use row::Row;
pub(crate) use rows::Rows;
pub use server::Storage;
pub(crate) use transaction::Tx;
pub(super) use value::Value;
