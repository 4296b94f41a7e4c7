//! Works out the nodes of one request, each when it is first needed.

use std::cell::{Cell, OnceCell};

use url::form_urlencoded;

use super::error::{Failure, RenderError};
use super::fields::{self, FieldList, Order};
use super::functions::{Function, Given, Kind, TOO_LARGE};
use super::graph::{Entry, Graph, Id, Needs, Node, Slot};
use super::message::Message;
use super::secret::SigningKey;
use super::signing::{Algorithm, Key, Keys, Signer};
use super::value::{MASK, Value};
use crate::base::json;

/// All the bytes that one request may be made through are this, and 128 times its data.
const BASE_ALLOWANCE: usize = 4 << 20;

const LONGEST_URL: usize = 60_000;

/// Whatever is `None` is unknown, as it is to someone who checks a request or shows it again.
#[derive(Default)]
pub(super) struct Inputs<'a> {
    pub message: Option<&'a Message<'a>>,
    pub data: Option<&'a str>,
    pub url: Option<&'a str>,
    pub values: &'a [(String, String)],
    /// The one that is sent where there is room for one.
    pub secret: Option<&'a SigningKey>,
    pub keys: Option<Keys<'a>>,
    /// What was read from a request, for the nodes that cannot be worked out.
    pub read: &'a [(Id, Value<'static>)],
}

pub(super) struct Scope<'a> {
    graph: &'a Graph,
    title: &'a str,
    inputs: Inputs<'a>,
    /// Each node's real value, and the one that is shown.
    known: Vec<[OnceCell<Value<'static>>; 2]>,
    allowance: Cell<usize>,
}

#[derive(Clone, Copy, Default)]
struct At<'s> {
    is_shown: bool,
    /// In place of the scope's, for one of a rotation's signatures.
    secret: Option<&'s SigningKey>,
    field: Option<(&'s str, &'s Value<'s>)>,
}

type Outcome<'s> = Result<Value<'s>, Failure>;

impl<'a> Scope<'a> {
    pub fn new(graph: &'a Graph, title: &'a str, inputs: Inputs<'a>, size: usize) -> Scope<'a> {
        let known = graph.0.iter().map(|_| Default::default()).collect();
        Scope { graph, title, inputs, known, allowance: size.saturating_mul(128).saturating_add(BASE_ALLOWANCE).into() }
    }

    /// Fixes a node's value. What is shown of a hidden one is still its mask, unless `is_shown`.
    pub fn set(&mut self, id: Id, value: Value<'static>, is_shown: bool) {
        let shown = (is_shown && self.graph[id].needs.has(Needs::HIDDEN)).then(|| value.clone());
        self.known[id] = [value.into(), shown.map(OnceCell::from).unwrap_or_default()];
    }

    /// Lets it make signatures with this secret.
    pub fn signing_with(mut self, secret: Option<&'a SigningKey>) -> Scope<'a> {
        self.inputs.keys = secret.map(|current| Keys { current, old: &[], pairs: &[] });
        self
    }

    pub fn real(&self, id: Id) -> Outcome<'_> {
        self.value(id, At::default())
    }

    /// With a mask for all that is made from the secret or a sealed value. Needs neither.
    pub fn shown(&self, id: Id) -> Outcome<'_> {
        self.value(id, At { is_shown: true, ..At::default() })
    }

    fn value<'s>(&'s self, id: Id, mut at: At<'s>) -> Outcome<'s> {
        let entry = &self.graph[id];
        at.is_shown &= entry.needs.has(Needs::HIDDEN);
        // There is one body, whichever secret signs it.
        at.secret.take_if(|_| !entry.needs.has(Needs::SECRET) || matches!(entry.node, Node::Sent | Node::Json(_)));
        let is_same_everywhere = !entry.needs.has(Needs::FIELD) && at.secret.is_none();
        let cell = is_same_everywhere.then(|| &self.known[id][usize::from(at.is_shown)]);
        if let Some(known) = cell.and_then(OnceCell::get) {
            return Ok(known.borrowed());
        }
        let value =
            self.compute(id, at).or_else(|failure| match self.inputs.read.iter().rfind(|(read, _)| *read == id) {
                Some((_, read)) if matches!(failure, Failure::Unknown(_)) => {
                    Ok(if at.is_shown { Value::text_of(MASK) } else { read.borrowed() })
                }
                _ => Err(failure),
            })?;
        match (cell, value.owned_len()) {
            (Some(cell), Some(_)) => Ok(cell.get_or_init(|| value.into_owned()).borrowed()),
            _ => Ok(value),
        }
    }

    /// As `value`, where null will not do.
    fn present<'s>(&'s self, id: Id, at: At<'s>) -> Outcome<'s> {
        Some(self.value(id, at)?).filter(|value| !value.is_null()).ok_or_else(|| self.missing(&self.graph[id].source))
    }

    fn missing(&self, source: &str) -> Failure {
        let field = source.strip_prefix("data.").unwrap_or(source).chars().take(200).collect();
        RenderError::MissingField { provider: self.title.to_owned(), field }.into()
    }

    fn spend(&self, entry: &Entry, bytes: usize) -> Result<(), Failure> {
        let left = self.allowance.get().checked_sub(bytes + 8).ok_or_else(|| failed(entry, TOO_LARGE))?;
        self.allowance.set(left);
        Ok(())
    }

    fn compute<'s>(&'s self, id: Id, at: At<'s>) -> Outcome<'s> {
        let (entry, given, unknown) = (&self.graph[id], &self.inputs, Failure::Unknown(id));
        let (first, secret) = (|| self.value(entry.inputs[0], at), at.secret.or(given.secret));
        Ok(match &entry.node {
            Node::Constant(value) => value.borrowed(),
            Node::Fact((_, read)) => read(given.message.ok_or(unknown)?),
            Node::Data => Value::json_of(given.data.ok_or(unknown)?),
            Node::Secret | Node::SecretKey | Node::Setting(..) | Node::Signature(_) if at.is_shown => {
                Value::text_of(MASK)
            }
            Node::Secret => Value::text_of(secret.ok_or(unknown)?.text()),
            Node::SecretKey => Value::Bytes(secret.ok_or(unknown)?.bytes().into()),
            Node::Setting(name, default) => {
                let own = given.values.iter().find(|(known, _)| known == name).map(|(_, value)| value);
                Value::text_of(own.or(default.as_ref()).ok_or(unknown)?.as_str())
            }
            Node::KeyId(signer) | Node::PublicKey(signer) => {
                let pair = given.keys.and_then(|keys| signer.pairs(&keys).first().copied()).ok_or(unknown)?;
                Value::text_of(if matches!(entry.node, Node::KeyId(_)) {
                    pair.id.to_string()
                } else {
                    pair.public_pem()
                })
            }
            Node::RegisteredUrl => Value::text_of(given.url.ok_or(unknown)?),
            Node::FieldName => Value::text_of(at.field.ok_or(unknown)?.0),
            Node::FieldValue => at.field.ok_or(unknown)?.1.borrowed(),
            Node::Path(path) => {
                let whole = first()?;
                Value::json_of(json::lookup(&whole.json(), path).ok_or_else(|| self.missing(&entry.source))?.to_owned())
            }
            Node::Call(function) => self.call(entry, function, at)?,
            Node::Text => Value::text_of(self.join(entry, std::iter::repeat(Slot::Syntax), at)?),
            Node::Json(slots) if slots[..] == [Slot::Value] => match first()? {
                json @ Value::Json(_) => json,
                other => Value::json_of(other.json().into_owned()),
            },
            Node::Json(slots) => {
                let json = self.join(entry, slots.iter().copied(), at)?;
                Value::json_of(if slots.contains(&Slot::Spread) { json::distinct(&json) } else { json })
            }
            Node::Announced(listed) => {
                let mut document = first()?.json().into_owned();
                listed.announce(&mut document);
                Value::json_of(document)
            }
            Node::Changed { paths, .. } if paths.is_empty() => first()?,
            Node::Changed { paths, inserts } => self.changed(entry, paths, *inserts, at)?,
            Node::Sent => first()?,
            Node::Query(names) => self.url_with(entry, names, at)?,
            Node::WithForm => with_form(entry, &first()?.text(), &self.value(entry.inputs[1], at)?.text())?,
            Node::FormFields(arrays) => {
                let flat = json::flattened(
                    &first()?.json(),
                    |name, is_index| arrays.step(name, is_index),
                    self.allowance.get(),
                );
                Value::json_of(flat.ok_or_else(|| failed(entry, TOO_LARGE))?)
            }
            Node::SortedFields(left_out, arrays) => {
                let mut text = String::new();
                fields::push_sorted(&mut text, &first()?.json(), left_out.as_deref(), *arrays);
                Value::text_of(text)
            }
            Node::ListedFields(listed) => {
                let mut text = String::new();
                listed.push_values(&mut text, &first()?.json(), self.title)?;
                Value::text_of(text)
            }
            Node::List(list) => self.list(entry, list, at)?,
            Node::Signature(signer) => Value::text_of(self.sign(entry, signer, given.keys.ok_or(unknown)?)?),
        })
    }

    fn call<'s>(&'s self, entry: &Entry, function: &Function, at: At<'s>) -> Outcome<'s> {
        self.spend(entry, 0)?;
        if function.kind == Kind::Choice {
            let first = match self.value(entry.inputs[0], at) {
                Err(Failure::Render(RenderError::MissingField { .. })) => Value::json_of("null"),
                other => other?,
            };
            return match entry.inputs[1..] {
                [yes, no] => {
                    self.value(if first.is_null() || matches!(&*first.text(), "false" | "") { no } else { yes }, at)
                }
                [fallback] if first.is_null() => self.value(fallback, at),
                _ => Ok(first),
            };
        } else if at.is_shown && function.kind != Kind::Layout {
            return Ok(Value::text_of(MASK));
        }
        let get = |id: &Id| if function.kind == Kind::Layout { self.value(*id, at) } else { self.present(*id, at) };
        let values = entry.inputs.iter().map(get).collect::<Result<Vec<_>, _>>()?;
        let value = (function.run)(Given(&values, self.allowance.get()));
        let value = value.map_err(|cause| failed(entry, &format!("`{}` failed, as {cause}", function.name)))?;
        self.spend(entry, value.owned_len().unwrap_or(0)).map(|()| value)
    }

    fn join(&self, entry: &Entry, slots: impl Iterator<Item = Slot>, at: At<'_>) -> Result<String, Failure> {
        let carried = self
            .inputs
            .data
            .filter(|_| entry.needs.has(Needs::DATA) && !entry.needs.has(Needs::SIGNATURE))
            .map_or(0, |data| data.len() + 384);
        let (mut out, mut drops_comma) = (String::with_capacity(carried.max(96)), false);
        for (id, slot) in entry.inputs.iter().zip(slots) {
            let (before, value) =
                (out.len(), if slot == Slot::Value { self.value(*id, at)? } else { self.present(*id, at)? });
            match (slot, &value) {
                (Slot::Syntax, _) if std::mem::take(&mut drops_comma) => {
                    out.push_str(value.text().trim_start_matches(','))
                }
                (Slot::Syntax, _) => out.push_str(&value.text()),
                (Slot::Value, _) => out.push_str(&value.json()),
                (Slot::InString, _) => json::push_escaped(&mut out, &value.text()),
                (Slot::Spread, _) => match value.json().strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
                    Some("") if out.ends_with(',') => drop(out.pop()),
                    Some(members) => {
                        drops_comma = members.is_empty();
                        out.push_str(members);
                    }
                    None => return Err(failed(&self.graph[*id], "only an object can be spread")),
                },
            }
            self.spend(entry, out.len().saturating_sub(before))?;
        }
        Ok(out)
    }

    fn changed(&self, entry: &Entry, paths: &[(String, String)], inserts: bool, at: At<'_>) -> Outcome<'static> {
        let mut document = self.value(entry.inputs[0], at)?.json().into_owned();
        for (index, (object, name)) in paths.iter().enumerate() {
            if !inserts {
                json::remove_member(&mut document, object, name);
            } else if !json::put_member(&mut document, object, name, &self.value(entry.inputs[1 + index], at)?.json()) {
                return Err(failed(entry, &format!("the body has no object at `{object}` to put `{name}` in")));
            }
        }
        Ok(Value::json_of(document))
    }

    /// A parameter that the URL has already is replaced, and one that is null is left out.
    fn url_with<'s>(&'s self, entry: &Entry, names: &[String], at: At<'s>) -> Outcome<'s> {
        let url = self.value(entry.inputs[0], at)?;
        if names.is_empty() {
            return Ok(url);
        }
        let mut url = without_parameters(&url.text(), |name| names.iter().any(|own| own == name));
        for (name, id) in names.iter().zip(&entry.inputs[1..]) {
            let value = self.value(*id, at)?;
            if !value.is_null() {
                url.push(if url.contains('?') { '&' } else { '?' });
                url.push_str(
                    &form_urlencoded::Serializer::new(String::new()).append_pair(name, &value.text()).finish(),
                );
            }
        }
        Ok(Value::text_of(url))
    }

    fn list(&self, entry: &Entry, list: &FieldList, at: At<'_>) -> Outcome<'static> {
        let added = entry.inputs[2..].iter().map(|id| self.value(*id, at)).collect::<Result<_, _>>()?;
        let object = self.value(entry.inputs[0], at)?;
        let (object, mut texts) = (object.json(), Vec::new());
        for (name, value) in &list.pick(&object, added).map_err(|name| self.missing(name))? {
            let each = self.value(entry.inputs[1], At { field: Some((name, value)), ..at })?;
            if !each.is_null() {
                self.spend(entry, each.text().len() + list.join.as_ref().map_or(0, String::len))?;
                texts.push(each.text().into_owned());
            }
        }
        if list.order == Some(Order::SortedText) {
            texts.sort();
        }
        Ok(Value::text_of(texts.join(list.join.as_deref().unwrap_or("&"))))
    }

    fn sign(&self, entry: &Entry, signer: &Signer, keys: Keys<'_>) -> Result<String, Failure> {
        let (text, mut signatures) = (entry.inputs[0], Vec::new());
        if let Algorithm::Private(scheme) = signer.algorithm {
            let (text, pairs) = (self.present(text, At::default())?, signer.pairs(&keys));
            let signed: Option<Vec<String>> =
                pairs.iter().map(|pair| signer.sign(&text.bytes(), Key::Private(pair))).collect();
            signatures = signed.filter(|signed| !signed.is_empty()).ok_or_else(|| {
                failed(
                    entry,
                    &format!("there is no {} signing key named `{}`", scheme.key_algorithm(), signer.signing_key),
                )
            })?;
        } else {
            for secret in signer.signers(keys.old.iter().copied().chain([keys.current])) {
                let is_own = self.inputs.secret.is_some_and(|own| std::ptr::eq(own, secret));
                let at = At { secret: (!is_own).then_some(secret), ..At::default() };
                let key = entry.inputs.get(1).map(|key| self.present(*key, at)).transpose()?;
                let key = key.as_ref().map(Value::bytes).unwrap_or_default();
                signatures.extend(signer.sign(&self.present(text, at)?.bytes(), Key::Shared(&key)));
            }
        }
        Ok(if signatures.len() == 1 {
            signatures.remove(0)
        } else {
            signatures.join(signer.separator.as_deref().unwrap_or_default())
        })
    }
}

fn failed(entry: &Entry, cause: &str) -> Failure {
    Failure::Function {
        key: entry.key.clone(),
        source: entry.source.chars().take(80).collect(),
        cause: cause.to_owned(),
    }
}

fn with_form(entry: &Entry, url: &str, form: &str) -> Outcome<'static> {
    if url.len() + form.len() >= LONGEST_URL {
        return Err(failed(entry, "the event is too large for a query; a URL may have 60,000 bytes"));
    }
    let joiner = if form.is_empty() || url.ends_with('?') {
        ""
    } else if url.contains('?') {
        "&"
    } else {
        "?"
    };
    Ok(Value::text_of([url, joiner, form].concat()))
}

/// Leaves the rest of the URL as it is written.
pub(super) fn without_parameters(url: &str, is_dropped: impl Fn(&str) -> bool) -> String {
    let Some((start, query)) = url.split_once('?') else { return url.to_owned() };
    let is_kept = |pair: &&str| !form_urlencoded::parse(pair.as_bytes()).any(|(name, _)| is_dropped(&name));
    let kept: Vec<&str> = query.split('&').filter(is_kept).collect();
    if kept.is_empty() { start.to_owned() } else { format!("{start}?{}", kept.join("&")) }
}
