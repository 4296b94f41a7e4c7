//! A row copied out of SQLite, so that it outlives its statement.

use std::sync::Arc;

use allocator_api2::SliceExt;
use allocator_api2::alloc::System;
use rusqlite::Statement;
use rusqlite::types::ValueRef;
use uuid::Uuid;

pub struct SqliteRow {
    columns: Arc<[String]>,
    cells: Vec<Cell>,
}

pub enum Cell {
    Null,
    Integer(i64),
    /// A blob or a text, which SQLite does not check to be UTF-8. It is freed on another thread than the one that
    /// read it, and mimalloc would keep up to a hundred such blocks, however large, for each reading thread.
    Bytes(allocator_api2::vec::Vec<u8, System>),
    /// payhook stores none.
    Real,
}

impl SqliteRow {
    pub fn all(statement: &mut Statement<'_>) -> rusqlite::Result<Vec<SqliteRow>> {
        let mut columns: Option<Arc<[String]>> = None;
        let rows = statement.raw_query().mapped(|row| {
            // Only a statement that has started knows of a change to the schema.
            let columns = columns.get_or_insert_with(|| row.as_ref().column_names().map(Into::into).collect());
            let mut cells = Vec::with_capacity(columns.len());
            for index in 0..columns.len() {
                cells.push(match row.get_ref(index)? {
                    ValueRef::Null => Cell::Null,
                    ValueRef::Integer(number) => Cell::Integer(number),
                    ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Cell::Bytes(SliceExt::to_vec_in(bytes, System)),
                    ValueRef::Real(_) => Cell::Real,
                });
            }
            Ok(SqliteRow { columns: columns.clone(), cells })
        });
        rows.collect()
    }

    pub fn get<'r, T: FromCell<'r>>(&'r self, column: &str) -> Result<T, &'static str> {
        let index = self.columns.iter().position(|name| name == column).ok_or("there is no such column")?;
        T::from_cell(&self.cells[index]).ok_or("it is not of the column's type")
    }
}

pub trait FromCell<'r>: Sized {
    fn from_cell(cell: &'r Cell) -> Option<Self>;
}

macro_rules! from_cells {
    ($($target:ty: $pattern:pat => $value:expr,)+) => {$(
        impl<'r> FromCell<'r> for $target {
            fn from_cell(cell: &'r Cell) -> Option<Self> {
                if let $pattern = cell { $value } else { None }
            }
        }
    )+};
}

from_cells! {
    i64: Cell::Integer(number) => Some(*number),
    bool: Cell::Integer(number) => Some(*number != 0),
    &'r [u8]: Cell::Bytes(bytes) => Some(bytes),
    Vec<u8>: Cell::Bytes(bytes) => Some(bytes.to_vec()),
    &'r str: Cell::Bytes(bytes) => str::from_utf8(bytes).ok(),
    String: Cell::Bytes(bytes) => str::from_utf8(bytes).ok().map(Into::into),
    Uuid: Cell::Bytes(bytes) => Uuid::from_slice(bytes).ok(),
}

impl<'r, T: FromCell<'r>> FromCell<'r> for Option<T> {
    fn from_cell(cell: &'r Cell) -> Option<Self> {
        if let Cell::Null = cell { Some(None) } else { T::from_cell(cell).map(Some) }
    }
}
