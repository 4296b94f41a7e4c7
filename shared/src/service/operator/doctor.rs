//! The state of the installation as a whole.

use crate::domain::operator::node;
use crate::service::jobs;
use crate::service::jobs::reseal;
use crate::store::history::archive;
use crate::store::operator::nodes;
use std::sync::PoisonError;
use std::time::Duration;

use tokio::time::Instant;

use crate::base::id;
use crate::domain::events::event::{Content, Event};
use crate::domain::operator::doctor::{self, Finding};
use crate::domain::operator::overview::Overview;
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::DueDelivery;
use crate::service::context::Context;
use crate::service::handle::Store;
use crate::store::health::mail;
use crate::store::queue::{leases, rows, scripted, wakeups};
use crate::store::sql::{Result, StoreError, own_format};
use crate::store::stats::{figures, journal};
use crate::store::{events, merchants, state};

/// A write that failed counts for this long, unless another works.
const FAULT_LASTS: Duration = Duration::from_secs(15);

impl Context {
    pub(crate) fn note_write<T>(&self, result: &Result<T>) {
        let fault = result.as_ref().err().filter(|error| !error.is_about_data());
        *self.write_fault.lock().unwrap_or_else(PoisonError::into_inner) =
            fault.map(|error| (error.to_string(), Instant::now()));
    }

    /// Whether an event's own content made the database refuse it. That holds only if it would take a plain one.
    pub(crate) async fn is_contents_fault(&self, error: &StoreError) -> bool {
        error.is_about_data() && !error.is_operators_fault() && self.rehearse_publish().await.is_ok()
    }

    /// Is rolled back.
    pub(crate) async fn rehearse_publish(&self) -> Result<()> {
        let (mut tx, mut effects) = (self.db.write().await?, Effects::at(self.clock.now()));
        let event = Event::new(id::new(effects.now), None, Content::new("rehearsal", "rehearsal", "{}".into()));
        let (mut stored, mut waiting) = (events::rows(), rows::waiting_rows());
        stored.push(events::row(&event, None, None, None));
        rows::enqueue(&mut waiting, &mut effects, &DueDelivery::new(&event, 0), false);
        let merchant = merchants::first_use([&*event.content.merchant_id], effects.now);
        for rows in [merchant, stored, waiting, wakeups::rows(&effects, 0), journal::rows(&effects)] {
            rows.insert(&mut tx).await?;
        }
        Ok(())
    }
}

impl Store {
    /// Why the database cannot be written, if so.
    pub async fn write_fault(&self) -> Result<Option<String>> {
        self.db.write_fault().await
    }

    async fn survey(&self) -> Result<(Overview, Option<String>)> {
        let now = self.clock.now();
        let overview = figures::overview(&self.db, now, self.clock.lease_now()).await?;
        let last = self.write_fault.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let last = last.filter(|(_, met)| met.elapsed() < FAULT_LASTS).map(|(cause, _)| cause);
        let write_fault = self.db.write_fault().await?.or(last);
        let mut oldest_snapshot = Duration::ZERO;
        if let Some(snapshot) = self.db.oldest_snapshot().await? {
            let since =
                snapshot.since.into_iter().chain(state::horizon_seen_at(&self.db, snapshot.horizon).await?).min();
            oldest_snapshot = since.map_or(Duration::ZERO, |since| now.since(since));
        }
        Ok((Overview { writable: write_fault.is_none(), oldest_snapshot, ..overview }, write_fault))
    }

    pub async fn overview(&self) -> Result<Overview> {
        self.survey().await.map(|(overview, _)| overview)
    }

    /// What is right and wrong with the database and the deliveries now.
    pub async fn findings(&self) -> Result<Vec<Finding>> {
        let ((overview, write_fault), mut findings) = (self.survey().await?, self.db.setting_faults().await?);
        findings.extend(doctor::of_database(&overview, write_fault));
        findings.extend(doctor::of_providers(
            &self.providers,
            &self.db.providers_in_use().await?,
            &self.signing_keys(true).await?,
        ));
        findings.extend(doctor::of_sending(&overview, &leases::troubles(&self.db, self.clock.lease_now()).await?));
        findings.extend(
            scripted::some_error(&self.db)
                .await?
                .map(|error| doctor::of_api_versions(overview.held_by_versions, &error)),
        );
        let (_, oldest_mail) = mail::backlog(&self.db, self.clock.now()).await?;
        findings.extend(doctor::of_mail(&overview, oldest_mail.and_then(|(_, error)| error)));
        let has_newer_node = self.db.live_nodes().await?.iter().any(|node| node.format > own_format());
        let (jobs, webhooks) = (jobs::count_unknown(self).await?, nodes::webhooks_of_newer_releases(&self.db).await?);
        findings.extend(node::of_newer_work(jobs, webhooks, has_newer_node));
        findings.extend(self.source_states().await?.into_iter().map(doctor::of_source));
        findings.push(reseal::finding(self).await?);
        findings.extend(archive::oldest_error(&self.db).await?.map(doctor::of_archive));
        Ok(findings)
    }
}
