//! The harness. A test gets a [`Site`] (a folder and an empty database), starts payhook on it, and watches a
//! [`Receiver`]:
//!
//! ```ignore
//! use crate::support::*;
//!
//! #[apply(on_both_databases)]
//! async fn an_event_arrives(site: Site) {
//!     let (server, receiver) = (site.serve().await, Receiver::answering(200));
//!     server.api.create_webhook(json!({"url": receiver.url()})).await;
//!     let event = server.api.publish(json!({"data": {"amount": 5}})).await;
//!     assert_eq!(receiver.wait_for(1).await[0].event_id(), event.id());
//! }
//! ```
//!
//! A test that the database has no bearing on is a plain `#[tokio::test]` with `Site::sqlite()`.

#![allow(dead_code, unused_imports)]

mod api;
mod churn;
mod clock;
mod dispatchers;
mod helper;
mod janitor;
mod net;
mod postgres;
mod process;
mod programs;
mod receiver;
mod site;
mod sql;
mod steps;
mod tls;
mod wait;

pub use std::time::Duration;

pub use api::{Api, Fields, MERCHANT, Reply, ids, merged, sorted};
pub use churn::add_deleted_webhooks;
pub use clock::{Clock, days, minutes, rfc3339, seconds};
pub use helper::{Helper, needs_python_program, start_moto};
pub use janitor::Janitor;
pub use macro_rules_attribute::apply;
pub use net::{Listener, unused_port};
pub use nix::sys::signal::Signal;
pub use postgres::{Postgres, command_in, server_programs, unprivileged_user};
pub use process::{Finished, Launch, Process, binary, peak_memory_mib};
pub use programs::{needs_program, repository_path, skip};
pub use receiver::{Answer, Gate, Received, Receiver};
pub use serde_json::{Value, json};
pub use site::{ADMIN_KEY, Cluster, MASTER_KEY, Site};
pub use sql::Sql;
pub use steps::{LONG_AGO, OTHER_MASTER_KEY, act, free_jobs, hold_jobs, wait_for_rows, waiting_for, with_data_folder};
pub use tls::{Authority, Identity};
pub use wait::{PATIENCE, eventually, eventually_within, outlast_a_second};

/// Makes `async fn name(site: Site)` into the tests `name::sqlite` and `name::postgres`.
macro_rules! on_both_databases {
    ($(#[doc = $doc:literal])* async fn $name:ident $parameters:tt $body:block) => {
        $(#[doc = $doc])*
        async fn $name $parameters $body

        mod $name {
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn sqlite() {
                super::$name($crate::support::Site::sqlite()).await;
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn postgres() {
                if let Some(site) = $crate::support::Site::postgres() {
                    super::$name(site).await;
                }
            }
        }
    };
}
pub(crate) use on_both_databases;
