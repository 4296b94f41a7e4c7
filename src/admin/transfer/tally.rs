//! What an import has done, told as it goes and summed up at its end.

use payhook_api::{ImportMode, Imported};

use crate::output::note;
use crate::trying::printable;

#[derive(Default)]
pub struct Tally {
    new: usize,
    updated: usize,
    present: usize,
    differing: usize,
    refused: usize,
}

impl Tally {
    /// `warnings` are told with its own, if it is new. False if it was refused.
    pub fn count(&mut self, what: &str, imported: Result<Imported, String>, warnings: Vec<String>) -> bool {
        let say = |text: &str| note(printable(&format!("{what}: {text}")));
        match &imported {
            Ok(Imported::Present) => self.present += 1,
            Ok(Imported::New(own)) => {
                self.new += 1;
                warnings.iter().chain(own).for_each(|warning| say(&format!("warning: {warning}")));
            }
            Ok(Imported::Updated(fields)) => {
                self.updated += 1;
                say(&format!("changes {}", fields.join(", ")));
            }
            Ok(Imported::Differs(fields)) => {
                self.differing += 1;
                say(&format!("differs from the stored webhook in {}; --update applies it", fields.join(", ")));
            }
            Err(cause) => {
                self.refused += 1;
                say(cause);
            }
        }
        imported.is_ok()
    }

    pub fn is_clean(&self) -> bool {
        self.refused + self.differing == 0
    }

    /// Follows the verb.
    pub fn summary(&self, mode: ImportMode) -> String {
        let Tally { new, updated, present, differing, refused } = self;
        let other = match (mode.update, mode.dry_run) {
            (true, true) => format!(", would update {updated}"),
            (true, false) => format!(", updated {updated}"),
            _ if *differing > 0 => format!(", different {differing}"),
            _ => String::new(),
        };
        format!("{new}{other}, already there {present}, refused {refused}.\n")
    }
}
