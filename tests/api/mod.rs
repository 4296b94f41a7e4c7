//! What holds for every route of the REST API.

mod as_people_send_it;
mod bad_input;
mod costly_input;
mod limits;
pub mod openapi;
