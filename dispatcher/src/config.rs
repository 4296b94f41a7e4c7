//! A dispatcher's settings.

use std::time::Duration;

use payhook_shared::health::HealthPolicy;

#[derive(Debug, Clone, Copy)]
pub struct Config {
    pub lease: Duration,
    pub max_in_flight: usize,
    pub health: HealthPolicy,
}
