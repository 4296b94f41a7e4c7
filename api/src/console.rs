//! The operations as the command line calls them.

use payhook_shared::audit::Actor;
use payhook_shared::page::{Page, Paging};
use payhook_shared::store::Store;
use serde_json::Value;

use crate::compat::svix::applications::{self, ApplicationIn};
use crate::compat::svix::endpoints::EndpointIn;
use crate::compat::svix::event_types::EventTypeIn;
use crate::ops::events::event_types;
use crate::ops::webhooks::export::{self, Fields};
use crate::ops::webhooks::import::{Import, ImportMode, Imported};
use crate::ops::{Action, App, Caller, Config, merchants};
use crate::problem::{Problem, Result, if_found};
use crate::request::body;

pub struct Console {
    app: App,
    caller: Caller,
    import: Import,
}

impl Console {
    pub fn new(store: Store, config: Config, actor: Actor) -> Console {
        let app = App::new(store, config);
        Console { caller: Caller::operator(app.hash(""), actor), app, import: Import::default() }
    }

    /// Registers the webhook that this JSON describes, unless its merchant has it. The inner error is the row's own.
    pub async fn import(&mut self, json: &str, dry_run: bool) -> Result<Result<Imported, String>> {
        let outcome = self.import_all(&[json], ImportMode { dry_run, update: false }).await?.pop();
        outcome.ok_or_else(Problem::unavailable)
    }

    /// As `import`, for many at once, with an outcome for each.
    pub async fn import_all(&mut self, rows: &[&str], mode: ImportMode) -> Result<Vec<Result<Imported, String>>> {
        let inputs = rows.iter().map(|json| body::parse(json)).collect();
        self.import.add_all(&self.app, &self.caller, inputs, mode).await?.into_iter().map(of_row).collect()
    }

    /// As `import`, for an application as Svix's API shows it.
    pub async fn import_application(&self, id: &str, json: &str, dry_run: bool) -> Result<Result<Imported, String>> {
        let Console { app, caller, .. } = self;
        let import = async {
            let input = ApplicationIn { throttle_rate: None, rate_limit: None, ..body::parse(json)? };
            let is_new = match dry_run {
                true => merchants::find_named(app, caller, Action::Administer, id).await?.is_none(),
                false => match applications::get_or_make(app, caller, Some(id), input).await? {
                    (merchant, _) if merchant.id != id => {
                        return Err(Problem::conflict(format!("the merchant `{}` has its uid", merchant.id)));
                    }
                    (_, is_new) => is_new,
                },
            };
            Ok(if is_new { Imported::New(Vec::new()) } else { Imported::Present })
        };
        of_row(import.await)
    }

    /// As `import`, for an endpoint as Svix's API shows it, with its `secret` and `headers`.
    pub async fn import_endpoint(
        &mut self,
        merchant_id: &str,
        json: &str,
        dry_run: bool,
    ) -> Result<Result<Imported, String>> {
        self.import_endpoint_as(merchant_id, json, ImportMode { dry_run, update: false }).await
    }

    pub async fn import_endpoint_as(
        &mut self,
        merchant_id: &str,
        json: &str,
        mode: ImportMode,
    ) -> Result<Result<Imported, String>> {
        // Svix's API hides some, which may have been set by hand since.
        self.import.keeps_other_headers = true;
        let import = async {
            let mut input = body::parse::<EndpointIn>(json)?.into_new(merchant_id)?;
            // Another payhook says which protocol the receiver expects.
            let own: Value = body::parse(json)?;
            if let Some(provider) = own["provider"].as_str() {
                (input.provider, input.secret) =
                    (Some(Some(provider.to_owned())), Some(own["secret"].as_str().map(str::to_owned)));
            }
            self.import
                .add_all(&self.app, &self.caller, vec![Ok(input)], mode)
                .await?
                .pop()
                .ok_or_else(Problem::unavailable)?
        };
        of_row(import.await)
    }

    /// As `import`, for an event type as Svix's API shows it.
    pub async fn import_event_type(&self, json: &str, dry_run: bool) -> Result<Result<Imported, String>> {
        let import = async {
            let input: EventTypeIn = body::parse(json)?;
            let (name, definition) = (input.name.clone().unwrap_or_default(), input.whole()?);
            definition.check()?;
            if if_found(event_types::find(&self.app, &self.caller, &name).await)?.is_some() {
                return Ok(Imported::Present);
            } else if !dry_run {
                event_types::put(&self.app, &self.caller, &name, |_| Ok(definition)).await?;
            }
            Ok(Imported::New(Vec::new()))
        };
        of_row(import.await)
    }

    pub async fn export(&self, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Fields>> {
        export::page(&self.app, &self.caller, merchant_id, paging).await
    }
}

fn of_row(result: Result<Imported>) -> Result<Result<Imported, String>> {
    match result {
        Err(problem) if problem.status >= 500 => Err(problem),
        result => Ok(result.map_err(|problem| problem.detail.replacen("the body", "the line", 1))),
    }
}
