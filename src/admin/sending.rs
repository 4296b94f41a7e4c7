//! `payhook pause` and `payhook resume`.

use anyhow::Result;
use payhook_shared::provider::Providers;

use super::with_store;
use crate::output::print;
use crate::settings::DatabaseSettings;

pub async fn set_paused(settings: &DatabaseSettings, paused: bool) -> Result<()> {
    let changed =
        with_store(settings, Providers::load(None)?, async |store| Ok(store.pause_sending(paused).await?)).await?;
    print(match (paused, changed) {
        (true, true) => {
            "Paused. Every dispatcher stops within a second; events are still accepted. `payhook resume` ends it.\n"
        }
        (true, false) => "Sending was paused already.\n",
        (false, true) => "Resumed. What was held is on its way.\n",
        (false, false) => "Sending was not paused.\n",
    })
}
