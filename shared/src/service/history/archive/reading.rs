//! Finding events in the archive, without what has been erased since they were written.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::bucket::{Archive, day_of};
use super::writing::{EVENTS, line};
use crate::base::crypto::Shut;
use crate::base::time::Period;
use crate::domain::events::reference;
use crate::domain::history::record::Record;
use crate::service::handle::Store;
use crate::store::history::tombstones::{self, Erased};
use crate::store::sql::{Result, StoreError};

#[derive(Default)]
pub struct Wanted {
    pub id: Option<String>,
    pub reference: Option<String>,
    pub merchant_id: Option<String>,
    pub period: Period,
    /// Those of references, in an event's data.
    pub reference_paths: Vec<String>,
}

impl Wanted {
    fn takes(&self, record: &Record) -> bool {
        let fits = |wanted: &Option<String>, own: &str| wanted.as_deref().is_none_or(|wanted| wanted.trim() == own);
        fits(&self.id, &record.id)
            && fits(&self.merchant_id, &record.merchant_id)
            && self.period.since.is_none_or(|since| record.created_at >= since)
            && self.period.until.is_none_or(|until| record.created_at < until)
    }

    fn references(&self, record: &Record) -> Vec<String> {
        let Some(content) = &record.content else { return Vec::new() };
        let mut all = content.references.clone();
        reference::each_in_data(content.data.get(), &self.reference_paths, |text| all.push(text.trim().to_owned()));
        all
    }

    fn has_reference(&self, record: &Record) -> bool {
        self.reference.as_deref().is_none_or(|wanted| self.references(record).iter().any(|own| own == wanted.trim()))
    }
}

fn unreadable(error: serde_json::Error) -> StoreError {
    StoreError::Unreadable(format!("a record of the archive: {error}"))
}

impl Store {
    /// Gives `found` a line of JSON for each event, oldest first. Of one that was stored twice, the later record counts.
    pub async fn find_archived<E: From<StoreError>>(
        &self,
        archive: &Archive,
        wanted: &Wanted,
        mut found: impl FnMut(&str) -> Result<(), E>,
    ) -> Result<(), E> {
        let (first, last) = (wanted.period.since.map(day_of), wanted.period.until.map(day_of));
        let mut unopened = 0;
        for day in archive.days(EVENTS).await? {
            if first.as_ref().is_some_and(|first| day < *first) || last.as_ref().is_some_and(|last| day > *last) {
                continue;
            }
            let mut lines = BTreeMap::<Uuid, String>::new();
            for path in archive.files(EVENTS, &day).await? {
                let records = self.matches_in(&archive.read(&path).await?, wanted, &mut unopened)?;
                for record in self.without_erased(records, wanted).await? {
                    lines.insert(record.uid, line(&record)?);
                }
            }
            lines.values().try_for_each(|line| found(line))?;
        }
        if unopened > 0 {
            let cause = "they are sealed with a data key that this database does not have, as after a restore";
            return Err(StoreError::Setup(format!("{unopened} records were left out: {cause}")).into());
        }
        Ok(())
    }

    fn matches_in(&self, lines: &str, wanted: &Wanted, unopened: &mut usize) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        for line in lines.lines() {
            let mut record: Record = serde_json::from_str(line).map_err(unreadable)?;
            if !wanted.takes(&record) {
                continue;
            } else if let Some(sealed) = record.sealed_content.take() {
                let content = match self.cipher.open_text(&sealed, record.uid) {
                    Ok(content) => content,
                    Err(Shut::MissingKey(_)) => {
                        *unopened += 1;
                        continue;
                    }
                    Err(Shut::Damaged) => {
                        return Err(StoreError::Unreadable(format!("the archive's record of {}", record.id)));
                    }
                };
                record.content = serde_json::from_str(&content).map_err(unreadable)?;
            }
            records.extend(wanted.has_reference(&record).then_some(record));
        }
        Ok(records)
    }

    async fn without_erased(&self, records: Vec<Record>, wanted: &Wanted) -> Result<Vec<Record>> {
        // For each record, its merchant's first.
        let hashes = Vec::from_iter(records.iter().map(|record| {
            let references = wanted.references(record);
            let of_references = references
                .iter()
                .flat_map(|text| [None, Some(&*record.merchant_id)].map(|owner| Erased::Reference(owner, text)));
            let all =
                [Erased::Merchant(&record.merchant_id), Erased::Event(record.uid)].into_iter().chain(of_references);
            Vec::from_iter(all.map(|erased| erased.hash(&self.cipher)))
        }));
        let erased = tombstones::among(&self.db, hashes.concat()).await?;
        let shown = records.into_iter().zip(hashes).filter_map(|(mut record, hashes)| {
            match hashes.iter().position(|hash| erased.get(hash).is_some_and(|until| record.uid <= *until)) {
                Some(0) => return None,
                Some(_) => record.content = None,
                None => {}
            }
            wanted.has_reference(&record).then_some(record)
        });
        Ok(shown.collect())
    }
}
