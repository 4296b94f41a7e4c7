//! Sets a request that another sender made beside the one that this provider makes of the same event.

use indexmap::IndexMap;

use super::definition::Provider;
use super::error::{Failure, Unsendable};
use super::file::Method;
use super::graph::{Id, Needs, Node};
use super::message::{Message, Recipient};
use super::reading::{Reading, Received};
use super::render::Rendered;
use super::scope::Scope;
use super::secret::SigningKey;
use super::signing::Keys;
use super::value::{MASK, Value};
use super::verify::Verification;
use crate::base::json;

/// The starts of the headers that HTTP clients, proxies and payhook add, whatever the protocol.
const INCIDENTAL_HEADERS: &str = "accept connection content-length expect forwarded host keep-alive traceparent \
    tracestate transfer-encoding user-agent via webhook-id x-forwarded- x-real-ip";

/// The facts that an event and its webhook settle. The rest are times, ids, nonces and counts of attempts.
const SETTLED_FACTS: [&str; 4] = ["type", "livemode", "test", "merchant_id"];

const SHOWN_LENGTH: usize = 120;

impl Provider {
    /// What differs, each as a sentence that quotes no secret. Times, nonces and ids are taken from `recorded`, where
    /// they have the form that this provider gives them, so that the signatures can be compared too.
    pub fn compare(
        &self,
        message: &Message<'_>,
        to: Recipient<'_>,
        secret: &SigningKey,
        recorded: Received<'_>,
    ) -> Result<Vec<String>, Unsendable> {
        let (data, mut differences) = (self.data(message), Vec::new());
        let mut render = || {
            let keys = Keys { current: secret, old: &[], pairs: &[] };
            // Two scopes, since one keeps whatever it has worked out.
            let scope = || self.scope(message, &data, Some(to), Some(keys));
            let ((usual, _), (mut own, is_empty)) = (scope()?, scope()?);
            let reading = self.read(self.unfolded(recorded)).ok();
            for (id, found) in reading.iter().flat_map(|reading| &reading.captures.found) {
                self.stand_in(&usual, *id, found).into_iter().for_each(|value| own.set(*id, value, true));
            }
            differences.extend(self.adopt_private_parts(&mut own, reading.as_ref(), recorded)?);
            self.request_in(&own, is_empty, |_| Ok(0))
        };
        let own = render().map_err(|failure| self.explain(failure))?;
        if own.body != recorded.body && self.protocol.method != Method::Get {
            differences.splice(..0, self.of_bodies(recorded.body, &own.body));
        }
        if let Some(url) = own.url.as_deref() {
            let query = |url: &str| url.split_once('?').map(|(_, query)| query.to_owned());
            differences.extend(difference("the query", recorded.url.and_then(query).as_deref(), query(url).as_deref()));
        }
        differences.extend(of_headers(recorded, &own));
        Ok(differences.into_iter().map(|text| text.replace(secret.text(), MASK)).collect())
    }

    /// The recorded value of a time, an id or a nonce, as the kind of value that this provider makes there.
    fn stand_in(&self, usual: &Scope<'_>, id: Id, found: &Value<'_>) -> Option<Value<'static>> {
        let graph = &self.plan.graph;
        let facts =
            Vec::from_iter(graph.reached([id], |_| false).into_iter().filter_map(|part| match graph[part].node {
                Node::Fact((name, _)) => Some(name),
                Node::KeyId(_) | Node::PublicKey(_) => Some("key"),
                _ => None,
            }));
        let is_passing = matches!(graph[id].node, Node::Fact(_) | Node::Call(_))
            && graph[id].needs == Needs::NOTHING
            && !facts.is_empty()
            && facts.iter().all(|name| !SETTLED_FACTS.contains(name));
        let text = is_passing.then(|| found.text().into_owned())?;
        let own = if facts.contains(&"key") { Value::text_of("") } else { usual.real(id).ok()? };
        let is_time = facts.iter().any(|name| name.starts_with("created_") || name.starts_with("now_"));
        match own {
            _ if is_time && shape(&own.text()) != shape(&text) => None,
            Value::Json(_) => text.parse::<u64>().is_ok().then(|| Value::json_of(text)),
            Value::Text(_) => Some(Value::text_of(text)),
            Value::Bytes(_) => Some(found.clone().into_owned()),
        }
    }

    /// Takes over what only the private key could make, and says if a signature is not one of the text signed here.
    fn adopt_private_parts(
        &self,
        own: &mut Scope<'_>,
        reading: Option<&Reading<'_>>,
        recorded: Received<'_>,
    ) -> Result<Vec<String>, Failure> {
        let mut differences = Vec::new();
        for (id, entry) in self.plan.graph.0.iter().enumerate() {
            let (Node::Signature(signer) | Node::KeyId(signer) | Node::PublicKey(signer)) = &entry.node else {
                continue;
            };
            if !signer.is_private() {
                continue;
            }
            let found = reading.and_then(|reading| reading.captures.get(id)).map(Value::text).unwrap_or_default();
            if matches!(entry.node, Node::Signature(_)) {
                match recorded.public_key.map(|_| self.check_signature(own, id, signer, &found, recorded)) {
                    Some(Ok(Verification::Signed { holds: true, .. })) => {}
                    None | Some(Err(Failure::Unknown(_))) => {
                        differences.push(format!("`{}` cannot be compared without a `publicKey` in PEM", entry.source));
                    }
                    Some(Err(failure)) => return Err(failure),
                    Some(Ok(_)) => {
                        differences.push(format!("`{}` signs another text, or has another key", entry.source))
                    }
                }
            }
            own.set(id, Value::text_of(found.into_owned()), true);
        }
        Ok(differences)
    }

    fn of_bodies(&self, recorded: &str, own: &str) -> Vec<String> {
        let fields = |body| {
            let document = json::minify(&self.document(body).ok()?, usize::MAX)
                .ok()
                .filter(|json| json.starts_with(['{', '[']))?;
            let flat = json::flattened(&document, |step, _| format!(".{step}"), 64 << 20)?;
            let fields =
                json::members(&flat).map(|(key, value)| (json::plain_text(key).into_owned(), value.to_owned()));
            Some(IndexMap::<String, String>::from_iter(fields))
        };
        let (old, new) = fields(recorded).zip(fields(own)).unwrap_or_default();
        let paths = old.keys().chain(new.keys().filter(|path| !old.contains_key(*path)));
        let of_fields = Vec::from_iter(paths.filter_map(|path| {
            difference(
                &format!("the body's `{path}`"),
                old.get(path).map(String::as_str),
                new.get(path).map(String::as_str),
            )
        }));
        if !of_fields.is_empty() {
            return of_fields;
        }
        let alike = recorded.bytes().zip(own.bytes()).take_while(|(old, new)| old == new).count();
        let start = own.floor_char_boundary(alike.saturating_sub(10));
        Vec::from_iter(difference(&format!("the body from byte {start}"), recorded.get(start..), own.get(start..)))
    }
}

fn of_headers(recorded: Received<'_>, own: &Rendered) -> Vec<String> {
    let ours: http::HeaderMap = own.headers.iter().cloned().collect();
    let names = ours.keys().chain(recorded.headers.keys().filter(|name| !ours.contains_key(*name)));
    let names = names.filter(|name| !INCIDENTAL_HEADERS.split(' ').any(|start| name.as_str().starts_with(start)));
    let differences = names.filter_map(|name| {
        let [old, new] =
            [recorded.headers, &ours].map(|all| all.get(name).map(|value| String::from_utf8_lossy(value.as_bytes())));
        let what = format!("the header `{name}`");
        match ours.get(name).map_or(name == "authorization", |value| value.is_sensitive()) {
            true => (old != new).then(|| format!("{what}, which holds a secret, is not the same")),
            false => difference(&what, old.as_deref(), new.as_deref()),
        }
    });
    differences.collect()
}

fn difference(what: &str, recorded: Option<&str>, own: Option<&str>) -> Option<String> {
    let shown =
        |value: Option<&str>| value.map_or("absent".to_owned(), |text| text.chars().take(SHOWN_LENGTH).collect());
    (recorded != own).then(|| format!("{what} was {}, and would be {}", shown(recorded), shown(own)))
}

/// Tells seconds from milliseconds, and one way of writing a time from another.
fn shape(time: &str) -> String {
    let kind = |letter: char| {
        if letter.is_ascii_digit() {
            '0'
        } else if letter.is_alphabetic() {
            'a'
        } else {
            letter
        }
    };
    time.chars().map(kind).collect()
}
