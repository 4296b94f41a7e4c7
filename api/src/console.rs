//! The operations as the command line calls them.

use payhook_shared::audit::Actor;
use payhook_shared::page::{Page, Paging};
use payhook_shared::store::Store;

use crate::body;
use crate::ops::webhooks::transfer::{self, Fields, Import, Imported};
use crate::ops::{App, Caller, Config};
use crate::problem::Result;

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
        match async { self.import.add(&self.app, &self.caller, body::parse(json)?, dry_run).await }.await {
            Err(problem) if problem.status >= 500 => Err(problem),
            result => Ok(result.map_err(|problem| problem.detail.replacen("the body", "the line", 1))),
        }
    }

    pub async fn export(&self, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Fields>> {
        transfer::export(&self.app, &self.caller, merchant_id, paging).await
    }
}
