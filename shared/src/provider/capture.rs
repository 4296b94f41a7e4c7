//! Reads templates backwards: what stands in a request where they have placeholders.

use percent_encoding::percent_decode_str;

use super::digests::DigestFormat;
use super::graph::{Graph, Id, Needs, Node, Slot};
use super::value::Value;
use crate::base::json;

pub(super) struct Captures<'a> {
    pub graph: &'a Graph,
    /// Of two for one node, the later counts.
    pub found: Vec<(Id, Value<'static>)>,
}

enum Part<'a> {
    Literal(&'a str),
    Node(Id),
}

impl Captures<'_> {
    pub fn get(&self, id: Id) -> Option<&Value<'static>> {
        self.found.iter().rfind(|(found, _)| *found == id).map(|(_, value)| value)
    }

    /// Notes that the node has this value. False if the value does not have the node's form.
    pub fn take(&mut self, id: Id, value: Value<'_>) -> bool {
        let graph = self.graph;
        let (entry, part) = (&graph[id], |id: &Id| graph.literal(*id).map_or(Part::Node(*id), Part::Literal));
        // A file can name one node in very many ways.
        if self.found.len() > 16 * graph.0.len() {
            return true;
        }
        let fits = match &entry.node {
            Node::Constant(constant) => return constant.text() == value.text(),
            Node::Text => self.split(&Vec::from_iter(entry.inputs.iter().map(part)), &value.text()),
            Node::Json(slots) => self.walk(&self.pattern(slots, &entry.inputs), &value.json()),
            Node::Call(function) => {
                let inner = entry.inputs[0];
                let is_wanted = graph[inner].needs.has(Needs::DATA | Needs::SIGNATURE) || self.get(inner).is_none();
                if let Some(bytes) = self.undo(function.name, &entry.inputs, &value.text()).filter(|_| is_wanted) {
                    self.take_bytes(inner, bytes);
                }
                true
            }
            _ => true,
        };
        self.found.push((id, value.into_owned()));
        fits
    }

    /// As `take`, for what was decoded or decrypted.
    pub fn take_bytes(&mut self, id: Id, bytes: Vec<u8>) -> bool {
        if self.graph[id].is_bytes {
            return self.take(id, Value::Bytes(bytes.into()));
        }
        let Ok(text) = String::from_utf8(bytes) else { return false };
        if !matches!(self.graph[id].node, Node::Data | Node::Json(_)) {
            return self.take(id, Value::text_of(text));
        }
        serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok() && self.take(id, Value::json_of(text))
    }

    /// What a function was given, if it only spells that in another way.
    fn undo(&self, function: &str, inputs: &[Id], text: &str) -> Option<Vec<u8>> {
        match function {
            "base64" => DigestFormat::Base64.decode(text),
            "base64url" => DigestFormat::Base64url.decode(text),
            "base64url_padded" => DigestFormat::Base64urlPadded.decode(text),
            "hex" => DigestFormat::Hex.decode(text),
            "url_encode" | "js_encode" => Some(percent_decode_str(text).collect()),
            "form_encode" => Some(percent_decode_str(&text.replace('+', " ")).collect()),
            "upper" if matches!(self.graph[inputs[0]].node, Node::Call(inner) if inner.name == "hex") => {
                Some(text.to_lowercase().into())
            }
            "wrap" => {
                let (before, after) = (self.graph.literal(inputs[1])?, self.graph.literal(inputs[2])?);
                Some(text.strip_prefix(before)?.strip_suffix(after)?.into())
            }
            _ => None,
        }
    }

    /// Each placeholder runs up to the literal after it.
    fn split(&mut self, parts: &[Part<'_>], mut text: &str) -> bool {
        for (index, part) in parts.iter().enumerate() {
            let end = match (part, &parts[index + 1..]) {
                (Part::Literal(literal), _) => text.starts_with(literal).then_some(literal.len()),
                (_, []) => Some(text.len()),
                (_, [Part::Literal(last)]) => text.strip_suffix(last).map(str::len),
                (_, [Part::Literal(next), ..]) => text.find(next),
                (_, [Part::Node(_), ..]) => None,
            };
            let Some((own, rest)) = end.map(|end| text.split_at(end)) else { return false };
            if let Part::Node(id) = part {
                self.take(*id, Value::text_of(own));
            }
            text = rest;
        }
        text.is_empty()
    }

    /// The template as JSON, with each placeholder as its node's number between NULs, inside a string.
    fn pattern(&self, slots: &[Slot], inputs: &[Id]) -> String {
        let piece = |(slot, id): (&Slot, &Id)| match slot {
            Slot::Syntax => self.graph.literal(*id).unwrap_or_default().to_owned(),
            Slot::Value => format!("\"\0{id}\0\""),
            Slot::InString => format!("\0{id}\0"),
            Slot::Spread => format!("\"\0\":\"\0{id}\0\""),
        };
        slots.iter().zip(inputs).map(piece).collect()
    }

    fn walk(&mut self, pattern: &str, document: &str) -> bool {
        let (mut pending, mut fits) = (vec![(pattern, Some(document))], true);
        while let Some((pattern, found)) = pending.pop() {
            let Some(found) = found else {
                fits = false;
                continue;
            };
            if pattern.starts_with('{') {
                let inside =
                    |key| if key == "\"\0\"" { Some(found) } else { json::member(found, &json::plain_text(key)) };
                pending.extend(json::members(pattern).map(|(key, inner)| (inner, inside(key))));
            } else if pattern.starts_with('[') {
                pending.extend(json::elements(pattern).zip(json::elements(found).map(Some)));
            } else {
                fits &= self.leaf(&json::plain_text(pattern), found);
            }
        }
        fits
    }

    fn leaf(&mut self, pattern: &str, found: &str) -> bool {
        let pieces = pattern.split('\0').enumerate().filter(|(_, piece)| !piece.is_empty());
        let parts = Vec::from_iter(pieces.map(|(index, piece)| match piece.parse() {
            Ok(id) if index % 2 == 1 && id < self.graph.0.len() => Part::Node(id),
            _ => Part::Literal(piece),
        }));
        match parts[..] {
            // A form has the data as the text of its JSON.
            [Part::Node(id)] if matches!(self.graph[id].node, Node::Data) => {
                self.take(id, Value::json_of(json::plain_text(found)))
            }
            [Part::Node(id)] => self.take(id, Value::json_of(found)),
            _ => self.split(&parts, &json::plain_text(found)),
        }
    }
}
