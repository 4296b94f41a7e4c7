//! The REST API, one file for each resource.

mod access;
mod as_people_send_it;
mod bad_input;
mod costly_input;
mod events;
mod keys;
mod limits;
mod lists;
mod openapi;
mod secrecy;
mod webhooks;
