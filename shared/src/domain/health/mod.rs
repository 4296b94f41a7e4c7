//! Failing webhooks, outages, alerts and mail.

pub mod alerts;
pub mod failing;
pub mod mail;
pub mod outage;
