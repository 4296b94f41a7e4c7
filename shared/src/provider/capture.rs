//! Reads templates backwards: what stands in a request where they have placeholders.

use super::digests::DigestFormat;
use super::graph::{Graph, Id, Node, Slot};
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
            Node::Call(function) if function.name == "base64" => {
                let decoded =
                    DigestFormat::Base64.decode(&value.text()).and_then(|bytes| String::from_utf8(bytes).ok());
                let data = decoded.filter(|_| matches!(graph[entry.inputs[0]].node, Node::Data));
                self.found.extend(data.map(|data| (entry.inputs[0], Value::json_of(data))));
                true
            }
            _ => true,
        };
        self.found.push((id, value.into_owned()));
        fits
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
