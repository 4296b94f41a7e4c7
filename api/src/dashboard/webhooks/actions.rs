//! The buttons on a webhook's page. They post to the page itself, which shows a refusal beside what was typed.

use actix_web::HttpResponse;
use actix_web::web::Path;
use payhook_shared::webhook::WebhookStatus;

use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::response::{mendable, redirect};
use crate::ops::Action;
use crate::ops::webhooks::actions::{self, TestInput};
use crate::ops::webhooks::secret::{self, Rotation};
use crate::ops::webhooks::{self, WebhookInput};
use crate::problem::{Problem, Result};

pub async fn act(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    match mendable(perform(&visit, &id).await)? {
        Ok(response) => Ok(response),
        Err(problem) => super::render(&visit, &id, Some(&problem)).await,
    }
}

pub async fn perform(visit: &Visit, id: &str) -> Result<HttpResponse> {
    let Visit { app, caller, form, .. } = visit;
    let webhook = webhooks::find(app, caller, Action::Resend, id).await?;
    let back = |query: &[(&str, &str)]| redirect(&visit.to_with(&format!("/webhooks/{}", webhook.id), query));
    let set_status = async |status, done| {
        let input = WebhookInput { status: Some(Some(status)), ..WebhookInput::default() };
        webhooks::update(app, caller, id, input).await.map(|_| back(&[("done", done)]))
    };
    match form.text("do") {
        "subscribe" => {
            let (webhook, tag) = webhooks::find_tagged(app, caller, Action::Manage, id).await?;
            let added = form.owned("type").filter(|name| !actions::takes(&webhook, name));
            let events = Some(Some(webhook.settings.events.into_iter().chain(added).collect()));
            let input = WebhookInput { events, ..WebhookInput::default() };
            webhooks::update_if(app, caller, id, input, |now| now == tag).await.map(|_| back(&[("done", "subscribed")]))
        }
        "pause" => set_status(WebhookStatus::Paused, "paused").await,
        "resume" => set_status(WebhookStatus::Active, "resumed").await,
        "delete" => webhooks::remove(app, caller, id).await.map(|()| visit.finish("/webhooks", "deleted")),
        "rotate" => {
            let rotation = Rotation { secret: form.owned("secret"), overlap_seconds: form.whole("overlapSeconds")? };
            secret::rotate(app, caller, id, rotation).await.map(|_| back(&[("done", "rotated"), ("secret", "shown")]))
        }
        "test" => {
            let data = form.json("data")?;
            let input = TestInput { event_type: form.owned("type"), data: data.as_deref() };
            let content = actions::test_content(app, caller, &webhook, &input).await?;
            let delivery = actions::test(app, caller, &webhook, content, true).await?;
            let page = visit.to_filtered(&format!("/webhooks/{}", webhook.id), "test", &delivery.id);
            Ok(redirect(&format!("{page}#test-outcome")))
        }
        _ => Err(Problem::invalid("do", "is not something that this page does")),
    }
}
