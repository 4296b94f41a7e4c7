//! Why a webhook did not get an event.

use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::base::json::Node;
use crate::base::named::named_enum;
use crate::domain::access::mode::Mode;
use crate::domain::events::event::Content;
use crate::domain::webhooks::channel;
use crate::domain::webhooks::filter::Filter;
use crate::domain::webhooks::webhook::{self, Settings, WebhookStatus};

named_enum! {
    /// Of several, the first in this order.
    SkipReason {
        CreatedLater = "createdLater",
        Disabled = "disabled",
        Mode = "mode",
        Type = "type",
        Channel = "channel",
        Filter = "filter",
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Routing {
    pub webhook_id: Uuid,
    /// Also one that a replay made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delivery_id: Option<Uuid>,
    /// By the webhook's settings when the event was accepted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<SkipReason>,
}

/// The settings that decide which events a webhook takes.
#[derive(PartialEq)]
pub(crate) struct Subscription {
    pub disabled: bool,
    pub mode: Mode,
    pub events: Vec<String>,
    pub channels: Vec<String>,
    pub filter: Option<String>,
}

impl Subscription {
    pub fn of(settings: &Settings) -> Subscription {
        let (events, filter) = (settings.events.clone(), settings.filter.clone());
        Subscription {
            disabled: settings.status == WebhookStatus::Disabled,
            mode: settings.mode,
            events,
            filter,
            channels: settings.channels.clone(),
        }
    }

    /// Why it does not take the event, if so.
    pub fn refusal(&self, content: &Content, data: &Node<'_>) -> Option<SkipReason> {
        let fails =
            |filter: &str| content.erased || Filter::parse(filter).is_ok_and(|filter| !filter.matches_node(data));
        if self.disabled {
            Some(SkipReason::Disabled)
        } else if !self.mode.admits(content.livemode) {
            Some(SkipReason::Mode)
        } else if !self.events.iter().any(|pattern| webhook::subscribes(pattern, &content.event_type)) {
            Some(SkipReason::Type)
        } else if !channel::hears(&self.channels, &content.channels) {
            Some(SkipReason::Channel)
        } else {
            self.filter.as_deref().is_some_and(fails).then_some(SkipReason::Filter)
        }
    }

    /// Why an event that it had no delivery for was left out.
    pub fn reason(&self, content: &Content, data: &Node<'_>) -> SkipReason {
        // If nothing explains it: format 1 kept no earlier settings, and this is the one that comes and goes.
        self.refusal(content, data).unwrap_or(SkipReason::Disabled)
    }
}
