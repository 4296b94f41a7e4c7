//! The test event's form, and the outcome of the one just sent.

use payhook_shared::delivery::Delivery;
use payhook_shared::provider::Recipient;
use payhook_shared::webhook::Webhook;

use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::code;
use crate::ops::Action;
use crate::ops::events::{self, event_types};
use crate::ops::history::deliveries;
use crate::ops::webhooks::actions::{self, TestInput};
use crate::problem::{Result, if_found};

const MOST_CHOICES: usize = 100;

/// Larger examples would make every refresh of the page heavy.
const EXAMPLE_BYTES: usize = 8 << 10;

pub struct Test {
    pub event_type: String,
    pub data: String,
    pub may_choose_data: bool,
    pub is_signed: bool,
    /// The known types that the webhook takes, with their examples.
    pub choices: Vec<(String, Option<String>)>,
    pub delivery: Option<Delivery>,
}

impl Test {
    /// The form holds what was just refused, or else what was just sent, or else a sample that the webhook takes.
    pub async fn of(visit: &Visit, webhook: &Webhook) -> Result<Test> {
        let Visit { app, caller, query, form, .. } = visit;
        let delivery = if_found(deliveries::find(app, caller, Action::Read, query.text("test")).await)?;
        let delivery = delivery.filter(|delivery| delivery.webhook_id == webhook.id);
        let choices = choices(visit, webhook).await?;
        let content = match &delivery {
            Some(delivery) => events::of_delivery(app, caller, delivery)
                .await?
                .map(|event| event.content)
                .filter(|content| !content.erased),
            // There is none on a node that lacks the provider.
            None => actions::test_content(app, caller, webhook, &TestInput::default()).await.ok(),
        };
        let (mut event_type, data) =
            content.map(|content| (content.event_type.to_string(), content.data)).unwrap_or_default();
        if delivery.is_none() && !actions::takes(webhook, &event_type) {
            let made_up = webhook.settings.events.first().map(|pattern| pattern.replace('*', "test"));
            event_type = choices.first().map(|(name, _)| name.clone()).or(made_up).unwrap_or(event_type);
        }
        let may_choose_data = actions::may_choose_data(app, caller, webhook, &event_type, &data);
        let to = Recipient { url: &webhook.settings.url, values: &webhook.settings.secrets.values };
        let provider = app.providers().get(&webhook.settings.provider);
        let is_signed = provider.is_none_or(|provider| provider.signs_test(&event_type, &data, to));
        let data = if form.is("do", "test") { form.text("data").to_owned() } else { code::editable_json(&data) };
        Ok(Test {
            event_type: form.owned("type").unwrap_or(event_type),
            data,
            may_choose_data,
            is_signed,
            choices,
            delivery,
        })
    }
}

async fn choices(visit: &Visit, webhook: &Webhook) -> Result<Vec<(String, Option<String>)>> {
    let known = event_types::known(&visit.app, &visit.caller, Some(&webhook.merchant_id)).await?;
    let catalogue = event_types::current(&visit.app, &visit.caller).await?;
    let taken = known.types.into_iter().filter(|(name, _)| actions::takes(webhook, name)).take(MOST_CHOICES);
    let with_example = |(name, _): (String, String)| {
        let example = catalogue.iter().find(|known| known.name == name).and_then(|known| known.definition.sample());
        (name, example.filter(|example| example.len() <= EXAMPLE_BYTES).map(|example| code::editable_json(&example)))
    };
    Ok(taken.map(with_example).collect())
}
