//! Turns an event into a signed request.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::definition::Provider;
use super::error::{Failure, RenderError, Unsendable};
use super::facts::SAMPLE;
use super::file::{DataForm, Method};
use super::graph::{Id, Needs, Node};
use super::message::{Message, Recipient};
use super::scope::{Inputs, Scope};
use super::secret::SigningKey;
use super::signing::Keys;
use super::value::{MASK, Value};
use crate::base::json;

/// A fingerprint is taken with this in place of the URL, which whoever is shown the request may see only masked.
const ANY_URL: &str = "https://example.com/";

/// A shorter secret would be found all over an answer.
const SHORTEST_HIDDEN: usize = 6;

/// What is kept has a line for each value, and this for a line break within one, as a public key has them.
const KEPT_BREAK: &str = "\t";

/// A request.
#[derive(Debug, Clone)]
pub struct Rendered {
    /// With `Content-Type`, `User-Agent` and `Webhook-Id`; without `Content-Length`. One that is made from a secret
    /// is marked as sensitive.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub body: String,
    /// What `rebuild` needs: the signature if it stands in the body or the query, else nothing.
    pub signature: String,
    /// A hash of the body and the masked signed text.
    pub fingerprint: i64,
    /// Whether the webhook's secret had a part in it.
    pub signed: bool,
    /// Where to send it, if the protocol adds to the query.
    pub url: Option<String>,
    /// The answer that this request must get, and that with secrets masked, if the protocol makes it from the event.
    pub answer: Option<(String, String)>,
    /// The secrets and signatures that stand in the request, to be masked in an answer that repeats them.
    pub hidden: Vec<String>,
}

/// What an attempt sent, if its fingerprint equals the stored one. Whatever is made from a secret is masked.
#[derive(Debug, Clone)]
pub struct Rebuilt {
    pub body: String,
    /// `None` for a request that is not signed.
    pub signed_text: Option<String>,
    pub fingerprint: i64,
    /// If the protocol adds to the query.
    pub url: Option<String>,
}

impl Provider {
    /// `previous` is the old key while a rotation overlaps: both sign if the protocol has room, else the old one alone.
    pub fn render(
        &self,
        message: &Message<'_>,
        current: &SigningKey,
        previous: Option<&SigningKey>,
    ) -> Result<Rendered, RenderError> {
        self.render_rotating(message, current, previous.as_slice())
    }

    /// As `render`, with every old key whose overlap lasts, oldest first. If there is room for one, that one signs.
    pub fn render_rotating(
        &self,
        message: &Message<'_>,
        current: &SigningKey,
        old: &[&SigningKey],
    ) -> Result<Rendered, RenderError> {
        self.request(message, None, Keys { current, old, pairs: &[] }).map_err(|failure| self.as_render_error(failure))
    }

    /// As `render_rotating`, also for a protocol that needs the URL, the webhook's values or a private key.
    pub fn render_for(&self, message: &Message<'_>, to: Recipient<'_>, keys: Keys<'_>) -> Result<Rendered, Unsendable> {
        self.request(message, Some(to), keys).map_err(|failure| self.explain(failure))
    }

    /// The body and signed text of an earlier attempt, from its stored signature and with no key.
    pub fn rebuild(&self, message: &Message<'_>, signature: &str) -> Result<Rebuilt, RenderError> {
        self.rebuilt(message, None, signature).map_err(|failure| self.as_render_error(failure))
    }

    /// As `rebuild`, also for a protocol that needs the URL or the webhook's public values.
    pub fn rebuild_for(
        &self,
        message: &Message<'_>,
        to: Recipient<'_>,
        signature: &str,
    ) -> Result<Rebuilt, Unsendable> {
        self.rebuilt(message, Some(to), signature).map_err(|failure| self.explain(failure))
    }

    /// The headers that go with `rebuild_for`, with a mask for each that a secret or a key has a part in.
    pub fn masked_headers(
        &self,
        message: &Message<'_>,
        to: Recipient<'_>,
    ) -> Result<Vec<(HeaderName, String)>, Unsendable> {
        let data = self.data(message);
        let (scope, _) = self.scope(message, &data, Some(to), None).map_err(|failure| self.explain(failure))?;
        let headers = self.plan.headers.iter().filter_map(|(name, id)| {
            let value = scope.shown(*id).ok().filter(|_| self.sets_unsigned_header(name.as_str()));
            let is_left_out = value.as_ref().is_some_and(Value::is_null);
            (!is_left_out).then(|| (name.clone(), value.map_or(MASK.to_owned(), |value| value.text().into_owned())))
        });
        Ok(headers.collect())
    }

    /// Whether the text that is signed for a test with this type and data differs from a live event's.
    pub fn signs_as_test(&self, event_type: &str, data: &str, to: Recipient<'_>) -> bool {
        let signed_text = |livemode| {
            let message = Message { event_type, data, livemode, test: !livemode, ..SAMPLE };
            self.rebuilt(&message, Some(to), "").ok()?.signed_text
        };
        signed_text(true).zip(signed_text(false)).is_some_and(|(live, test)| live != test)
    }

    /// False if the protocol sends a test with this type and data unsigned.
    pub fn signs_test(&self, event_type: &str, data: &str, to: Recipient<'_>) -> bool {
        let message = Message { event_type, data, livemode: false, test: true, ..SAMPLE };
        self.rebuilt(&message, Some(to), "").map_or(true, |rebuilt| rebuilt.signed_text.is_some())
    }

    pub(super) fn explain(&self, failure: Failure) -> Unsendable {
        Unsendable(match failure {
            Failure::Render(error) => error.to_string(),
            Failure::Unknown(id) => {
                format!("{} needs `{}`, which is not set", self.title(), self.plan.graph[id].source)
            }
            Failure::Function { source, cause, .. } => format!("{} cannot make `{source}`: {cause}", self.title()),
        })
    }

    pub(super) fn as_render_error(&self, failure: Failure) -> RenderError {
        let field = match failure {
            Failure::Render(error) => return error,
            Failure::Unknown(id) => self.plan.graph[id].source.clone(),
            Failure::Function { source, .. } => source,
        };
        RenderError::MissingField { provider: self.title().to_owned(), field }
    }

    pub(super) fn data<'a>(&self, message: &Message<'a>) -> Cow<'a, str> {
        match self.protocol.data {
            DataForm::AsPublished => Cow::Borrowed(message.data),
            DataForm::Javascript => json::javascript_form(message.data),
        }
    }

    /// Also gives whether this is the empty test that the protocol leaves unsigned.
    pub(super) fn scope<'a>(
        &'a self,
        message: &'a Message<'a>,
        data: &'a str,
        to: Option<Recipient<'a>>,
        keys: Option<Keys<'a>>,
    ) -> Result<(Scope<'a>, bool), Failure> {
        let secret = keys
            .map(|keys| keys.old.first().filter(|_| !self.has_room_for_signatures()).map_or(keys.current, |old| *old));
        let (url, values) = (to.map(|to| to.url), to.unwrap_or_default().values);
        let inputs = Inputs { message: Some(message), data: Some(data), url, values, secret, keys, read: &[] };
        let mut scope = Scope::new(&self.plan.graph, self.title(), inputs, data.len());
        let Some((_, empty_body)) = self.plan.empty_body.filter(|_| message.test && message.data == "{}") else {
            return Ok((scope, false));
        };
        self.plan.signatures.iter().for_each(|signature| scope.set(*signature, Value::text_of(""), true));
        let body = if keys.is_some() { scope.real(empty_body) } else { scope.shown(empty_body) };
        scope.set(self.plan.body, body?.into_owned(), false);
        Ok((scope, true))
    }

    fn request(&self, message: &Message<'_>, to: Option<Recipient<'_>>, keys: Keys<'_>) -> Result<Rendered, Failure> {
        let data = self.data(message);
        let (scope, is_empty) = self.scope(message, &data, to, Some(keys))?;
        self.request_in(&scope, is_empty, |kept| self.rebuilt(message, to, kept).map(|rebuilt| rebuilt.fingerprint))
    }

    pub(super) fn request_in(
        &self,
        scope: &Scope<'_>,
        is_empty: bool,
        fingerprint_with: impl FnOnce(&str) -> Result<i64, Failure>,
    ) -> Result<Rendered, Failure> {
        let (plan, text) = (&self.plan, |id: Id| Ok::<_, Failure>(scope.real(id)?.text().into_owned()));
        let body = self.body_node().map(text).transpose()?.unwrap_or_default();
        let mut headers = Vec::with_capacity(plan.headers.len());
        for (name, id) in &plan.headers {
            let value = scope.real(*id)?;
            if !value.is_null() {
                let mut value =
                    HeaderValue::from_str(&value.text()).map_err(|_| RenderError::Header(name.to_string()))?;
                value.set_sensitive(plan.graph[*id].needs.has(Needs::HIDDEN));
                headers.push((name.clone(), value));
            }
        }
        let signature = plan.kept.iter().map(|id| Ok(scope.shown(*id)?.text().replace('\n', KEPT_BREAK)));
        let signature = signature.collect::<Result<Vec<_>, Failure>>()?.join("\n");
        let fingerprint =
            if self.shows_url() { fingerprint_with(&signature)? } else { self.fingerprint(scope, is_empty)? };
        let answer =
            plan.answer.map(|id| Ok::<_, Failure>((text(id)?, scope.shown(id)?.text().into_owned()))).transpose()?;
        let secrets = self.exposed.iter().filter_map(|id| text(*id).ok());
        let signatures = plan.signatures.iter().filter_map(|id| Some(plan.graph.signer(*id)?.parts(&text(*id).ok()?)));
        let hidden = secrets.chain(signatures.flatten()).filter(|text| text.len() >= SHORTEST_HIDDEN).collect();
        let (url, signed) = (plan.full_url.map(text).transpose()?, !is_empty && self.uses_secret());
        Ok(Rendered { headers, body, signature, fingerprint, signed, url, answer, hidden })
    }

    fn body_node(&self) -> Option<Id> {
        (self.protocol.method != Method::Get).then_some(self.plan.body)
    }

    fn shows_url(&self) -> bool {
        self.plan.signed_text().into_iter().chain([self.plan.body]).any(|id| self.plan.graph[id].needs.has(Needs::URL))
    }

    fn fingerprint(&self, scope: &Scope<'_>, is_empty: bool) -> Result<i64, Failure> {
        let signed = self.plan.signed_text().filter(|_| !is_empty).map(|text| scope.shown(text)).transpose()?;
        let (signed, body) = (signed.as_ref().map(Value::bytes).unwrap_or_default(), scope.shown(self.plan.body)?);
        Ok(xxh3_64_with_seed(&signed, xxh3_64(&body.bytes())).cast_signed())
    }

    fn rebuilt(&self, message: &Message<'_>, to: Option<Recipient<'_>>, kept: &str) -> Result<Rebuilt, Failure> {
        let (plan, data) = (&self.plan, self.data(message));
        let keyless = |to| {
            let (mut scope, is_empty) = self.scope(message, &data, to, None)?;
            // One line stands for all, so that a mask can be given for them.
            for (id, line) in plan.kept.iter().zip(kept.split('\n').cycle()) {
                scope.set(*id, Value::text_of(line.replace(KEPT_BREAK, "\n")), true);
            }
            Ok::<_, Failure>((scope, is_empty))
        };
        let (scope, is_empty) = keyless(to)?;
        let fingerprint = match to.filter(|_| self.shows_url()) {
            Some(to) => self.fingerprint(&keyless(Some(Recipient { url: ANY_URL, ..to }))?.0, is_empty)?,
            None => self.fingerprint(&scope, is_empty)?,
        };
        let text = |id: Id| Ok::<_, Failure>(scope.shown(id)?.text().into_owned());
        let signed_text = plan.signed_text().filter(|_| !is_empty).map(text).transpose()?;
        let body = self.body_node().map(text).transpose()?.unwrap_or_default();
        Ok(Rebuilt { body, signed_text, fingerprint, url: plan.full_url.map(text).transpose()? })
    }

    /// Makes the request with blanks for what private keys would give. So it needs none, and is not for sending.
    pub(super) fn rehearse(
        &self,
        message: &Message<'_>,
        to: Recipient<'_>,
        current: &SigningKey,
    ) -> Result<Rendered, Failure> {
        let (data, graph) = (self.data(message), &self.plan.graph);
        let (mut scope, is_empty) =
            self.scope(message, &data, Some(to), Some(Keys { current, old: &[], pairs: &[] }))?;
        for (id, entry) in graph.0.iter().enumerate() {
            if let Node::Signature(signer) | Node::KeyId(signer) | Node::PublicKey(signer) = &entry.node
                && signer.is_private()
            {
                entry.inputs.iter().filter(|_| !is_empty).try_for_each(|text| scope.real(*text).map(drop))?;
                scope.set(id, Value::text_of(""), true);
            }
        }
        self.request_in(&scope, is_empty, |_| Ok(0))
    }
}
