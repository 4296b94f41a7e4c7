//! API versions, which an admin writes.

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::script::ApiVersion;

use super::access::visit::Visit;
use super::parts::response::{mendable, page};
use super::parts::{assets, format};
use crate::ops::Action;
use crate::ops::api_versions::{self, ApiVersionInput};
use crate::problem::{Problem, Result};

#[derive(Template)]
#[template(path = "api_versions.html")]
struct VersionsPage<'a> {
    visit: &'a Visit,
    versions: Vec<ApiVersion>,
    problem: Option<&'a Problem>,
}

impl VersionsPage<'_> {
    /// A field of the form: as it was just typed, or else of the version that is being edited.
    fn typed(&self, field: &str) -> &str {
        match (self.versions.iter().find(|version| self.visit.query.is("edit", &version.name)), field) {
            _ if self.problem.is_some() => self.visit.form.text(field),
            (Some(version), "name") => &version.name,
            (Some(version), "description") => &version.description,
            (Some(version), _) => &version.script,
            (None, "script") => "function transform(event) {\n  return event.data;\n}",
            (None, _) => "",
        }
    }
}

async fn render(visit: &Visit, problem: Option<&Problem>) -> Result<HttpResponse> {
    visit.caller.require(Action::Oversee)?;
    page(&VersionsPage { visit, versions: api_versions::list(&visit.app, &visit.caller).await?, problem }, problem)
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    render(&visit, None).await
}

pub async fn act(visit: Visit) -> Result<HttpResponse> {
    let Visit { app, caller, form, .. } = &visit;
    let input = ApiVersionInput { description: form.owned("description"), script: form.text("script").to_owned() };
    let done = match form.is("do", "delete") {
        true => api_versions::remove(app, caller, form.text("name")).await,
        false => api_versions::put(app, caller, form.text("name"), input).await.map(drop),
    };
    match mendable(done)? {
        Ok(()) => Ok(visit.finish("/api-versions", "saved")),
        Err(problem) => render(&visit, Some(&problem)).await,
    }
}
