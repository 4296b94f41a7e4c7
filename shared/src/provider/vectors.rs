//! Runs a file's own test event, and its vectors.

use secrecy::ExposeSecret;

use super::definition::Provider;
use super::error::{Failure, Fault, Unsendable};
use super::facts::SAMPLE;
use super::file::Vector;
use super::key_pair::read_public_key;
use super::message::{Message, Recipient};
use super::secret::SigningKey;
use super::signing::{Algorithm, Keys};

const SAMPLE_URL: &str = "https://example.com/hook";

/// Also reads as Base64, as hex, and as an AES key.
const SAMPLE_VALUE: &str = "0123456789abcdef0123456789abcdef";

impl Provider {
    /// Whether the default test event can be sent to a webhook with this URL, these values and this secret.
    pub fn try_out(&self, to: Recipient<'_>, secret: &SigningKey) -> Result<(), Unsendable> {
        self.rehearse_test(to, secret).map_err(|failure| self.explain(failure))
    }

    fn rehearse_test(&self, to: Recipient<'_>, secret: &SigningKey) -> Result<(), Failure> {
        let (event_type, data) = self.test_event();
        self.rehearse(&Message { event_type, data, test: true, ..SAMPLE }, to, secret).map(drop)
    }

    /// `given`, and a made-up one for each other value that a webhook must have.
    pub fn sample_values(&self, given: impl IntoIterator<Item = (String, String)>) -> Vec<(String, String)> {
        let needed = self.values().filter(|(_, rule)| rule.default.is_none());
        given.into_iter().chain(needed.map(|(name, _)| (name.to_owned(), SAMPLE_VALUE.to_owned()))).collect()
    }

    /// A file must be able to sign its own test event with a secret that it generates.
    pub(super) fn check_samples(&self) -> Result<(), Fault> {
        let fault = |key: &str, cause: String| Fault::new(key, format!("cannot work: {cause}"));
        let secret = self.signing_key(self.generate_secret().expose_secret());
        let secret = secret.map_err(|error| fault("secret.prefix", error.to_string()))?;
        let to = Recipient { url: SAMPLE_URL, values: &self.sample_values([]) };
        self.rehearse_test(to, &secret).map_err(|failure| match &failure {
            Failure::Function { key, .. } => {
                Fault::new(&key.clone(), format!("cannot work for the test event: {}", self.explain(failure)))
            }
            _ => fault("test.data", self.explain(failure).to_string()),
        })
    }

    /// For each of the file's vectors, what differs from it, if anything does.
    pub fn run_vectors(&self) -> Vec<Result<(), String>> {
        self.protocol.vectors.iter().map(|vector| self.run_vector(vector)).collect()
    }

    fn run_vector(&self, vector: &Vector) -> Result<(), String> {
        let secret = vector.secret.clone().map_or_else(|| self.generate_secret(), Into::into);
        let secret = self.signing_key(secret.expose_secret()).map_err(|error| error.to_string())?;
        let now_ms = vector.now_ms.unwrap_or(SAMPLE.now_ms);
        let message = Message {
            event_id: vector.id.as_deref().unwrap_or("evt_1"),
            event_type: vector.event_type.as_deref().unwrap_or(self.test_event().0),
            data: vector.data.as_ref().map_or(self.test_event().1, |data| &data.0),
            delivery_id: vector.delivery_id.unwrap_or_default(),
            created_ms: now_ms,
            now_ms,
            ..SAMPLE
        };
        let values = self.sample_values(vector.values.clone());
        let to = Recipient { url: vector.url.as_deref().unwrap_or(SAMPLE_URL), values: &values };
        let request = self.rehearse(&message, to, &secret).map_err(|failure| self.explain(failure).to_string())?;
        let (data, keys) = (self.data(&message), Keys { current: &secret, old: &[], pairs: &[] });
        let scope = self.scope(&message, &data, Some(to), Some(keys)).ok().map(|(scope, _)| scope);
        let text_of = |id: Option<usize>| Some(scope.as_ref()?.real(id?).ok()?.text().into_owned());
        let (first, signed_text) = (self.plan.signatures.first().copied(), text_of(self.plan.signed_text()));
        let signature = match first.and_then(|id| self.plan.graph.signer(id)).map(|signer| (signer, signer.algorithm)) {
            // Only the private key could make it, so it is the vector's own if it verifies.
            Some((signer, Algorithm::Private(scheme))) => vector.signature.clone().filter(|spelled| {
                let raw = spelled.strip_prefix(&signer.prefix).and_then(|spelled| signer.digest.decode(spelled));
                let key = vector.public_key.as_deref().and_then(read_public_key);
                raw.zip(key)
                    .zip(signed_text.as_ref())
                    .is_some_and(|((raw, key), text)| scheme.verifies(&key, text.as_bytes(), &raw))
            }),
            _ => text_of(first),
        };
        let query = request.url.as_deref().and_then(|url| Some(url.split_once('?')?.1.to_owned()));
        let mut checks = vec![
            ("signed_text", vector.signed_text.as_ref(), signed_text),
            ("signature", vector.signature.as_ref(), signature),
            ("body", vector.body.as_ref(), Some(request.body)),
            ("query", vector.query.as_ref(), query),
        ];
        checks.extend(vector.headers.iter().map(|(name, wanted)| {
            let found = request.headers.iter().find(|(header, _)| header.as_str().eq_ignore_ascii_case(name));
            (
                name.as_str(),
                Some(wanted),
                found.map(|(_, value)| String::from_utf8_lossy(value.as_bytes()).into_owned()),
            )
        }));
        checks.retain(|(_, wanted, _)| wanted.is_some());
        match checks.iter().find(|(_, wanted, found)| *wanted != found.as_ref()) {
            Some((name, Some(wanted), Some(found))) => Err(format!("`{name}` is {found:?}, not {wanted:?}")),
            Some((name, ..)) => Err(format!("`{name}` is not in the request, or does not verify")),
            None if checks.is_empty() => {
                Err("it expects nothing; give `signature`, `signed_text`, `body`, `query` or `headers`".to_owned())
            }
            None => Ok(()),
        }
    }
}
