//! What a list of events or deliveries is narrowed to.

use super::delivery::DeliveryStatus;
use crate::base::time::Period;

#[derive(Debug, Clone, Default)]
pub struct EventFilter {
    pub id: Option<String>,
    pub event_type: Option<String>,
    pub livemode: Option<bool>,
    pub period: Period,
}

#[derive(Debug, Clone, Default)]
pub struct DeliveryFilter {
    pub webhook_number: Option<i64>,
    pub status: Option<DeliveryStatus>,
    pub event: EventFilter,
}
