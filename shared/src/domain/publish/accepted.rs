//! The answer to a publish.

use crate::base::trace::TraceParent;
use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::base::time::Time;
use crate::domain::events::event::Event;

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Accepted {
    #[schema(value_type = String)]
    pub id: Arc<str>,
    #[schema(value_type = String)]
    pub merchant_id: Arc<str>,
    #[serde(rename = "type")]
    #[schema(value_type = String)]
    pub event_type: Arc<str>,
    pub created_at: Time,
    /// One for each webhook that takes the event.
    pub deliveries: Vec<DeliveryRef>,
    /// It had been accepted before, and this is the first answer.
    #[serde(skip)]
    pub repeated: bool,
    #[serde(skip)]
    pub uid: Uuid,
    #[serde(skip)]
    pub trace: Option<TraceParent>,
}

#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeliveryRef {
    pub id: Uuid,
    pub webhook_id: Uuid,
    /// The webhook is the merchant's parent's.
    #[serde(skip)]
    pub to_parent: bool,
}

impl Accepted {
    pub(crate) fn new(event: &Event, deliveries: Vec<DeliveryRef>) -> Accepted {
        let (merchant_id, event_type) = (event.content.merchant_id.clone(), event.content.event_type.clone());
        Accepted {
            id: event.id.clone(),
            merchant_id,
            event_type,
            created_at: event.created_at(),
            deliveries,
            repeated: false,
            uid: event.uid,
            trace: event.content.trace,
        }
    }
}
