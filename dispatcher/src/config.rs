//! A dispatcher's settings.

use std::time::Duration;

use payhook_shared::health::HealthPolicy;
use payhook_shared::provider::Provider;
use payhook_shared::webhook::Settings;

#[derive(Debug, Clone, Copy)]
pub struct Config {
    pub lease: Duration,
    pub max_in_flight: usize,
    pub health: HealthPolicy,
    pub merchant_scripts: bool,
    /// Whether there is a `--client-certificate`.
    pub shares_certificate: bool,
    pub max_response_bytes: usize,
}

impl Config {
    /// Why the webhook may have no transformation, if so. A script chooses the data, so whatever vouches for its
    /// request must be worth nothing at another merchant's receiver.
    pub fn script_refusal(&self, settings: &Settings, provider: &Provider) -> Option<&'static str> {
        if !self.merchant_scripts {
            Some("needs the operator to turn on --merchant-scripts")
        } else if !provider.vouches_for_one_webhook() {
            Some("needs a provider that signs with nothing but the webhook's own secret")
        } else {
            let shares =
                self.shares_certificate && settings.secrets.client_certificate.is_none() && !settings.is_pulled();
            shares.then_some(
                "needs a `clientCertificate` of the webhook's own, as the operator's is shared by all merchants",
            )
        }
    }
}
