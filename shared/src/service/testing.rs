//! For the tests of loops and caches: a new SQLite installation, and clocks that the test moves.

use std::path::Path;
use std::sync::MutexGuard;
use std::time::Duration;

use tempfile::TempDir;

use super::handle::Store;
use crate::base::crypto::MasterKey;
use crate::base::id;
use crate::base::page::Paging;
use crate::base::time::Time;
use crate::domain::access::key::Scope;
use crate::domain::events::event::{Content, NewEvent};
use crate::domain::history::search::EventFilter;
use crate::domain::publish::accepted::Accepted;
use crate::domain::webhooks::webhook::{Settings, Webhook};
use crate::provider::Providers;
use crate::store::sql::{Database, Migration, StoreError};

pub const DAY: Duration = Duration::from_secs(24 * 3600);

pub struct Installation {
    folder: TempDir,
    master_key: MasterKey,
    start: Time,
    _turn: MutexGuard<'static, ()>,
}

impl Installation {
    pub fn new() -> Installation {
        let master_key = MasterKey::parse(&MasterKey::generate_text()).expect("a master key");
        let (_turn, start) = id::take_turn();
        Installation { folder: TempDir::new().expect("a folder"), master_key, start, _turn }
    }

    /// As another process would open it, with caches and a clock of its own.
    pub async fn node(&self) -> Store {
        let db = Database::open_file(&self.folder.path().join("payhook.db"), 4).await.expect("a database");
        db.migrate(&migrations()).await.expect("the migrations to apply");
        let store =
            Store::open(db, &self.master_key, Providers::load(None).expect("providers")).await.expect("a store");
        store.clock.inject_offset(self.start.0 - store.clock.lease_now().0);
        store.start_publishing();
        store
    }
}

fn migrations() -> Vec<Migration> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../migrations/sqlite");
    let mut files = Vec::from_iter(folder.read_dir().expect("migrations").flatten().map(|entry| entry.path()));
    files.sort();
    let read = |file| std::fs::read_to_string(file).expect("a migration").leak();
    files.iter().map(|file| Migration { sqlite: read(file), postgres: "" }).collect()
}

/// Moves the clock that records and expiry go by.
pub fn advance(store: &Store, by: Duration) {
    store.clock.inject_offset((store.clock.now() + by).0 - store.clock.lease_now().0);
}

/// Moves the clock that caches go by. It is not left paused, or it would leap whenever a query is waited for.
pub async fn skip(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
}

pub fn event(merchant_id: &str) -> NewEvent {
    let content = Content::new(merchant_id, "paid", "{}".into());
    NewEvent { id: None, idempotency_key: None, content, reference_hashes: Vec::new() }
}

pub async fn publish(store: &Store, merchant_id: &str) -> Accepted {
    store.publish(vec![event(merchant_id)], None).await.expect("to be accepted").remove(0)
}

pub async fn register(store: &Store, merchant_id: &str) -> Webhook {
    let settings =
        Settings { url: "https://shop.example/".into(), events: vec!["*".into()], ..Settings::new("sbtcpay") };
    store.create_webhook::<StoreError>(merchant_id, settings, |_| Ok(())).await.expect("a webhook")
}

/// The merchants of all stored events, newest first.
pub async fn merchants_of_events(store: &Store) -> Vec<String> {
    let events = store.events(&Scope::All, &EventFilter::default(), Paging::first(100)).await.expect("events").data;
    events.iter().map(|event| event.content.merchant_id.to_string()).collect()
}
