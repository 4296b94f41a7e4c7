//! Writing a webhook's transformation, beside the request that it makes.

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::webhook::Webhook;

use crate::dashboard::access::visit::Visit;
use crate::dashboard::history::advice;
use crate::dashboard::parts::code::{self, Code};
use crate::dashboard::parts::fields::Fields;
use crate::dashboard::parts::response::{mendable, page};
use crate::dashboard::parts::{assets, format};
use crate::ops::Action;
use crate::ops::webhooks::actions::{self, TestInput};
use crate::ops::webhooks::preview::{self, Preview, PreviewInput};
use crate::ops::webhooks::{self, WebhookInput};
use crate::problem::{Problem, Result};

const START: &str =
    "function handler(webhook) {\n  // Change webhook.payload, or set webhook.cancel = true.\n  return webhook;\n}";

#[derive(Template)]
#[template(path = "transformation.html")]
struct TransformationPage<'a> {
    visit: &'a Visit,
    webhook: &'a Webhook,
    values: &'a Fields,
    preview: Result<Preview>,
    problem: Option<&'a Problem>,
}

async fn render(visit: &Visit, webhook: &Webhook, values: &Fields, problem: Option<&Problem>) -> Result<HttpResponse> {
    let preview = async {
        let (event_type, transformation) = (values.owned("type"), Some(values.owned("transformation")));
        let input = PreviewInput { event_type, data: values.json("data")?, transformation, api_version: None };
        preview::run(&visit.app, &visit.caller, &webhook.id.to_string(), input).await
    };
    page(&TransformationPage { visit, webhook, values, preview: mendable(preview.await)?, problem }, problem)
}

pub async fn show(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let webhook = webhooks::find(&visit.app, &visit.caller, Action::Manage, &id).await?;
    let sample = actions::test_content(&visit.app, &visit.caller, &webhook, &TestInput::default()).await?;
    let values = [
        ("transformation", webhook.settings.transformation.as_deref().unwrap_or(START).to_owned()),
        ("type", sample.event_type.to_string()),
        ("data", code::editable_json(&sample.data)),
    ];
    render(&visit, &webhook, &values.into_iter().collect(), None).await
}

pub async fn act(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let Visit { app, caller, form, .. } = &visit;
    let webhook = webhooks::find(app, caller, Action::Manage, &id).await?;
    let transformation = match form.text("do") {
        "save" => form.owned("transformation"),
        "remove" => None,
        _ => return render(&visit, &webhook, form, None).await,
    };
    let input = WebhookInput { transformation: Some(transformation), ..WebhookInput::default() };
    match mendable(webhooks::update(app, caller, &id, input).await)? {
        Ok(_) => Ok(visit.finish(&format!("/webhooks/{}", webhook.id), "saved")),
        Err(problem) => render(&visit, &webhook, form, Some(&problem)).await,
    }
}
