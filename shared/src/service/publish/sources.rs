//! Taking in a source's messages, and seeing to those that were set aside.

use std::collections::HashSet;
use std::sync::Arc;

use uuid::Uuid;

use super::draft::{Draft, Fate, ROUNDS};
use super::plan;
use crate::domain::access::audit::Deed;
use crate::domain::events::event::NewEvent;
use crate::domain::input::Rules;
use crate::domain::publish::outbox::RejectedRow;
use crate::domain::publish::source::{self, SourceMessage, SourceState};
use crate::service::handle::Store;
use crate::service::operator::traces::PublishSpans;
use crate::store::events::publisher_ids::{self, By};
use crate::store::publish::{outbox, sources};
use crate::store::sql::{Result, StoreError};

/// Or why the message is none.
type Checked = Result<NewEvent, String>;

impl Store {
    /// Makes each message an event, in their order, or sets it aside. After an error, call it again with the same ones.
    pub async fn take_messages(&self, source: &str, messages: &mut [SourceMessage], rules: &Rules) -> Result<()> {
        let (copies, own_rules) = (messages.to_vec(), rules.clone());
        let mut checked: Vec<Checked> =
            self.compute(move || copies.iter().map(|it| it.event(&own_rules)).collect()).await?;
        if rules.strict_event_types {
            let faults =
                self.check_types(checked.iter().flatten().map(|event| event.content.clone()).collect()).await?;
            for (event, fault) in checked.iter_mut().filter(|event| event.is_ok()).zip(faults) {
                fault.into_iter().for_each(|fault| *event = Err(fault.to_string()));
            }
        }
        self.tell_twins_apart(messages, &mut checked).await?;

        let is_refusal = |error: &StoreError| error.is_about_data() && !error.is_race();
        match self.store_messages(source, messages, &mut checked).await {
            Err(error) if is_refusal(&error) => {}
            stored => return stored,
        }
        // One by one, so that only the event that the database refuses is set aside.
        for (message, event) in messages.chunks(1).zip(checked.chunks_mut(1)) {
            match self.store_messages(source, message, event).await {
                Err(error) if is_refusal(&error) && self.is_contents_fault(&error).await => {
                    self.store_messages(
                        source,
                        message,
                        &mut [Err(format!("the database refused the event: {error}"))],
                    )
                    .await?;
                }
                stored => stored?,
            }
        }
        Ok(())
    }

    /// Gives a key of its own to a message that is new, though an event has its key.
    async fn tell_twins_apart(&self, messages: &mut [SourceMessage], checked: &mut [Checked]) -> Result<()> {
        let mut doubtful = Vec::new();
        for (message, event) in messages.iter_mut().zip(checked).filter(|(message, _)| message.is_twin_possible) {
            let by_key = event.as_mut().ok().filter(|event| event.idempotency_key.as_ref() == Some(&message.key));
            doubtful.extend(by_key.map(|event| (message, event)));
        }
        let name =
            |event: &NewEvent, key: &Arc<str>| (By::IdempotencyKey, event.content.merchant_id.clone(), key.clone());
        let names = Vec::from_iter(doubtful.iter().map(|(message, event)| name(event, &message.key)));
        let mut taken = HashSet::<_>::from_iter(
            publisher_ids::find((&self.db).into(), &names, 0).await?.into_iter().map(|it| it.0),
        );
        for ((message, event), name) in doubtful.into_iter().zip(names) {
            if !taken.insert(name) {
                message.key = source::key_of(&[Uuid::new_v4().as_bytes()]);
                event.idempotency_key = Some(message.key.clone());
            }
            // Or after a commit whose answer was lost, it would be taken for its own twin.
            message.is_twin_possible = false;
        }
        Ok(())
    }

    /// In one transaction.
    async fn store_messages(&self, source: &str, messages: &[SourceMessage], checked: &mut [Checked]) -> Result<()> {
        let spans = PublishSpans::begin(checked.iter_mut().flatten());
        let events: Arc<[NewEvent]> = checked.iter().flatten().cloned().collect();
        for round in 0..ROUNDS {
            let draft = Draft::make(self, events.clone(), round, false).await?;
            // A refusal is for good, so it must not rest on the cache.
            if round == 0 && draft.fates.iter().any(|fate| matches!(fate, Fate::Refused(_))) {
                continue;
            }
            let commit = async {
                let mut tx = self.db.write().await?;
                let Some((effects, stored)) = plan::insert_draft(self, &mut tx, &draft).await? else { return Ok(None) };
                let mut fates = draft.fates.iter();
                for (message, event) in messages.iter().zip(&*checked) {
                    let reason = match event.as_ref().map(|_| fates.next()) {
                        Err(reason) => reason.clone(),
                        Ok(Some(Fate::Refused(refusal))) => refusal.to_string(),
                        Ok(_) => continue,
                    };
                    tracing::warn!(source, "set a message aside; GET /api/v1/outbox/rejected says why");
                    outbox::set_message_aside(&mut tx, source, message, &reason, effects.now).await?;
                }
                self.commit(tx, effects).await.map(|()| Some(stored))
            };
            match commit.await {
                Ok(Some(stored)) => {
                    self.metrics.count_accepted(&stored.accepted);
                    spans.end(stored.by_fate(&draft).iter().map(Option::as_ref));
                    return Ok(());
                }
                Err(error) if !error.is_race() => return Err(error),
                _ => {}
            }
        }
        Err(StoreError::TimedOut)
    }

    /// `reader` names one process's reading of one source. With no state, that has stopped.
    pub async fn note_source(&self, reader: Uuid, state: Option<&SourceState>) -> Result<()> {
        let mut tx = self.db.write().await?;
        sources::note(&mut tx, reader, state, self.clock.lease_now()).await?;
        tx.commit().await
    }

    /// Of the sources that some process reads.
    pub async fn source_states(&self) -> Result<Vec<SourceState>> {
        sources::states(&self.db, self.clock.lease_now()).await
    }

    pub async fn rejected_row(&self, id: Uuid) -> Result<Option<RejectedRow>> {
        outbox::find_rejected(&self.db, id).await
    }

    pub async fn delete_rejected_row(&self, row: &RejectedRow, was_published: bool) -> Result<()> {
        let (mut tx, action) =
            (self.write().await?, if was_published { "rejected_row.published" } else { "rejected_row.deleted" });
        outbox::delete_rejected(&mut tx, vec![row.uid]).await?;
        self.audit(&mut tx, Deed::new(action, None, Some(row.uid))).await?;
        tx.commit().await
    }
}
