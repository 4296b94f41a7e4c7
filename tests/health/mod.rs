//! Failing webhooks, outages, alerts and mail.

mod alerts;
mod failing;
mod mail;
mod outages;
