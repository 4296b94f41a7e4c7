//! Which well-known way of checking a signature fits a provider. It is found by signing a sample and looking at the
//! result, so an operator's file gets one too, and never a wrong one.

use aws_lc_rs::hmac::{self, Algorithm};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use secrecy::ExposeSecret;
use uuid::Uuid;

use super::definition::Provider;
use super::message::Message;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Recipe {
    /// A header holds a prefix and an HMAC of the body, keyed with the secret's text.
    OfBody {
        header: String,
        prefix: String,
        algorithm: &'static str,
        is_base64: bool,
    },
    /// Standard Webhooks, in headers whose names begin with `family`.
    StandardWebhooks {
        family: &'static str,
    },
    /// A header holds `t=TIME,v1=HMAC`, of the time and the body.
    Timestamped {
        header: String,
    },
    QbitPay {
        is_hmac: bool,
    },
    CPay,
    Qiwi,
}

const ALGORITHMS: [(&str, &Algorithm); 3] =
    [("sha256", &hmac::HMAC_SHA256), ("sha512", &hmac::HMAC_SHA512), ("sha1", &hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY)];

fn mac(algorithm: &Algorithm, key: &[u8], text: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(*algorithm, key), text.as_bytes())
}

impl Provider {
    pub fn recipe(&self) -> Option<Recipe> {
        match self.name() {
            name @ ("qbitpay" | "qbitpay-hmac") => Some(Recipe::QbitPay { is_hmac: name != "qbitpay" }),
            "cpay" => Some(Recipe::CPay),
            "qiwi" => Some(Recipe::Qiwi),
            _ => self.probe(7).filter(|found| self.probe(8).as_ref() == Some(found)),
        }
    }

    /// A recipe that comes out the same for two seeds has no time or id in its prefix.
    fn probe(&self, seed: u8) -> Option<Recipe> {
        let (secret, id, seconds) =
            (self.secret_from([seed; 32]), Uuid::from_bytes([seed; 16]), 200_000_000 * i64::from(seed));
        let (secret, event_id) = (secret.expose_secret(), format!("event-{seed}"));
        let message = Message {
            merchant_id: &event_id,
            event_id: &event_id,
            event_type: "sample",
            created_ms: seconds * 1000 - 5000,
            livemode: true,
            data: r#"{"id":"1"}"#,
            test: false,
            webhook_id: id,
            delivery_id: id,
            failed_attempts: 0,
            now_ms: seconds * 1000,
            api_version: None,
            on_behalf_of: None,
            ordering_key: None,
        };
        let request = self.render(&message, &self.signing_key(secret).ok()?, None).ok()?;
        let headers =
            || request.headers.iter().filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?)));
        let has = |name: &str, value: &str| headers().any(|header| header.0 == name && header.1 == value);
        if let Some(key) = secret.strip_prefix("whsec_").and_then(|key| STANDARD.decode(key).ok()) {
            let signature =
                STANDARD.encode(mac(&hmac::HMAC_SHA256, &key, &format!("{event_id}.{seconds}.{}", request.body)));
            let parts = [
                ("signature", format!("v1,{signature}")),
                ("id", event_id.clone()),
                ("timestamp", seconds.to_string()),
            ];
            let fits = |family: &&str| parts.iter().all(|(part, value)| has(&format!("{family}-{part}"), value));
            if let Some(family) = ["svix", "webhook"].into_iter().find(fits) {
                return Some(Recipe::StandardWebhooks { family });
            }
        }
        let stamped = hex::encode(mac(&hmac::HMAC_SHA256, secret.as_bytes(), &format!("{seconds}.{}", request.body)));
        if let Some((header, _)) = headers().find(|(_, value)| *value == format!("t={seconds},v1={stamped}")) {
            return Some(Recipe::Timestamped { header });
        }
        // With room for several, the header would hold more than one during a rotation.
        let mut algorithms = ALGORITHMS.into_iter().filter(|_| !self.has_room_for_signatures());
        algorithms.find_map(|(algorithm, function)| {
            let tag = mac(function, secret.as_bytes(), &request.body);
            [(false, hex::encode(tag)), (true, STANDARD.encode(tag))].into_iter().find_map(|(is_base64, digest)| {
                let is_plain =
                    |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b" =,:-_".contains(&byte));
                headers().find_map(|(header, value)| {
                    let prefix = value.strip_suffix(&digest).filter(|prefix| is_plain(prefix) && is_plain(&header))?;
                    Some(Recipe::OfBody { prefix: prefix.to_owned(), header, algorithm, is_base64 })
                })
            })
        })
    }
}
