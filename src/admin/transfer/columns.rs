//! Which field of a webhook each of a file's columns is.

use std::collections::HashSet;

use anyhow::{Result, bail, ensure};
use payhook_shared::text;

use super::cells::{COLUMNS, FLAGS, Kind};
use crate::output::note;

/// Fields of the API's answers that cannot be set.
const READ_ONLY: [&str; 6] = ["id", "createdat", "updatedat", "disabledreason", "failingsince", "warnings"];

#[derive(Clone, Copy)]
pub enum Column {
    Field(&'static str, Kind),
    Ignored,
    Unnamed,
}

/// One `--map`. With no field, the column is left out.
#[derive(Clone)]
pub struct Mapping {
    column: String,
    field: Option<String>,
}

/// `Merchant ID` and `merchant_id` are one name.
fn plain(name: &str) -> String {
    name.to_lowercase().chars().filter(|letter| letter.is_alphanumeric()).collect()
}

fn field(name: &str) -> Option<Column> {
    let flag = || FLAGS.iter().find(|(known, _)| *known == name.strip_prefix("is").unwrap_or(name));
    let own = COLUMNS.iter().find(|(known, _)| plain(known) == name).map(|(known, kind)| Column::Field(known, *kind));
    own.or_else(|| flag().map(|(_, kind)| Column::Field("status", *kind)))
}

fn all_fields() -> String {
    COLUMNS.map(|(known, _)| known).join(", ")
}

impl Mapping {
    pub fn parse(text: &str) -> Result<Mapping, String> {
        let (column, name) = text.rsplit_once('=').ok_or("write COLUMN=FIELD, as in 'Callback URL=url'")?;
        match Some(plain(name)).filter(|name| !name.is_empty()) {
            Some(name) if field(&name).is_none() => {
                Err(format!("the field must be `active` or one of {}", all_fields()))
            }
            field => Ok(Mapping { column: plain(column), field }),
        }
    }
}

pub struct Columns<'a> {
    mappings: &'a [Mapping],
    /// The columns that have been said to be left out.
    warned: HashSet<String>,
}

impl<'a> Columns<'a> {
    pub fn new(mappings: &'a [Mapping]) -> Columns<'a> {
        Columns { mappings, warned: HashSet::new() }
    }

    /// `None` for a column that is mapped to nothing.
    fn name(&self, typed: &str) -> Option<String> {
        let name = plain(typed);
        self.mappings.iter().rfind(|mapping| mapping.column == name).map_or(Some(name), |mapping| mapping.field.clone())
    }

    pub fn is_header(&self, cells: &[&str]) -> bool {
        ["url", "merchantid"].iter().all(|name| cells.iter().any(|cell| self.name(cell).as_deref() == Some(name)))
    }

    /// A `--map` of a column that is not there is a mistake, which would leave a field out.
    pub fn require_mapped(&self, cells: &[&str]) -> Result<()> {
        match self.mappings.iter().find(|mapping| cells.iter().all(|cell| plain(cell) != mapping.column)) {
            Some(mapping) => bail!("--map names the column `{}`, and there is none", mapping.column),
            None => Ok(()),
        }
    }

    pub fn of(&mut self, cells: &[&str]) -> Result<Vec<Column>> {
        let names = Vec::from_iter(cells.iter().map(|cell| self.name(cell)));
        let count = |name: &str| names.iter().flatten().filter(|other| *other == name).count();
        let columns = names.iter().zip(cells).map(|(name, typed)| {
            let (Some(name), typed) = (name, typed.trim().escape_debug()) else { return Ok(Column::Ignored) };
            if name.is_empty() {
                return Ok(Column::Unnamed);
            }
            ensure!(count(name) == 1, "there are two columns `{typed}`; leave one out with --map");
            if let Some(column) = field(name).or(READ_ONLY.contains(&name.as_str()).then_some(Column::Ignored)) {
                return Ok(column);
            }
            let advice = format!("name its field with --map '{typed}=FIELD', or leave it out with --map '{typed}='");
            let absent = COLUMNS.iter().map(|(known, _)| *known).filter(|known| count(&plain(known)) == 0);
            if let Some(nearest) = text::nearest(name, absent) {
                bail!("the column `{typed}` is not a field of a webhook; did you mean `{nearest}`? Then {advice}");
            }
            // Without a column `secret`, this one may hold the secrets, and every webhook would get a new one.
            ensure!(count("secret") == 1, "the column `{typed}` is none of {}; {advice}", all_fields());
            if self.warned.insert(name.clone()) {
                note(format!("warning: the column `{typed}` is not a field of a webhook, and is left out"));
            }
            Ok(Column::Ignored)
        });
        columns.collect()
    }
}
