//! Trying a webhook's filter on the merchant's recent events and the catalogue's examples.

use std::sync::Arc;

use payhook_shared::filter::Filter;
use payhook_shared::webhook::{Settings, subscribes};

use crate::ops::events::event_types;
use crate::ops::events::{self, EventParams};
use crate::ops::{App, Caller};
use crate::problem::Result;

const MOST_TRIED: u32 = 50;

pub struct Trial {
    matches_any: bool,
    /// What it matches, as a sentence.
    pub outcome: String,
}

/// `None` with no filter, or nothing to try it on.
pub async fn run(app: &App, caller: &Caller, merchant_id: &str, settings: &Settings) -> Result<Option<Trial>> {
    let Some(Ok(filter)) = settings.filter.as_deref().map(Filter::parse) else { return Ok(None) };
    let takes = |name: &str| settings.events.iter().any(|pattern| subscribes(pattern, name));
    let wanted =
        EventParams { merchant_id: Some(merchant_id.to_owned()), limit: Some(MOST_TRIED), ..Default::default() };
    let recent = events::list(app, caller, wanted).await?.data.into_iter().map(|event| event.content);
    let recent = recent.filter(|content| !content.erased && takes(&content.event_type)).map(|content| content.data);
    let types = event_types::current(app, caller).await?;
    let examples = types.iter().filter(|known| takes(&known.name)).filter_map(|known| known.definition.sample());
    let samples: [(&str, Vec<Arc<str>>); 2] = [
        ("recent events", recent.collect()),
        ("examples", examples.take(MOST_TRIED as usize).map(Arc::from).collect()),
    ];
    let bytes = samples.iter().flat_map(|(_, all)| all).map(|data| data.len()).sum();
    let count = move || {
        let tried = samples.iter().filter(|(_, all)| !all.is_empty());
        let counts = Vec::from_iter(
            tried.map(|(kind, all)| (all.iter().filter(|data| filter.matches(data)).count(), all.len(), kind)),
        );
        let parts = Vec::from_iter(counts.iter().map(|(matched, all, kind)| format!("{matched} of {all} {kind}")));
        let outcome = format!("The filter matches {}.", parts.join(" and "));
        (!counts.is_empty()).then(|| Trial { matches_any: counts.iter().any(|(matched, ..)| *matched > 0), outcome })
    };
    caller.compute(app, bytes, count).await
}

pub(super) async fn warning(
    app: &App,
    caller: &Caller,
    merchant_id: &str,
    settings: &Settings,
) -> Result<Option<String>> {
    let advice = "Its paths start inside the event's data, without what a request's body wraps around that.";
    let trial = run(app, caller, merchant_id, settings).await?;
    Ok(trial.filter(|trial| !trial.matches_any).map(|trial| format!("{} {advice}", trial.outcome)))
}
