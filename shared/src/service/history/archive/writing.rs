//! Writing history to the archive.

use std::collections::HashMap;
use std::time::Duration;

use serde_json::json;
use serde_json::value::RawValue;
use uuid::Uuid;

use super::bucket::{Archive, day_of};
use crate::base::id;
use crate::base::time::Time;
use crate::domain::access::audit::AuditRecord;
use crate::domain::events::event::Event;
use crate::domain::history::delivery::Attempt;
use crate::domain::history::record::{Record, RecordContent};
use crate::service::context::Context;
use crate::service::handle::Store;
use crate::store::events;
use crate::store::history::archive::{self, File};
use crate::store::history::attempts;
use crate::store::history::links::{self, Link};
use crate::store::history::removal::{self, Range};
use crate::store::sql::{Result, StoreError};

pub(super) const EVENTS: &str = "events";
const EVENTS_A_READ: usize = 200;
const EVENTS_A_RANGE: usize = 8000;

impl Archive {
    /// Stores those of the range's events that finished before `cutoff` and that it lacks. Gives how many.
    pub(crate) async fn cover(&self, context: &Context, range: Range, cutoff: Time) -> Result<usize> {
        let mut count = 0;
        loop {
            for file in archive::unwritten(&context.db).await? {
                match self.write_file(context, file).await {
                    Ok(written) => count += written,
                    Err(error) => {
                        return archive::note_error(&context.db, file, &error.to_string()).await.and(Err(error));
                    }
                }
            }
            let mut tx = context.db.write().await?;
            if archive::begin_file(&mut tx, range, cutoff, context.clock.now()).await?.is_none() {
                return Ok(count);
            }
            tx.commit().await?;
        }
    }

    async fn write_file(&self, context: &Context, file: File) -> Result<usize> {
        let (db, mut lines) = (&context.db, String::new());
        let uids = archive::uids_of(db, file).await?;
        for uids in uids.chunks(EVENTS_A_READ) {
            let (links, mut attempts) =
                (links::of_events(db.into(), uids).await?, HashMap::<Uuid, Vec<Attempt>>::new());
            for (id, attempt) in attempts::of_deliveries(db, &Vec::from_iter(links.iter().map(|link| link.id))).await? {
                attempts.entry(id).or_default().push(attempt);
            }
            for event in events::by_uids(db.into(), uids.to_vec()).await?.iter().rev() {
                let mut record = record(event, links.iter().filter(|link| link.event_uid == event.uid), &attempts);
                if let Some(sealer) = context.cipher.sealer() {
                    let content = record.content.take().map(|content| line(&content)).transpose()?;
                    record.sealed_content = content.map(|content| sealer.seal_text(&content, event.uid));
                }
                lines += &line(&record)?;
            }
        }
        // Another process may have written it meanwhile, and dropped some of its events before they were read here.
        if archive::unwritten(db).await?.iter().all(|other| other.id != file.id) {
            return Ok(0);
        } else if !lines.is_empty() {
            self.write(EVENTS, id::time_of(file.first_uid), file.id, lines).await?;
        }
        archive::note_written(db, file).await.map(|()| uids.len())
    }

    /// Stores those of the first day among the records, and gives them. The file is named after the first, so writing
    /// it again replaces it.
    pub(crate) async fn keep_audit(&self, mut records: Vec<AuditRecord>) -> Result<Vec<AuditRecord>> {
        let Some((name, day)) = records.first().map(|first| (first.id, first.at)) else { return Ok(records) };
        records.retain(|record| day_of(record.at) == day_of(day));
        self.write("audit", day, name, records.iter().map(line).collect::<Result<_>>()?).await.map(|()| records)
    }
}

pub(super) fn line(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(value).map(|json| json + "\n").map_err(|error| StoreError::Unreadable(error.to_string()))
}

fn record<'a>(event: &Event, links: impl Iterator<Item = &'a Link>, attempts: &HashMap<Uuid, Vec<Attempt>>) -> Record {
    let (content, mut exchanges) = (&event.content, Vec::new());
    let deliveries = Vec::from_iter(links.map(|link| {
        let own = attempts.get(&link.id).map_or(&[][..], Vec::as_slice);
        exchanges.extend(own.iter().map(|attempt| json!({
            "deliveryId": link.id, "number": attempt.number, "url": attempt.url, "error": attempt.error,
            "requestHeaders": attempt.request.as_ref().map(|request| &request.headers), "responseBody": attempt.response_body,
        })));
        let outcomes = Vec::from_iter(own.iter().map(|attempt| json!({
            "number": attempt.number, "attemptedAt": attempt.attempted_at, "durationMs": attempt.duration_ms,
            "provider": attempt.provider, "responseStatus": attempt.response_status, "errorKind": attempt.error_kind,
        })));
        json!({"id": link.id, "webhookId": link.webhook_id, "status": link.status, "attempts": outcomes})
    }));
    let data = RawValue::from_string(content.data.to_string()).ok().filter(|_| !content.erased);
    Record {
        uid: event.uid,
        id: event.id.to_string(),
        merchant_id: content.merchant_id.to_string(),
        event_type: content.event_type.to_string(),
        livemode: content.livemode,
        created_at: event.created_at(),
        occurred_at: content.occurred_at,
        ordering_key: content.ordering_key.as_deref().map(str::to_owned),
        deliveries,
        content: data.map(|data| RecordContent {
            data,
            references: content.own_references().map(Into::into).collect(),
            exchanges,
        }),
        sealed_content: None,
    }
}

impl Store {
    /// Stores every event that has finished and that the archive lacks, and drops nothing. Gives how many.
    pub async fn archive_all(&self, archive: &Archive) -> Result<usize> {
        let (now, mut from, mut count) = (self.clock.now() + Duration::from_millis(1), Uuid::nil(), 0);
        while let Some(range @ (_, end)) = removal::next_old(&self.db, from, now, EVENTS_A_RANGE).await? {
            (from, count) = (end, count + archive.cover(self, range, now).await?);
        }
        Ok(count)
    }
}
