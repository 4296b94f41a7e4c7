//! What is sent when, and by whom.

mod bounds;
mod clocks;
mod leases;
mod order_of_acceptance;
mod ordering;
mod pace;
mod pausing;
mod poison;
mod races;
mod retries;
mod scheduling;
mod shutdown;
mod test_data;
