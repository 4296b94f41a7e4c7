//! Failing webhooks, outages, alerts and mail.

pub mod mail;
pub mod outages;
