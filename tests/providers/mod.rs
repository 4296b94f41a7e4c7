//! Each provider's protocol, through the real program.

mod answers;
mod callback_url;
mod commands;
mod files;
mod methods;
mod moving_in;
mod qbitpay_route;
mod qiwi_routes;
mod schedules;

use payhook_shared::provider::{Providers, Verification};

use crate::support::*;

/// With `sqs`, which needs values, and has its tests in `sources`.
const BUILT_IN: usize = PROVIDERS.len() + 1;

pub const PROVIDERS: [&str; 11] = [
    "sbtcpay",
    "sbtcpay-bare",
    "qbitpay",
    "qbitpay-hmac",
    "qiwi",
    "cpay",
    "bidali",
    "standard",
    "stripe",
    "github",
    "svix",
];

/// Data that every provider can sign.
pub fn payment() -> Value {
    json!({"txnId": "7", "type": "IN", "account": "+79161112233", "sum": {"amount": 1.5, "currency": 643}})
}

pub fn with_examples(site: &mut Site) -> &mut Site {
    site.set("providers-dir", repository_path("examples/providers").display())
}

/// Satisfies every built-in provider.
pub fn willing_receiver() -> Receiver {
    Receiver::scripted(|_| Answer::status(200).body("success"))
}

/// Tells which secret signed. That the signatures are right is for the vectors and `interop` to show.
pub fn is_signed_with(request: &Received, provider: &str, secret: &str) -> bool {
    let providers = Providers::load(None).unwrap();
    let provider = providers.get(provider).unwrap();
    let verification = provider.verify(&request.headers, request.text(), &provider.signing_key(secret).unwrap());
    matches!(verification.unwrap(), Verification::Signed { holds: true, .. })
}
